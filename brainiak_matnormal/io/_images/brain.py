"""Compute a brain mask from the functional runs."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ..._core.typing import Array
from ..._core.warn import warn
from .formats.stack import ImageSeries
from .formats.volumes import VolumeGrid
from .voxels import check_volume_memory

#: Air has less than this fraction of the brain's median intensity.
_DARK = 1 / 3

#: A smaller fraction of voxels than this is too small to be the air, or a piece of the brain.
_MINOR = 0.1

#: An image of so few voxels is a region that was cut out, and not a head.
_LARGEST_CROP = 1000


def compute_mask(runs: Sequence[ImageSeries]) -> Array:
    """Return a mask of the voxels that vary in at least one run and, in a volume, are not air.

    On a surface, that drops the medial wall, which is zero or NaN. Voxels that are missing from
    only some runs or volumes are kept here, so that they are counted when they are left out later.
    """
    grid = runs[0].grid
    check_volume_memory(grid.shape, runs[0].name)
    n_runs_varying, mean, std = np.zeros((3, *grid.shape))
    for run_mean, run_std in map(_mean_and_std, runs):
        varies = run_std > 0
        n_runs_varying += varies
        mean[varies] += run_mean[varies]
        std[varies] += run_std[varies]
    usable = n_runs_varying > 0
    if not (isinstance(grid, VolumeGrid) and usable.any()):
        return usable
    mean = mean[usable] / n_runs_varying[usable]
    std = std[usable] / n_runs_varying[usable]

    has_baseline = np.mean(mean) > np.mean(std)  # False if the runs were centred.
    if has_baseline:
        n_volumes = sum(run.length for run in runs)
        # Scaling each voxel removes the contrast of the mean image, but not that of the tSNR.
        contrast = mean / std if _is_scaled(mean, std / np.sqrt(n_volumes)) else mean
        is_air = _is_dark(contrast)
        if is_air.mean() > _MINOR:
            bright = usable.copy()
            bright[usable] = ~is_air
            return ndimage.binary_fill_holes(_large_components(bright)) & usable

    # Blank voxels may be stripped air or lie beyond the field of view. Only intensities can tell.
    is_stripped = has_baseline and np.std(mean) > np.mean(std) and usable.mean() < 1 - _MINOR
    if usable.sum() > _LARGEST_CROP and not is_stripped:
        warn(
            f"{runs[0].name} shows no outline of the brain, as happens when voxels are scaled or "
            f"centred, so all {usable.sum()} voxels that vary are kept. If some are outside the "
            "brain, give a mask."
        )
    return usable


def _mean_and_std(run: ImageSeries) -> tuple[Array, Array]:
    """Return the mean and standard deviation of each voxel's finite values; NaN if it has none."""
    count, total, squares = np.zeros((3, *run.grid.shape))
    first = None  # Sums are taken about the first volume, to keep their precision.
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
    """Return whether each voxel was scaled to a mean such as 100.

    Many means are then closer to a power of ten than noise would allow.
    """
    level = 10 ** np.round(np.log10(np.median(np.abs(mean)) or 1))
    return bool(np.mean(np.abs(mean - level) < 0.01 * standard_error) > _MINOR)


def _is_dark(values: Array) -> Array:
    """Return which values are below the clip level, found as in AFNI's 3dClipLevel.

    The level is a fixed fraction of the median of the values above it.
    """
    level = values.mean()
    for _ in range(20):
        level = _DARK * np.median(values[values >= min(level, values.max())])
    return values < level


def _large_components(mask: Array) -> Array:
    """Keep all large connected components, since a thin slab may cut the brain into several."""
    components = ndimage.label(mask)[0]
    sizes = np.bincount(components[mask])
    is_large = sizes >= _MINOR * sizes.max()
    return is_large[components]
