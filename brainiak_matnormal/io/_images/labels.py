"""The regions of a label image, with their names and without the medial wall."""

import os
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ..._core.typing import Array
from ..._core.warn import warn
from .._tables.cells import is_missing
from .._tables.layout import table_with_column
from .._tables.table import Table, key
from .._tables.text import read_lines
from .files import first_map
from .formats.dense import DenseGrid
from .formats.sides import NO_REGION, UNLABELLED
from .formats.stack import ImageSeries
from .names import best_match, inherited_folders

#: BIDS's column for a region's name, and that of XCP-D's atlases.
_NAME_COLUMNS = ("name", "label")


@dataclass(frozen=True)
class Atlas:
    """Each region's label and name, and at each place its region counted from one, or zero."""

    regions: Array
    labels: Array
    names: list[str]


def read_atlas(stack: ImageSeries) -> Atlas:
    """Two hemispheres' files often use the same labels, and still mean regions of their own."""
    values = first_map(stack)
    if not np.allclose(values, np.round(values), rtol=0, atol=1e-3):
        advice = "resample it by nearest neighbour"
        raise ValueError(f"{stack.name} must hold whole-number labels; {advice}.")
    parts = _by_file(stack, np.round(values).astype(int))
    tables = stack.labels
    tables = tables or [_names_beside(stack.path, round(values.max()))] * len(parts)
    regions = []
    labels = list[int]()
    names = list[str]()
    for (side, part), table in zip(parts, tables, strict=True):
        own = [x for x in np.unique(part).tolist() if _is_region(x, table, stack.name)]
        regions.append(
            np.where(np.isin(part, own), len(labels) + 1 + np.searchsorted(own, part), 0)
        )
        labels += own
        names += [f"{side}{table.get(label) or label}" for label in own]
    counts = Counter(names)  # Tables and groups know a region by its name alone.
    names = [f"{x} ({n})" if counts[x] > 1 else x for x, n in zip(names, labels, strict=True)]
    return Atlas(np.concatenate(regions), np.array(labels, dtype=int), names)


def _names_beside(path: str, highest: int) -> dict[int, str]:
    """Read BIDS's table of names: one with the image's own stem, or an inherited ``dseg.tsv``."""
    stem = (image := Path(os.path.abspath(path))).name.partition(".")[0]
    found = [image.with_name(f"{stem}.tsv")] if path else []
    if not (is_dseg := f"_{stem}".endswith("_dseg")):
        found = [x for x in found if x.is_file() and _has_names(x)]
    for folder in inherited_folders(image) * is_dseg:
        found += filter(None, [best_match(folder.glob("[!.]*dseg.tsv"), image.name)])
        found += folder.glob("dseg.tsv")
    if not (source := next(filter(os.path.lexists, found), None)):
        return {}
    if (table := _lookup_table(source)) is None:
        raise ValueError(f"{source} needs a header with the columns index and name.")
    indices = table.numbers([table.find("index")])
    names = table.texts(table.find(next(filter(table.has, _NAME_COLUMNS), "name")))
    table.refuse_missing(indices, ["index"])
    if (is_repeat := pd.Series(indices[:, 0]).duplicated().to_numpy()).any():
        raise table.error(int(is_repeat.argmax()), "this index was named before.")
    named = {int(i): "" if is_missing(x) else x for i, x in zip(indices[:, 0], names, strict=True)}
    # Tables that were made from FSL's atlases count regions from zero, and their images from one.
    if highest > 1 and sorted(named) == list(range(highest)) and not NO_REGION.search(named[0]):
        warn(f"{source} counts regions from 0, and {path} from 1: {named[0]!r} is taken as 1.")
        return {index + 1: name for index, name in named.items()}
    return named


def _lookup_table(path: Path) -> Table | None:
    return table_with_column(read_lines(path), lambda name: key(name) == "index")


def _has_names(path: Path) -> bool:
    return (table := _lookup_table(path)) is not None and any(map(table.has, _NAME_COLUMNS))


def _by_file(stack: ImageSeries, values: Array) -> list[tuple[str, Array]]:
    grid = stack.grid
    if not (isinstance(grid, DenseGrid) and grid.kind == "GIFTI" and len(grid.structures) == 2):
        return [("", values)]
    return [(side, x) for side, (_, x) in zip(["left ", "right "], grid.split(values), strict=True)]


def _is_region(label: int, table: dict[int, str], source: str) -> bool:
    name = table.get(label, "")
    if not name:  # FreeSurfer's -1, which no table lists, marks a vertex without a label.
        return label > 0 if table else label != 0
    is_region = not NO_REGION.search(name)
    if is_region and label == 0 and UNLABELLED not in table:
        warn(f"{source}: zero is no region, so {name!r} is left out.")
        return False
    return is_region
