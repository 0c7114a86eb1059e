"""Lists of voxel indices: checked, cleared of constant voxels, and stacked by size."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.typing import Array

#: A stack holds at most this many regions, and about this many values of data.
_MOST_REGIONS, _MOST_VALUES = 256, 2**21


@dataclass(frozen=True)
class Stack:
    """Regions of one size: their places in the list, and a row of voxel indices for each."""

    places: Array
    voxels: Array


def is_region_list(regions: Any) -> bool:
    """Whether the entries are regions, and can be read again by each call, unlike a generator's."""
    is_sized = isinstance(regions, Collection) and np.iterable(regions)
    return is_sized and not isinstance(regions, str | Mapping)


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


def stack_regions(
    regions: list[Array], varying: Array, noiseless: Array, n_timepoints: int
) -> tuple[list[Stack], dict[int, str]]:
    """Return stacks, and why each other region cannot be fitted."""
    by_size, problems = defaultdict(list), {}
    for place, region in enumerate(regions):
        if noiseless[region].any():
            voxel = region[noiseless[region]][0]
            problems[place] = f"Voxel {voxel} has no noise: the design explains it exactly."
        elif (size := np.count_nonzero(varying[region])) < 2:
            problems[place] = f"{size} of its {len(region)} voxels vary, and a pattern needs two."
        else:
            by_size[size].append(place)
    stacks = []
    for size, places in by_size.items():
        step = int(np.clip(_MOST_VALUES // (size * n_timepoints), 1, _MOST_REGIONS))
        for some in np.split(places, range(step, len(places), step)):
            voxels = [regions[place][varying[regions[place]]] for place in some]
            stacks.append(Stack(some, np.array(voxels, np.int32)))
    return stacks, problems


def _indices(region: Any, name: str, n_voxels: int) -> Array:
    indices = np.asarray(region)
    if indices.dtype == bool and indices.shape == (n_voxels,):
        return np.flatnonzero(indices)
    if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
        raise ValueError(
            f"{name} must be a 1-D array of whole numbers, the indices of columns of X, got "
            f"{indices.dtype} of shape {indices.shape}. io.atlas_regions makes them from labels."
        )
    if not indices.size:
        return indices.astype(int)
    ordered = np.sort(indices)
    if ordered[0] < 0 or ordered[-1] >= n_voxels:
        outside = ordered[0] if ordered[0] < 0 else ordered[-1]
        raise ValueError(f"{name} has voxel {outside}, but X has voxels 0 to {n_voxels - 1}.")
    if (repeats := ordered[1:] == ordered[:-1]).any():
        raise ValueError(f"{name} lists voxel {ordered[repeats.argmax()]} twice.")
    return indices
