"""Which voxels were measured in every run."""

from collections.abc import Sequence

import numpy as np

from ..typing import Array
from ..warn import warn


def measured_voxels(runs: Sequence[Array], names: Sequence[str], units: str = "voxels") -> Array:
    """Mark the columns that are finite and not blank in all `runs`, and warn of the others.

    A blank column is constant, or in a run of one row is zero. Taken as data, it would be a
    measurement of no response and no noise.
    """
    is_measured = np.array(list(map(_is_measured, runs)))
    is_kept = np.logical_and.reduce(is_measured)
    worst = int(is_measured.sum(axis=1).argmin())
    if not is_kept.any():
        empty = np.flatnonzero(~np.isfinite(runs[worst]).any(axis=1))
        cause = f"Its row or volume {empty[0]} has no finite value." if len(empty) else ""
        raise ValueError(f"All {units} are NaN or constant in a run, as in {names[worst]}. {cause}")
    if not is_kept.all():
        count = f"{np.sum(~is_kept)} of {len(is_kept)} {units}"
        warn(f"{count} are NaN or constant in a run, most in {names[worst]}, and are left out.")
    return is_kept


def _is_measured(run: Array) -> Array:
    lowest = run.min(axis=0)
    highest = run.max(axis=0)
    varies = highest > lowest if len(run) > 1 else highest != 0
    return np.isfinite(lowest) & np.isfinite(highest) & varies
