"""Conversion between BrainIAK's conventions and ours: onsets, nuisance and the null model."""

from typing import Any

import numpy as np

from ..._core.checks import (
    ONSET_ROUNDING,
    as_real_array,
    check_choice,
    check_columns,
    check_count,
    plain_number,
)
from ..._core.convergence import Stopping
from ..._core.linalg import column_power
from ..._core.typing import Array
from ..._core.warn import warn
from .._data.subject import SubjectData
from .._decode.fitted import decode, score
from .._fit.estimate import SubjectFit
from .._fit.fit import one_region
from .._mnrsa import MNRSA

#: BrainIAK's `n_iter` and `tol` describe another optimiser, so the drop-ins use MNRSA's defaults.
STOPPING = Stopping(max_iter=1000, tol=1e-6)

#: A baseline varies by less than this fraction of its length, even in single precision.
_CONSTANT = 1e-6


class FitTransformMixin:
    """Adds a `fit_transform` that, unlike scikit-learn's, passes the onsets on to `transform`."""

    def fit_transform(self: Any, X: Any, y: Any, **fit_params: Any) -> tuple[Any, Any]:
        """Fit to `X` with the design `y`, and decode `X`."""
        return self.fit(X, y, **fit_params).transform(X, scan_onsets=fit_params.get("scan_onsets"))


def tidy_onsets(scan_onsets: Any) -> Array | None:
    """Round the onsets down and drop repeats, as BrainIAK does."""
    if scan_onsets is None:
        return None
    onsets = as_real_array(scan_onsets, "scan_onsets").astype(float)
    whole = np.floor(onsets + ONSET_ROUNDING)
    if np.any(onsets - whole > ONSET_ROUNDING):
        warn(
            f"scan_onsets count volumes, so they should be whole numbers. {onsets} were rounded "
            f"down to {whole}. If they are in seconds, divide them by the TR."
        )
    return np.unique(whole)


def requested_nureg(auto_nuisance: bool, n_nureg: int | None, method: str) -> int | None:
    """Return the number of nuisance time courses that BRSA's arguments ask for, or None."""
    check_choice(method, "nureg_method", ("PCA", "FA", "ICA", "SPCA"))
    if not auto_nuisance:
        return 0
    return None if n_nureg is None else check_count(plain_number(n_nureg), "n_nureg")


def null_fit(subject: SubjectData, n_nureg: int) -> SubjectFit:
    """Fit the same subject without the design."""
    region = one_region(subject.data, subject.regressors.without_design(), True, n_nureg)
    beta = np.empty((0, region.voxels.size))
    estimate = region.estimate(subject.data, beta, factor=beta[:, :0], snr=np.ones(beta.shape[1]))
    return SubjectFit.of(estimate, subject)


def inner_model(rank: int | None, n_nureg: int | None, random_state: Any) -> MNRSA:
    """Return the unfitted `MNRSA` that is nearest to a drop-in."""
    count: Any = "auto" if n_nureg is None else n_nureg
    return MNRSA(n_nureg=count, rank=plain_number(rank), random_state=random_state, lag=0)


def decoded_design(
    fit: SubjectFit, X: Any, scan_onsets: Any, one_baseline: bool
) -> tuple[Array, Array]:
    """Return `MNRSA.transform`, with the columns of `ts0` in BrainIAK's order."""
    ts, ts0 = decode(fit, X, tidy_onsets(scan_onsets))
    baselines, place, others = _arrangement(fit, one_baseline)
    return ts, np.insert(ts0[:, others], place, baselines.sum(axis=1).mean(), axis=1)


def score_pair(fit: SubjectFit, X: Any, design: Any, scan_onsets: Any) -> tuple[float, float]:
    """Return the log-likelihood with the design and without any response.

    If `design` is None, both are the log-likelihood without a response.
    """
    onsets = tidy_onsets(scan_onsets)
    data = check_columns(X, "X", fit.beta.shape[1], "voxels")
    null = score(fit, X, np.zeros((len(data), len(fit.beta))), onsets)
    if design is None:
        return null, null
    return score(fit, X, design, onsets), null


def nuisance_attributes(fit: SubjectFit, one_baseline: bool) -> tuple[Array, Array]:
    """Return BrainIAK's X0 and beta0, in which one column stands for all the baselines."""
    baselines, place, others = _arrangement(fit, one_baseline)
    run_baselines = fit.beta0[-len(fit.scan_onsets) :]
    weights = np.linalg.lstsq(baselines[fit.scan_onsets], run_baselines)[0].mean(axis=0)
    return (
        np.insert(fit.X0[:, others], place, baselines.sum(axis=1), axis=1),
        np.insert(fit.beta0[others], place, weights, axis=0),
    )


def _arrangement(fit: SubjectFit, one_baseline: bool) -> tuple[Array, int, Array]:
    """Work out how BrainIAK would order the columns of `fit.X0`.

    The user's regressors precede the learned ones. If one of the user's is a baseline, it keeps its
    position. Several baselines are summed into the first column. If there is none, a constant is
    put first.

    Return the baseline columns, the position of their sum, and the indices of the other columns.
    """
    confounds = fit.X0[:, fit.n_nureg : -len(fit.scan_onsets)]
    centred = confounds - confounds.mean(axis=0) if one_baseline else fit.runs.center(confounds)
    is_baseline = column_power(centred) < _CONSTANT**2 * column_power(confounds)
    others = np.append(fit.n_nureg + np.flatnonzero(~is_baseline), np.arange(fit.n_nureg))
    baselines = confounds[:, is_baseline] if is_baseline.any() else np.ones((len(confounds), 1))
    place = int(is_baseline.argmax()) if is_baseline.sum() == 1 else 0
    return baselines, place, others
