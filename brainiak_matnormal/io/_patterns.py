"""One subject's beta images, with a table of their conditions and runs."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._core.memory import check_memory
from .._core.statistics.coverage import measured_voxels
from .._core.typing import Array
from .._core.warn import warn
from ._design.events import COLUMN, plain_codes
from ._design.selection import Selection
from ._design.trials import as_single_trials, condition_table
from ._images.files import open_maps, read_masked
from ._images.formats.stack import Stack
from ._images.formats.volumes import VolumeGrid
from ._images.masks import read_mask
from ._images.names import natural_order
from ._images.runs import listed
from ._images.spaces import Space
from ._masked import Masked
from ._tables.cells import is_missing
from ._tables.labelled import plain
from ._tables.layout import table_with_column
from ._tables.table import Table, key
from ._tables.text import is_path, read_lines

#: What SPM writes in the header of a condition's beta, for the canonical response.
_OF_SPM = re.compile(r"Sn\((\d+)\) (.+)\*bf\(1\)")

_CONDITIONS, _RUNS = ("condition", "trial_type"), ("run", "session", "chunks", "partition")
_FILES = "file", "filename", "image", "path"


@dataclass(frozen=True)
class Patterns(Masked):
    """What `load_patterns` read.

    Attributes
    ----------
    data : ndarray of shape (n_observations, n_voxels)
    condition, run : ndarray of shape (n_observations,)
        Text; but if all conditions are whole numbers, they are integers, so that 10 follows 9.
    mask_img, condition_table
        As in `Study`. The conditions are sorted, as `PatternRSA` has them.
    """

    data: Array
    condition: Array
    run: Array
    mask_img: Any
    condition_table: pd.DataFrame

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        """The arguments of `PatternRSA.fit`."""
        return self.data, self.condition, self.run


def load_patterns(
    images: Any,
    table: Any = None,
    mask: Any = None,
    *,
    condition_column: str | Sequence[str] | None = None,
    conditions: Sequence[str] | None = None,
    trials: Mapping[str, Any] | Sequence[str] | None = None,
    single_trials: bool = False,
) -> Patterns:
    """Read the patterns that a GLM estimated.

    Parameters
    ----------
    images : list of paths or images
        Volumes, CIFTI or GIFTI files, each with one map or several; or SPM's folder of betas.
    table : path or DataFrame, optional
        A row for each map, in their order, with the columns ``condition`` and ``run``. A column
        ``file`` names each row's image instead, whose rows are in the order of its maps. Maps
        whose condition is n/a are left out. SPM's
        betas need no table, as their headers say what they are.
    mask : path or image, optional
        As in `load_study`. By default it keeps the voxels that are finite and vary in every run.
    condition_column, conditions, trials, single_trials
        As in `load_study`; the maps that are not chosen are left out.

    Returns
    -------
    Patterns
    """
    stacks = open_maps([path for one in listed(images) for path in _betas_or(one)])
    described = _from_headers(stacks) if table is None else _open_table(table)
    columns = condition_column or _first_of(described, _CONDITIONS)
    rows = _rows(described, Selection.of(columns, conditions, trials, None))
    rows = rows.assign(place=_places(described, stacks)[rows.index])
    rows = as_single_trials([rows])[0] if single_trials else rows

    grid = stacks[0].grid
    space = (
        Space(grid, ~np.zeros(grid.shape, bool) & np.logical_not(grid.medial_wall))
        if mask is None
        else read_mask(mask, stacks)
    )
    check_memory(
        12.0 * space.mask.sum() * sum(x.length for x in stacks),
        "Reading the patterns",
        "give a mask",
    )
    data, names, runs = (
        read_masked(stacks, space.mask)[rows["place"]],
        *(rows[x].to_numpy(str) for x in ("trial_type", "run")),
    )
    if mask is None:  # What lies outside the brain in every map is not worth a warning.
        space, data = space.within(is_inside := np.nan_to_num(data).any(axis=0)), data[:, is_inside]
    labels = list(dict.fromkeys(runs))
    is_kept = measured_voxels(
        [data[runs == x] for x in labels], [f"run {x}" for x in labels], grid.units
    )
    attributes = condition_table([rows.drop(columns="run")], np.unique(names).tolist())
    if all(re.fullmatch(r"0|[1-9][0-9]{0,17}", name) for name in names):
        names, numbers = names.astype(int), attributes.index.astype(int)
        attributes = attributes.set_axis(numbers).sort_index()
    return Patterns(data[:, is_kept], names, runs, space.within(is_kept).mask_image(), attributes)


def _betas_or(source: Any) -> list[Any]:
    found = Path(source).expanduser().glob("beta_*") if is_path(source) else []
    return sorted(x for x in found if x.name.endswith((".nii", ".img", ".nii.gz"))) or [source]


def _open_table(source: Any) -> Table:
    if not is_path(source):
        return Table.from_memory(source, "The table")
    if (table := table_with_column(read_lines(source), lambda x: key(x) in _RUNS)) is None:
        raise ValueError(f"{source} needs a header with the columns condition and run.")
    return table


def _from_headers(stacks: list[Stack]) -> Table:
    """Motion, constants, derivatives and modulations are no conditions."""
    headers: Any = (
        x.grid.images[0].header if isinstance(x.grid, VolumeGrid) else {} for x in stacks
    )
    texts = [
        x["descrip"].item().decode(errors="replace") if "descrip" in x else "" for x in headers
    ]
    if not all("spm_spm:beta" in text for text in texts):
        raise ValueError("The images need a table of their conditions and runs.")
    if cut := next((x for x, text in zip(stacks, texts, strict=True) if len(text) >= 79), None):
        raise ValueError(f"The name in the header of {cut.name} is cut short: give a table.")
    found = (None if re.search(r"\^\d+\*bf", text) else _OF_SPM.search(text) for text in texts)
    rows = [match.groups() if match else ("", "") for match in found]
    return Table.from_memory(pd.DataFrame(rows, columns=["run", "condition"]), "SPM's headers")


def _first_of(table: Table, names: Sequence[str]) -> str:
    return next(filter(table.has, names), names[0])


def _rows(table: Table, selection: Selection) -> pd.DataFrame:
    """Return the chosen rows, by their number, with the columns that `as_events` gives."""

    def texts(column: str) -> list[str]:
        codes = plain_codes(given := table.texts(table.find(column)))
        return ["" if is_missing(text) else codes.get(text, text) for text in given]

    parts = zip(*map(texts, selection.columns), strict=True)
    names = np.array(["_".join(own) * all(own) for own in parts], object)
    for criterion in selection.criteria:
        criterion.warn_of_typing_errors([table])
    is_chosen = (names != "") & selection.is_wanted(names) & selection.meets_criteria(table)
    selection.check_found(set(names) - {""}, set(names[is_chosen]))
    runs = _spelled_alike(texts(_first_of(table, _RUNS)))
    if (is_lacking := is_chosen & (runs == "")).any():
        raise table.error(int(is_lacking.argmax()), "the run is missing.")
    if table.has("session") and table.has("run"):  # Runs are often counted within each session.
        runs = _spelled_alike(texts("session")) + "_" + runs
    if not is_chosen.any():
        raise ValueError(f"{table.source} gives no map a condition.")
    columns = {f"{COLUMN}{name}": table.raw_texts(i) for i, name in enumerate(table.names) if name}
    rows = pd.DataFrame(columns | {"trial_type": names, "run": runs, "onset": range(len(table))})
    return rows[is_chosen]


def _spelled_alike(labels: list[str]) -> Array:
    """One run under two spellings, such as 1 and 01, would count as two with independent noise."""
    firsts: dict[str, str] = {}
    keys = (plain(unicodedata.normalize("NFKC", label)).casefold() for label in labels)
    return np.array(list(map(firsts.setdefault, keys, labels)), object)


def _places(table: Table, stacks: list[Stack]) -> Array:
    """Return each row's map among all that the images hold."""
    count, paths = sum(stack.length for stack in stacks), [stack.path for stack in stacks]
    if table.has(column := _first_of(table, _FILES)) and all(paths):
        named = [_named(Path(x), list(map(Path, paths))) for x in table.texts(table.find(column))]
        # An image may also be what the subject saw, and a file one that went into a stack.
        if any(named) or (column != "image" and count == len(stacks)):
            return _in_their_files(table, named, [stack.length for stack in stacks])
    if len(table) != count:
        raise ValueError(f"{table.source} has {len(table)} rows, but there are {count} maps.")
    if paths == sorted(paths) != sorted(paths, key=natural_order):
        warn("The images are sorted as text, with 10 before 2, and the table must be so too.")
    return np.arange(count)


def _named(given: Path, paths: list[Path]) -> list[int]:
    """Match the end of a path, with or without its suffix, and by either hemisphere."""

    def ending(path: Path) -> tuple[str, ...]:
        name = re.sub(r"_?hemi-[LR]|(\.(nii|img|hdr|gz|gii|func|dscalar))+$", "", path.name)
        return (*path.parent.parts, name)[-len(given.parts) :]

    return [place for place, path in enumerate(paths) if ending(path.absolute()) == ending(given)]


def _in_their_files(table: Table, named: list[list[int]], lengths: list[int]) -> Array:
    """Give a file's maps to its rows, in order."""
    starts, places = np.cumsum([0, *lengths]), []
    for row, found in enumerate(named):
        if len(found) != 1 or named.count(found) != lengths[found[0]]:
            raise table.error(row, "its file must be one of the images, with a row for each map.")
        places.append(starts[found[0]] + named[:row].count(found))
    return np.array(places)
