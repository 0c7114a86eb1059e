"""Which voxels to fit: those of a given mask, or those that the runs show to be brain."""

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
    """Return a mask on the grid of `runs`, if any. It is computed if `source` is None."""
    stacks = list(runs) if source is None else [open_stack(source), *runs]
    first = (runs or stacks)[0]
    inside = compute_mask(runs) if source is None else _given_mask(stacks[0], first)
    if not (inside := inside & np.logical_not(first.grid.medial_wall)).any():
        if source is None:
            raise ValueError(f"The mask computed from {first.name} is empty: give a mask.")
        raise ValueError(f"{stacks[0].name} is empty where {first.name} has values.")
    if not isinstance(first.grid, VolumeGrid):
        return Space(first.grid, inside)
    # Any of the volumes on the runs' grid may be the one that states their space or their unit.
    grids = [x.grid for x in stacks if isinstance(x.grid, VolumeGrid)]
    return Space(VolumeGrid(*(x.images[0] for x in grids if not first.grid.difference(x))), inside)


def read_measured(runs: Sequence[ImageSeries], space: Space) -> tuple[Array, Space]:
    """Return time x voxels and their mask, without those that are NaN or constant in any run."""
    data = read_masked(runs, space.mask)
    names = [run.name for run in runs]
    parts = np.split(data, np.cumsum([run.length for run in runs])[:-1])
    if (is_kept := measured_voxels(parts, names, space.grid.units)).all():
        return data, space
    return data[:, is_kept], space.within(is_kept)


def _given_mask(mask: ImageSeries, run: ImageSeries) -> Array:
    if mask.labels:
        atlas = read_atlas(mask)
        inside = atlas.regions > 0
        if len(set(atlas.labels)) > 1:
            cause = f"{mask.name} is not a binary mask: it has {len(atlas.labels)} regions"
            warn(f"{cause}. Taking them all.")
    else:
        inside = _inside(first_map(mask), mask.name)
    with on_another_grid(mask.name, run.name):
        return run.grid.take(inside, mask.grid)


def _inside(values: Array, name: str) -> Array:
    """Return the voxels that a mask means, and say so if it is not binary."""
    share = values / values.flat[np.abs(values).argmax()]
    if np.abs(share - (share > 0.5)).max() < 1e-5:  # Binary, but for rounding.
        return share > 0.5
    found = f"{name} is not a binary mask: its values run from {values.min():g} to {values.max():g}"
    if np.abs(values).max() < _MOST_OVERSHOOT and values.min() > -0.5:
        inside = values > 0.5
        rule = "above 0.5"
    else:
        inside = values != 0
        rule = "that are not zero"
    if not inside.any():
        raise ValueError(f"{found}, and none is above 0.5. Threshold it.")
    advice = "For other voxels, threshold it or pick a label."
    warn(f"{found}. Taking the {inside.sum()} voxels {rule}. {advice}")
    return inside
