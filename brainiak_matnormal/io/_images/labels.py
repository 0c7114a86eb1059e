"""Read the regions of an atlas, with their names and without the medial wall."""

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
    """The regions of a label image.

    Attributes
    ----------
    regions : ndarray of the grid's shape
        The region of each voxel, counted from one; zero where there is none.
    labels : ndarray of shape (n_regions,)
        Each region's number in the image.
    names : list of str
        Each region's name, which is unique.
    """

    regions: Array
    labels: Array
    names: list[str]


def read_atlas(stack: ImageSeries) -> Atlas:
    """Read a label image. A label that both hemispheres' files use gives a region in each."""
    values = first_map(stack)
    if not np.allclose(values, np.round(values), rtol=0, atol=1e-3):
        advice = "If you resampled it, do so by nearest neighbour."
        raise ValueError(f"{stack.name} must hold whole-number labels. {advice}")
    values_by_file = _by_file(stack, np.round(values).astype(int))
    name_tables = stack.labels
    if not name_tables:
        name_tables = [_names_beside(stack.path, round(values.max()))] * len(values_by_file)

    regions = []
    labels: list[int] = []
    names: list[str] = []
    for (prefix, file_values), table in zip(values_by_file, name_tables, strict=True):
        present = np.unique(file_values).tolist()
        file_labels = [label for label in present if _is_region(label, table, stack.name)]
        region_numbers = len(labels) + 1 + np.searchsorted(file_labels, file_values)
        regions.append(np.where(np.isin(file_values, file_labels), region_numbers, 0))
        labels += file_labels
        names += [f"{prefix}{table.get(label) or label}" for label in file_labels]

    # Names must be unique, because result tables and group analyses identify regions by name.
    counts = Counter(names)
    names = [
        f"{name} ({label})" if counts[name] > 1 else name
        for name, label in zip(names, labels, strict=True)
    ]
    return Atlas(regions=np.concatenate(regions), labels=np.array(labels, dtype=int), names=names)


def _names_beside(path: str, highest_label: int) -> dict[int, str]:
    """Read the regions' names from the BIDS lookup table of an atlas, if it has one."""
    source = _find_lookup_table(path)
    if source is None:
        return {}
    table = _lookup_table(source)
    if table is None:
        raise ValueError(f"{source} needs a header with the columns index and name.")
    indices = table.numbers([table.find("index")])
    name_column = next(filter(table.has, _NAME_COLUMNS), "name")
    texts = table.texts(table.find(name_column))
    table.refuse_missing(indices, ["index"])
    is_repeat = pd.Series(indices[:, 0]).duplicated().to_numpy()
    if is_repeat.any():
        raise table.error(int(is_repeat.argmax()), "an earlier row has the same index.")
    names = {
        int(index): "" if is_missing(text) else text
        for index, text in zip(indices[:, 0], texts, strict=True)
    }
    # Tables that were made from FSL's atlases count regions from zero, and their images from one.
    counts_from_zero = highest_label > 1 and sorted(names) == list(range(highest_label))
    if counts_from_zero and not NO_REGION.search(names[0]):
        warn(
            f"{source} counts regions from 0, and {path} from 1. The table's indices are raised "
            f"by one, so {names[0]!r} is label 1."
        )
        return {index + 1: name for index, name in names.items()}
    return names


def _find_lookup_table(path: str) -> Path | None:
    """Return the TSV file with an image's stem or, for a ``dseg`` image, one that it inherits."""
    image = Path(os.path.abspath(path))
    stem = image.name.partition(".")[0]
    candidates = [image.with_name(f"{stem}.tsv")] if path else []
    if stem == "dseg" or stem.endswith("_dseg"):
        for folder in inherited_folders(image):
            if inherited := best_match(folder.glob("[!.]*dseg.tsv"), image.name):
                candidates.append(inherited)
            candidates += folder.glob("dseg.tsv")
    else:
        candidates = [table for table in candidates if table.is_file() and _has_names(table)]
    return next(filter(os.path.lexists, candidates), None)


def _lookup_table(path: Path) -> Table | None:
    return table_with_column(read_lines(path), lambda name: key(name) == "index")


def _has_names(path: Path) -> bool:
    table = _lookup_table(path)
    return table is not None and any(map(table.has, _NAME_COLUMNS))


def _by_file(stack: ImageSeries, values: Array) -> list[tuple[str, Array]]:
    """Split the values by their file of origin, each with a prefix for its regions' names."""
    grid = stack.grid
    if not (isinstance(grid, DenseGrid) and grid.kind == "GIFTI" and len(grid.structures) == 2):
        return [("", values)]
    (_, left), (_, right) = grid.split(values)
    return [("left ", left), ("right ", right)]


def _is_region(label: int, table: dict[int, str], source: str) -> bool:
    """Return whether a label is a region, rather than background or the medial wall."""
    name = table.get(label, "")
    if not name:  # FreeSurfer's -1, which no table lists, marks a vertex without a label.
        return label > 0 if table else label != 0
    is_region = not NO_REGION.search(name)
    if is_region and label == 0 and UNLABELLED not in table:
        warn(f"{source}: label 0 is taken as background, so the region {name!r} is left out.")
        return False
    return is_region
