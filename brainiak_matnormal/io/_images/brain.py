"""The brain's outline, from the runs alone."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ..._core.typing import Array
from ..._core.warn import warn
from .formats.stack import ImageSeries
from .formats.volumes import VolumeGrid
from .voxels import check_volume_memory

#: Air has less than this share of the brain's median intensity.
_DARK = 1 / 3

#: A part that is smaller than this share of the whole is neither the air nor a part of the brain.
_MINOR = 0.1

#: An image of so few voxels is a region that was cut out, and not a head.
_LARGEST_CROP = 1000


def compute_mask(runs: Sequence[ImageSeries]) -> Array:
    """Keep the places that vary in some run and, in a volume, are not air.

    On a surface, that drops the medial wall, which is zero or NaN. Places that only some runs or
    volumes lack are kept here, so that they are counted when they are left out.
    """
    grid = runs[0].grid
    check_volume_memory(grid.shape, runs[0].name)
    count, mean, spread = np.zeros((3, *grid.shape))
    for own_mean, own_spread in map(_mean_and_spread, runs):
        count += (varies := own_spread > 0)
        mean[varies] += own_mean[varies]
        spread[varies] += own_spread[varies]
    usable = count > 0
    if not (isinstance(grid, VolumeGrid) and usable.any()):
        return usable
    mean = mean[usable] / count[usable]
    spread = spread[usable] / count[usable]
    has_mean = np.mean(mean) > np.mean(spread)
    is_scaled = has_mean and _is_scaled(mean, spread / np.sqrt(sum(run.length for run in runs)))
    # Scaling each voxel removes the contrast of the mean, but not that of mean over spread.
    if has_mean and (is_air := _is_dark(mean / spread if is_scaled else mean)).mean() > _MINOR:
        bright = usable.copy()
        bright[usable] = ~is_air
        return ndimage.binary_fill_holes(_large_parts(bright)) & usable
    # Blank voxels may be stripped air or lie beyond the field of view. Only intensities can tell.
    is_stripped = has_mean and np.std(mean) > np.mean(spread) and usable.mean() < 1 - _MINOR
    if usable.sum() > _LARGEST_CROP and not is_stripped:
        cause = f"{runs[0].name} shows no outline of the brain, as after scaling or centring"
        warn(
            f"{cause}: all {usable.sum()} voxels that vary are kept. If some are air, give a mask."
        )
    return usable


def _mean_and_spread(run: ImageSeries) -> tuple[Array, Array]:
    """Return the mean and standard deviation of each place's finite values, or else NaN."""
    (count, total, squares) = np.zeros((3, *run.grid.shape))
    first = None
    with np.errstate(invalid="ignore", over="ignore"):
        for block in run.blocks():
            is_finite = np.isfinite(block)
            if first is None:
                first = np.where(is_finite[..., 0], block[..., 0], 0).astype(float)
            change = block - first[..., None]
            change[~is_finite] = 0
            count += is_finite.sum(axis=-1)
            total += change.sum(axis=-1)
            squares += np.einsum("...t,...t->...", change, change)
        total /= count
        return total + first, np.sqrt(squares / count - total**2)


def _is_scaled(mean: Array, standard_error: Array) -> bool:
    """Whether many means are a power of ten, far more exactly than noise would leave them."""
    level = 10 ** np.round(np.log10(np.median(np.abs(mean)) or 1))
    return bool(np.mean(np.abs(mean - level) < 0.01 * standard_error) > _MINOR)


def _is_dark(values: Array) -> Array:
    """Find the level that is a fixed share of the median above it, as AFNI's 3dClipLevel does."""
    level = values.mean()
    for _ in range(20):
        level = _DARK * np.median(values[values >= min(level, values.max())])
    return values < level


def _large_parts(mask: Array) -> Array:
    """A thin slab may cut the brain into several parts."""
    parts = ndimage.label(mask)[0]
    sizes = np.bincount(parts[mask])
    return (sizes >= _MINOR * sizes.max())[parts]
