"""From an estimator's ``time_cov`` or ``space_cov`` argument to a covariance it may change."""

import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._core.checks import check_onsets, naming
from ..._core.typing import Array
from .._algebra.runs import Runs
from ..covs._autoregressive import CovAR1
from ..covs._base import CovBase
from ..covs._cholesky import CovUnconstrainedCholesky
from ..covs._diagonal import CovDiagonal, CovIdentity, CovIsotropic
from .engines import check_voxels_vary

_BY_NAME: dict[str, type[CovBase]] = {
    "identity": CovIdentity,
    "isotropic": CovIsotropic,
    "diagonal": CovDiagonal,
    "ar1": CovAR1,
    "full": CovUnconstrainedCholesky,
}


def resolve_cov(spec: CovBase | str, size: int, name: str) -> CovBase:
    """Return a fresh covariance of the given size; `name` is the argument's, for errors."""
    if isinstance(spec, str) and spec in _BY_NAME:
        return _BY_NAME[spec](size)
    if not isinstance(spec, CovBase):
        raise ValueError(
            f"{name} must be a covariance object or one of {list(_BY_NAME)}, got {spec!r}."
        )
    cov = copy.deepcopy(spec)
    with naming(f"{name} does not fit the data"):
        cov._adopt_size(size)
    return cov


def resolve_time_cov(
    spec: CovBase | str, n_timepoints: int, scan_onsets: ArrayLike | None
) -> tuple[CovBase, Runs]:
    """Return a fresh temporal covariance and the runs, whose onsets either side may give."""
    cov = resolve_cov(spec, n_timepoints, "time_cov")
    stated = stated_onsets(cov)
    given = stated[0] if scan_onsets is None and stated else scan_onsets
    onsets = check_onsets(given, n_timepoints)
    for cov_onsets in stated:
        if not np.array_equal(check_onsets(cov_onsets, n_timepoints), onsets):
            raise ValueError(f"scan_onsets {onsets} differ from those of time_cov, {cov_onsets}.")
    for part in _restarting_parts(cov):
        part.scan_onsets = onsets
    return cov, Runs(onsets, n_timepoints)


def resolve_covs(
    time_spec: CovBase | str, space_spec: CovBase | str, data: Array, scan_onsets: ArrayLike | None
) -> tuple[CovBase, CovBase, Runs]:
    """Return both covariances and the runs, for a model that keeps every voxel of `data`."""
    time_cov, runs = resolve_time_cov(time_spec, len(data), scan_onsets)
    space_cov = resolve_cov(space_spec, data.shape[1], "space_cov")
    check_voxels_vary(np.ptp(data, axis=0) > 0, space_cov)
    return time_cov, space_cov, runs


def time_cov_for_new_data(
    fitted: CovBase, n_timepoints: int, scan_onsets: ArrayLike | None
) -> CovBase:
    """Return a fitted temporal covariance for data of another length, or with other runs.

    Without `scan_onsets`, data of the training length have the training runs.
    """
    if fitted.size == n_timepoints and scan_onsets is None:
        return fitted
    cov = copy.deepcopy(fitted)
    for part in _restarting_parts(cov):
        part.scan_onsets = check_onsets(scan_onsets, n_timepoints)
    if cov.size == n_timepoints:
        return cov
    for part in cov._family():
        held = [*vars(part).values(), *(p.free for p in part._own_parameters.values())]
        if part.size != fitted.size or any(fitted.size in getattr(x, "shape", ()) for x in held):
            raise ValueError(
                f"The fitted {type(part).__name__} belongs to {fitted.size} time points, and "
                f"cannot be applied to data with {n_timepoints}. Use a time_cov that suits any "
                "length, such as 'ar1'."
            )
        part.size = n_timepoints
    return cov


def stated_onsets(spec: CovBase | str) -> list[Array]:
    """Return the run onsets that a temporal covariance, or a part of it, was given."""
    parts = _restarting_parts(spec) if isinstance(spec, CovBase) else []
    return [part.scan_onsets for part in parts if part.scan_onsets is not None]


def _restarting_parts(cov: CovBase) -> list[Any]:
    """Find what breaks at run onsets; a Kronecker factor has a time axis of its own."""
    return [p for p in cov._family() if hasattr(p, "scan_onsets") and p.size == cov.size]
