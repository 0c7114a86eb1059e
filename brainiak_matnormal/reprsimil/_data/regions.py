"""Lists of voxel indices: cleared of constant voxels, and stacked by size."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from ..._core.typing import Array

#: A stack holds at most this many regions, and about this many values of data.
_MOST_REGIONS = 2048
_MOST_VALUES = 2**21


@dataclass(frozen=True)
class RegionStack:
    """Regions of one size: their places in the list, and a row of voxel indices for each."""

    places: Array
    voxels: Array


def stack_regions(
    regions: list[Array], varying: Array, noiseless: Array, values_per_voxel: int = 1
) -> tuple[list[RegionStack], dict[int, str]]:
    """Return stacks, and why each other region cannot be fitted."""
    by_size = defaultdict(list)
    problems = {}
    for place, region in enumerate(regions):
        if noiseless[region].any():
            voxel = region[noiseless[region]][0]
            problems[place] = f"Voxel {voxel} has no noise: the design explains it exactly."
        elif (size := int(np.count_nonzero(varying[region]))) < 2:
            problems[place] = f"{size} of its {len(region)} voxels vary, and a pattern needs two."
        else:
            by_size[size].append(place)
    stacks = []
    for size, places in by_size.items():
        n_values = size * max(values_per_voxel, size // 16)  # Each has a matrix over its voxels.
        step = int(np.clip(_MOST_VALUES // n_values, 1, _MOST_REGIONS))
        for some in np.split(places, range(step, len(places), step)):
            voxels = [regions[place][varying[regions[place]]] for place in some]
            stacks.append(RegionStack(some, np.array(voxels, np.int32)))
    return stacks, problems
