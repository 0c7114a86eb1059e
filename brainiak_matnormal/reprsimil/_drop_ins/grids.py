"""GBRSA's fixed priors on the SNR."""

import numpy as np
from scipy.special import gammainc
from scipy.stats import expon, norm

from ..._core.checks import check_choice, check_count, check_positive
from ..._core.typing import Array
from .._fit.likelihood import EQUAL_GAINS, GainPrior


def fixed_snr_prior(name: str, n_bins: int, log_sd: float) -> GainPrior:
    """Return the prior that GBRSA's `SNR_prior` names, on a grid of `n_bins` SNRs.

    The grid of "unif" follows the trapezoid rule. Those of "exp" and "lognorm" are the means of
    equally probable bins.
    """
    check_choice(name, "SNR_prior", ("exp", "lognorm", "unif", "equal"))
    if name == "equal":
        return EQUAL_GAINS
    weights = np.ones(check_count(n_bins, "SNR_bins", 2))
    quantiles = np.linspace(0, 1, n_bins + 1)
    if name == "unif":
        weights[[0, -1]] = 0.5
        return _on_grid(np.linspace(0, 1, n_bins), weights)
    if name == "exp":
        partial_means = gammainc(2, expon.ppf(quantiles))
    else:
        check_positive(log_sd, "logS_range")
        partial_means = np.exp(log_sd**2 / 2) * norm.cdf(norm.ppf(quantiles) - log_sd)
    return _on_grid(n_bins * np.diff(partial_means), weights)


def _on_grid(snrs: Array, weights: Array) -> GainPrior:
    return GainPrior(snrs**2, weights[None] / weights.sum())
