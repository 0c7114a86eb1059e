"""Choose the voxels to fit, from a mask that the user gave or one computed from the runs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._core.statistics.coverage import measured_voxels
from ..._core.typing import Array
from ..._core.warn import warn
from .brain import compute_mask
from .files import first_map, on_another_grid, open_stack, read_masked
from .formats.stack import ImageSeries
from .formats.volumes import VolumeGrid
from .labels import read_atlas
from .spaces import Space

#: Resampling a binary mask gives values above one, but not above this.
_MOST_OVERSHOOT = 1.5


def read_mask(source: Any, runs: Sequence[ImageSeries] = ()) -> Space:
    """Read a mask onto the grid of `runs`, or compute it from them if `source` is None.

    Without runs, the mask keeps its own grid.
    """
    stacks = list(runs) if source is None else [open_stack(source), *runs]
    reference = (runs or stacks)[0]
    inside = compute_mask(runs) if source is None else _given_mask(stacks[0], reference)
    inside = inside & np.logical_not(reference.grid.medial_wall)
    if not inside.any():
        if source is None:
            raise ValueError(f"The mask computed from {reference.name} is empty: give a mask.")
        raise ValueError(f"The mask {stacks[0].name} is empty where {reference.name} has values.")
    if not isinstance(reference.grid, VolumeGrid):
        return Space(reference.grid, inside)
    # Any of the volumes on the runs' grid may be the one that states their space or their unit.
    grids = [stack.grid for stack in stacks if isinstance(stack.grid, VolumeGrid)]
    images = [grid.images[0] for grid in grids if not reference.grid.difference(grid)]
    return Space(VolumeGrid(*images), inside)


def read_measured(runs: Sequence[ImageSeries], space: Space) -> tuple[Array, Space]:
    """Read the runs as time x voxels, without the voxels that are NaN or constant in any run.

    Also returns `space` with those voxels removed from its mask.
    """
    data = read_masked(runs, space.mask)
    names = [run.name for run in runs]
    data_by_run = np.split(data, np.cumsum([run.length for run in runs])[:-1])
    is_kept = measured_voxels(data_by_run, names, space.grid.units)
    if is_kept.all():
        return data, space
    return data[:, is_kept], space.within(is_kept)


def _given_mask(mask: ImageSeries, run: ImageSeries) -> Array:
    """Return a mask image, or all regions of a label image, as booleans on the run's grid."""
    if mask.labels:
        atlas = read_atlas(mask)
        inside = atlas.regions > 0
        if len(set(atlas.labels)) > 1:
            cause = f"{mask.name} is not a binary mask: it has {len(atlas.labels)} regions"
            warn(f"{cause}. All of them are used as the mask.")
    else:
        inside = _inside(first_map(mask), mask.name)
    with on_another_grid(mask.name, run.name):
        return run.grid.take(inside, mask.grid)


def _inside(values: Array, name: str) -> Array:
    """Convert a mask's values to booleans, with a warning if they are not binary."""
    fraction = values / values.flat[np.abs(values).argmax()]
    if np.abs(fraction - (fraction > 0.5)).max() < 1e-5:  # Binary, but for rounding.
        return fraction > 0.5
    cause = f"{name} is not a binary mask: its values run from {values.min():g} to {values.max():g}"
    if np.abs(values).max() < _MOST_OVERSHOOT and values.min() > -0.5:
        inside = values > 0.5
        rule = "above 0.5"
    else:
        inside = values != 0
        rule = "that are not zero"
    if not inside.any():
        raise ValueError(f"{cause}, and none is above 0.5. Threshold it.")
    advice = "To choose other voxels, threshold the image or extract one label first."
    warn(f"{cause}. Taking the {inside.sum()} voxels {rule}. {advice}")
    return inside
