"""Grouping of regions into stacks of equal size, which are analysed together."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from ..._core.typing import Array

#: A stack holds at most this many regions, and about this many values of data.
_MOST_REGIONS = 2048
_MOST_VALUES = 2**21


@dataclass(frozen=True)
class RegionStack:
    """Regions of equal size: their indices in the list of regions, and a row of voxels each."""

    places: Array
    voxels: Array


def stack_regions(
    regions: list[Array], varying: Array, noiseless: Array, values_per_voxel: int = 1
) -> tuple[list[RegionStack], dict[int, str]]:
    """Drop constant voxels, and stack the regions that then have the same size.

    Also return, by region index, why each of the remaining regions cannot be fitted.
    """
    by_size = defaultdict(list)
    problems = {}
    for place, region in enumerate(regions):
        if noiseless[region].any():
            voxel = region[noiseless[region]][0]
            problems[place] = f"Voxel {voxel} has no noise: the design explains it exactly."
            continue
        size = int(np.count_nonzero(varying[region]))
        if size < 2:
            problems[place] = (
                f"{size} of its {len(region)} voxels vary, but RSA needs at least two voxels that "
                "are not constant."
            )
        else:
            by_size[size].append(place)
    stacks = []
    for size, places in by_size.items():
        # Each region also needs a voxels x voxels matrix.
        n_values = size * max(values_per_voxel, size // 16)
        stack_size = int(np.clip(_MOST_VALUES // n_values, 1, _MOST_REGIONS))
        for stack_places in np.split(places, range(stack_size, len(places), stack_size)):
            voxels = [regions[place][varying[regions[place]]] for place in stack_places]
            stacks.append(RegionStack(stack_places, np.array(voxels, np.int32)))
    return stacks, problems
