"""Which voxels were measured in every run."""

from collections.abc import Sequence

import numpy as np

from ..typing import Array
from ..warn import warn


def measured_voxels(runs: Sequence[Array], names: Sequence[str], units: str = "voxels") -> Array:
    """Return a mask of the voxels that have data in all `runs`, and warn of the others.

    A voxel, which is a column, has no data in a run if it is not finite or is constant. In a run of
    one row, it has none if it is zero. Keeping such a voxel would count it as a measurement with no
    response and no noise.
    """
    is_measured = np.array(list(map(_is_measured, runs)))
    is_kept = np.logical_and.reduce(is_measured)
    worst_run = int(is_measured.sum(axis=1).argmin())
    if not is_kept.any():
        empty_rows = np.flatnonzero(~np.isfinite(runs[worst_run]).any(axis=1))
        cause = f"Its row or volume {empty_rows[0]} has no finite value." if len(empty_rows) else ""
        raise ValueError(
            f"All {units} are NaN or constant in a run, as in {names[worst_run]}. {cause}"
        )
    if not is_kept.all():
        count = f"{np.sum(~is_kept)} of {len(is_kept)} {units}"
        if len(runs) > 1 and not is_measured[:, ~is_kept].any():
            warn(f"{count} are NaN or constant in every run, and are left out.")
        else:
            warn(
                f"{count} are NaN or constant in at least one run, and are left out. The run with "
                f"the most is {names[worst_run]}."
            )
    return is_kept


def _is_measured(run: Array) -> Array:
    lowest = run.min(axis=0)
    highest = run.max(axis=0)
    varies = highest > lowest if len(run) > 1 else highest != 0
    return np.isfinite(lowest) & np.isfinite(highest) & varies
