"""Which voxels to fit: those of a given mask, or those that the runs show to be brain."""

from collections.abc import Sequence
from typing import Any

import nibabel as nib
import numpy as np

from ..._core.typing import Array
from ..._core.warn import warn
from .files import first_map, on_another_grid, open_stack
from .formats.stack import Stack
from .formats.volumes import VolumeGrid
from .labels import read_atlas
from .spaces import Space
from .voxels import check_volume_memory

#: Resampling a binary mask gives values above one, but not above this.
_MOST_OVERSHOOT = 1.5


def read_mask(source: Any, runs: Sequence[Stack] = ()) -> Space:
    """Return a mask on the grid of `runs`, if any. It is computed if `source` is None."""
    stacks = list(runs) if source is None else [open_stack(source), *runs]
    first = (runs or stacks)[0]
    inside = _compute_mask(runs) if source is None else _given_mask(stacks[0], first)
    if source is not None and runs and not isinstance(first.grid, VolumeGrid):
        inside = _without_wall(inside, runs, stacks[0].name)
    if not (inside := inside & np.logical_not(first.grid.medial_wall)).any():
        if source is None:
            raise ValueError(f"The mask computed from {first.name} is empty: give a mask.")
        raise ValueError(f"{stacks[0].name} is empty where {first.name} has values.")
    # Any of the volumes may be the one that states their space or their unit.
    volumes = [x.grid.images[0] for x in stacks if isinstance(x.grid, VolumeGrid)]
    return Space(VolumeGrid(*volumes) if volumes else first.grid, inside)


def _given_mask(mask: Stack, run: Stack) -> Array:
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


def _without_wall(inside: Array, runs: Sequence[Stack], name: str) -> Array:
    """A region drawn on the whole mesh often strays into the medial wall."""
    kept = inside & _compute_mask(runs)
    if kept.any() and (n_lost := inside.sum() - kept.sum()):
        cause = f"{n_lost} places of {name} are constant or NaN in a run, as the medial wall is"
        warn(f"{cause}, and are left out.")
    return kept


def _inside(values: Array, name: str) -> Array:
    """Return the voxels that a mask means, and say so if it is not binary."""
    share = values / values.flat[np.abs(values).argmax()]
    if np.abs(share - (share > 0.5)).max() < 1e-5:  # Binary, but for rounding.
        return share > 0.5
    found = f"{name} is not a binary mask: its values run from {values.min():g} to {values.max():g}"
    if np.abs(values).max() < _MOST_OVERSHOOT and values.min() > -0.5:
        inside, rule = values > 0.5, "above 0.5"
    else:
        inside, rule = values != 0, "that are not zero"
    if not inside.any():
        raise ValueError(f"{found}, and none is above 0.5. Threshold it.")
    advice = "For other voxels, threshold it or pick a label."
    warn(f"{found}. Taking the {inside.sum()} voxels {rule}. {advice}")
    return inside


def _compute_mask(runs: Sequence[Stack]) -> Array:
    """Keep voxels that vary in every run; if a volume's background does too, the bright ones.

    On a surface, that drops the medial wall, which is zero or NaN.
    """
    grid = runs[0].grid
    check_volume_memory(grid.shape, runs[0].name)
    usable, total = np.ones(grid.shape, dtype=bool), np.zeros(grid.shape)
    for varies, mean in map(_variation_and_mean, runs):
        usable &= varies
        total[usable] += mean[usable]
    is_bright = total.mean() > 0.25 * np.abs(total).mean()
    if isinstance(grid, VolumeGrid) and usable.mean() > 0.9 and is_bright:
        from nilearn.masking import compute_epi_mask

        # Opening would erase a slab that is only a few slices thick.
        opening = 2 if min(usable.shape) > 10 else 0
        bright = compute_epi_mask(nib.Nifti2Image(total, grid.images[0].affine), opening=opening)
        usable &= np.asarray(bright.dataobj) > 0
    return usable


def _variation_and_mean(run: Stack) -> tuple[Array, Array]:
    """Return whether each voxel is finite and varies, and its mean."""
    varies, total, first = np.zeros(run.grid.shape, dtype=bool), np.zeros(run.grid.shape), None
    for block in run.blocks():
        first = block[..., :1].copy() if first is None else first
        varies |= (block != first).any(axis=-1)
        with np.errstate(invalid="ignore"):
            total += block.sum(axis=-1, dtype=float)
    return varies & np.isfinite(total), total / run.length
