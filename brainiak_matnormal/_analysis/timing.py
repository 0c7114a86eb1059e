"""The response's delay, which the commands count in seconds and a model in TRs."""

from typing import Literal

import numpy as np

from .._core.checks import check_number
from .._core.haemodynamics.hrf import Timing
from .._core.typing import Array
from ..io import Study


def common_tr(study: Study) -> float:
    """Return the TR that all runs share, or else NaN."""
    if study.tr and np.allclose(study.tr, study.tr[0], 1e-3) and _is_even(study):
        return study.tr[0]
    return np.nan


def lag_in_trs(seconds: float | Literal["auto"], study: Study) -> float | Literal["auto"]:
    if seconds == "auto" or check_number(seconds, "--lag") == 0:
        return seconds
    if not _is_even(study):
        raise ValueError("--lag needs evenly spaced volumes: move the events with --start-time.")
    if np.isnan(tr := common_tr(study)):
        cause = f"the runs have {study.tr}" if study.tr else "none is stated: pass --tr"
        raise ValueError(f"--lag needs one TR for all runs, but {cause}.")
    return seconds / tr


def removed_volumes(study: Study) -> Array:
    """Return the volumes that have a nuisance regressor to themselves."""
    is_set = study.nuisance != 0
    return np.unique(is_set[:, is_set.sum(axis=0) == 1].argmax(axis=0))


def _is_even(study: Study) -> bool:
    return all(timing.is_even for timing in map(Timing, study.volume_times or [], study.tr or []))
