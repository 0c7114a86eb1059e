"""Lists of voxel indices, as every estimator of many regions takes them."""

import os
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from .typing import Array


def is_region_list(regions: Any) -> bool:
    """Tell whether `regions` is a collection that can be iterated repeatedly, not a generator."""
    is_sized = isinstance(regions, Collection) and np.iterable(regions)
    return is_sized and not isinstance(regions, str | Mapping)


def plain_settings(regions: Any, checkpoint: Any) -> dict[str, Any]:
    """Return an estimator's `regions` and `checkpoint` arguments in forms that can be saved."""
    return {
        "regions": list(map(np.asarray, regions)) if is_region_list(regions) else regions,
        "checkpoint": os.fspath(checkpoint) if isinstance(checkpoint, os.PathLike) else checkpoint,
    }


def check_regions(regions: Any, n_voxels: int) -> list[Array]:
    """Return each region's indices; a boolean mask over the voxels is a region too."""
    if not is_region_list(regions):
        raise ValueError(
            f"regions must be a list of arrays of voxel indices, got a {type(regions).__name__}."
        )
    checked = [_indices(region, f"Region {i}", n_voxels) for i, region in enumerate(regions)]
    if not checked:
        raise ValueError("regions is empty.")
    return checked


def _indices(region: Any, name: str, n_voxels: int) -> Array:
    indices = np.asarray(region)
    if indices.dtype == bool and indices.shape == (n_voxels,):
        return np.flatnonzero(indices)
    if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
        raise ValueError(
            f"{name} must be a 1-D array of whole numbers, the indices of voxels in X, got "
            f"{indices.dtype} of shape {indices.shape}. To make regions from an atlas's labels, "
            "use io.atlas_regions."
        )
    if not indices.size:
        return indices.astype(int)
    ordered = np.sort(indices)
    if ordered[0] < 0 or ordered[-1] >= n_voxels:
        outside = ordered[0] if ordered[0] < 0 else ordered[-1]
        raise ValueError(f"{name} has voxel {outside}, but X has voxels 0 to {n_voxels - 1}.")
    is_repeat = ordered[1:] == ordered[:-1]
    if is_repeat.any():
        raise ValueError(f"{name} lists voxel {ordered[is_repeat.argmax()]} twice.")
    return indices
