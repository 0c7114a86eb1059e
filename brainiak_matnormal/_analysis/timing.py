"""The timing of a study. The commands give the HRF's delay in seconds, and the models in TRs."""

from typing import Literal

import numpy as np

from .._core.checks import check_number
from .._core.haemodynamics.hrf import Timing
from .._core.typing import Array
from ..io import Study


def common_tr(study: Study) -> float:
    """Return the TR that all runs share, or else NaN."""
    if study.tr and np.allclose(study.tr, study.tr[0], rtol=1e-3) and _is_even(study):
        return study.tr[0]
    return np.nan


def lag_in_trs(seconds: float | Literal["auto"], study: Study) -> float | Literal["auto"]:
    """Convert ``--lag`` from seconds to TRs."""
    if seconds == "auto" or check_number(seconds, "--lag") == 0:
        return seconds
    if not _is_even(study):
        raise ValueError(
            "--lag needs evenly spaced volumes. Shift the events with --start-time instead."
        )
    tr = common_tr(study)
    if np.isnan(tr):
        cause = f"the runs have TRs of {study.tr}" if study.tr else "none is stated: pass --tr"
        raise ValueError(f"--lag needs one TR for all runs, but {cause}.")
    return seconds / tr


def removed_volumes(study: Study) -> Array:
    """Return the indices of the scrubbed volumes: those that have a spike regressor."""
    is_nonzero = study.nuisance != 0
    is_spike = is_nonzero.sum(axis=0) == 1
    return np.unique(is_nonzero[:, is_spike].argmax(axis=0))


def _is_even(study: Study) -> bool:
    """Return whether the volumes of every run are evenly spaced in time."""
    return all(timing.is_even for timing in map(Timing, study.volume_times or [], study.tr or []))
