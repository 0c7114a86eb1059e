"""Expectation conditional maximisation for MN-SRM.

For subjects X_i (voxels x T), a response S (features x T) and means b_i, it maximises

    sum_i log MN(X_i; b_i 1', O_i, Sigma_t + S'S) + log MN(S; 0, I, Sigma_t),

the paper's MN-SRM with the loadings W integrated out, in place of the steps in its Appendix C.
Only the temporal covariance needs the E-step over W. S, the means and the spatial noise each
maximise the marginal posterior itself, which takes far fewer sweeps and never lowers it either.
"""

from typing import cast

import numpy as np

from ...._core.convergence import Stopping, Trace, iterate
from ...._core.mpi import Ranks
from ...._core.typing import Array
from ....matnormal._fitting.refit import ScatterFit
from ....matnormal.covs import CovBase, CovIdentity
from .marginal import Marginal, TimeCov, about_means
from .spatial import SpatialNoise


def fit_ecm(
    space: SpatialNoise,
    time_cov: CovBase,
    features: int,
    stopping: Stopping,
    ranks: Ranks,
    gradient: bool = False,
) -> tuple[Marginal, Trace]:
    """Fit S, and fit `space` and `time_cov` in place. The tolerance is per data value."""
    time = TimeCov(time_cov)
    gram = space.gram()
    # Every rank holds the temporal scatter, so this fit need not communicate.
    fit_time = ScatterFit(time_cov, gradient)
    equal_weights = np.full(len(gram), 1 / len(gram))
    marginal: Marginal | None = None

    def sweep() -> float:
        nonlocal time, gram, marginal
        centred = about_means(gram, marginal.mean_weights if marginal else equal_weights)
        shared = ranks.agree(time.best_response(centred, space.n_voxels, features))
        if type(time_cov) is not CovIdentity:
            scatter = Marginal(time, shared).noise_scatter(centred, space.n_voxels)
            time = _refit_time(time, fit_time, scatter, space.n_voxels + features)
        marginal = Marginal(time, shared)
        space.update(marginal)
        gram = space.gram()
        return ranks.agree(_log_posterior(space, marginal, gram))

    trace = iterate(sweep, stopping, space.n_voxels * len(gram))
    return cast(Marginal, marginal), trace


def _refit_time(time: TimeCov, fit: ScatterFit, scatter: Array, n_samples: float) -> TimeCov:
    """Fit the shape of `Sigma_t`, but not its scale.

    The scatter is first rescaled so that the current scale is the maximum-likelihood one.
    """
    scale = time.scale * n_samples * len(scatter) / np.vdot(time.precision, scatter)
    fit(scale * scatter, np.eye(len(scatter)), n_samples)
    return TimeCov(time.cov)


def _log_posterior(space: SpatialNoise, marginal: Marginal, gram: Array) -> float:
    n_timepoints = len(gram)
    deviance = space.n_voxels * (n_timepoints * np.log(2 * np.pi) + marginal.logdet)
    deviance += n_timepoints * space.logdet() + marginal.misfit(gram)
    priors = marginal.log_prior + space.log_prior() + np.asarray(marginal.time.cov.logp)
    return float(priors - deviance / 2)
