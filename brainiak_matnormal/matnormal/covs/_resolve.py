"""From an estimator's ``time_cov`` or ``space_cov`` argument to a covariance it may change."""

import numpy as np
from numpy.typing import ArrayLike

from ..._checks import check_onsets
from .._runs import Runs
from .autoregressive import CovAR1
from .base import CovBase
from .diagonal import CovDiagonal, CovIdentity, CovIsotropic

_BY_NAME: dict[str, type[CovBase]] = {
    "identity": CovIdentity,
    "isotropic": CovIsotropic,
    "diagonal": CovDiagonal,
    "ar1": CovAR1,
}


def resolve_cov(spec: CovBase | str, size: int, name: str) -> CovBase:
    """Return a fresh covariance of the given size; `name` is the argument's, for errors."""
    if isinstance(spec, str) and spec in _BY_NAME:
        return _BY_NAME[spec](size)
    if not isinstance(spec, CovBase):
        raise ValueError(
            f"{name} must be a covariance object or one of {list(_BY_NAME)}, got {spec!r}."
        )
    try:
        return spec.sized(size)
    except ValueError as error:
        raise ValueError(f"{name} does not fit the data: {error}") from error


def resolve_time_cov(
    spec: CovBase | str, n_timepoints: int, scan_onsets: ArrayLike | None
) -> tuple[CovBase, Runs]:
    """Return a fresh temporal covariance and the runs, whose onsets either side may give."""
    cov = resolve_cov(spec, n_timepoints, "time_cov")
    own = getattr(cov, "scan_onsets", None)
    onsets = check_onsets(own if scan_onsets is None else scan_onsets, n_timepoints)
    if own is not None and not np.array_equal(own, onsets):
        raise ValueError(
            f"scan_onsets {onsets.tolist()} differ from those of time_cov, {own.tolist()}."
        )
    if hasattr(cov, "scan_onsets"):
        cov.scan_onsets = onsets
    return cov, Runs(onsets, n_timepoints)
