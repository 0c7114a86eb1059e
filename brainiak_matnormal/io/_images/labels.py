"""The regions of a label image, with their names and without the medial wall."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from ..._core.typing import Array
from ..._core.warn import warn
from .files import first_map
from .formats.dense import DenseGrid
from .formats.sides import NO_REGION
from .formats.stack import Stack


@dataclass(frozen=True)
class Atlas:
    """Each region's label and name, and at each place its region counted from one, or zero."""

    regions: Array
    labels: Array
    names: list[str]


def read_atlas(stack: Stack) -> Atlas:
    """Two hemispheres' files often use the same labels, and still mean regions of their own."""
    values = first_map(stack)
    if not np.allclose(values, np.round(values), rtol=0, atol=1e-3):
        advice = "resample it by nearest neighbour"
        raise ValueError(f"{stack.name} must hold whole-number labels; {advice}.")
    parts = _by_file(stack, np.round(values).astype(int))
    regions, labels, names = [], list[int](), list[str]()
    for (side, part), table in zip(parts, stack.labels or [{}] * len(parts), strict=True):
        own = [x for x in np.unique(part).tolist() if _is_region(x, table, stack.name)]
        regions.append(
            np.where(np.isin(part, own), len(labels) + 1 + np.searchsorted(own, part), 0)
        )
        labels += own
        names += [f"{side}{table.get(label) or label}" for label in own]
    counts = Counter(names)  # Tables and groups know a region by its name alone.
    names = [f"{x} ({n})" if counts[x] > 1 else x for x, n in zip(names, labels, strict=True)]
    return Atlas(np.concatenate(regions), np.array(labels, dtype=int), names)


def _by_file(stack: Stack, values: Array) -> list[tuple[str, Array]]:
    grid = stack.grid
    if not (isinstance(grid, DenseGrid) and grid.kind == "GIFTI" and len(grid.structures) == 2):
        return [("", values)]
    return [(side, x) for side, (_, x) in zip(["left ", "right "], grid.split(values), strict=True)]


def _is_region(label: int, table: dict[int, str], source: str) -> bool:
    name = table.get(label, "")
    if not name:  # FreeSurfer's -1, which no table lists, marks a vertex without a label.
        return label > 0 if table else label != 0
    if label == 0 and not NO_REGION.search(name):
        warn(f"{source}: zero is no region, so {name!r} is left out.")
    return label != 0 and not NO_REGION.search(name)
