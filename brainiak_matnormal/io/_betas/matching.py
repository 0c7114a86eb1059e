"""Match each row of the user's table to the beta map that it describes."""

import re
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

from ..._core.typing import Array
from ..._core.warn import warn
from .._images.names import natural_order
from .._tables.table import Table, key
from . import names as file_names
from .model import Glm, with_offsets

_FILE_COLUMNS = ("file", "filename", "image", "path")


def match_rows(
    table: Table,
    glms: list[Glm],
    names: list[file_names.MapName],
    conditions: list[str],
    runs: Array,
) -> list[int]:
    """Return the index of each row's map.

    Rows are matched by the table's file column if it has one, and otherwise by position. The
    conditions and runs in the maps' names must agree with the table. Without a file column, they
    are also used to match rows that are in another order than the maps.
    """
    by_file = _by_file_column(table, glms)
    map_indices = by_file or _by_order(table, glms)
    names = [names[index] for index in map_indices]
    row_labels, map_labels = _comparable_labels(table, names, conditions, runs)
    if by_file:
        for row, name in enumerate(names):
            if not file_names.agrees(row_labels[row], map_labels[row]):
                raise file_names.contradiction(table, row, row_labels[row], name)
        return map_indices
    order = file_names.match_by_labels(table, row_labels, map_labels, names)
    _warn_if_order_is_uncertain(glms, names, map_labels, was_reordered=order != sorted(order))
    return [map_indices[index] for index in order]


def _comparable_labels(
    table: Table, names: list[file_names.MapName], conditions: list[str], runs: Array
) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
    """Return the condition and run of each row, and those that each map's name states."""
    map_conditions = file_names.stated_conditions(names, conditions)
    if _names_match_another_column(table, conditions, map_conditions):
        map_conditions = [""] * len(names)
    has_sessions = table.has("session") and table.has("run")
    map_runs = file_names.stated_runs(names, list(runs), has_sessions)
    row_labels = list(zip(conditions, runs, strict=True))
    if not any(map_runs):
        map_runs = file_names.numbered_runs(names, map_conditions, row_labels)
    # A further entity that both state, such as the trial, is compared as part of the run.
    row_suffixes, map_suffixes = file_names.shared_entities(table, names)
    if any(row_suffixes):
        compared_runs = list(runs) if any(map_runs) else [""] * len(names)
        row_runs = [run + suffix for run, suffix in zip(compared_runs, row_suffixes, strict=True)]
        row_labels = list(zip(conditions, row_runs, strict=True))
        map_runs = [run + suffix for run, suffix in zip(map_runs, map_suffixes, strict=True)]
    return row_labels, list(zip(map_conditions, map_runs, strict=True))


def _warn_if_order_is_uncertain(
    glms: list[Glm],
    names: list[file_names.MapName],
    map_labels: list[tuple[str, str]],
    was_reordered: bool,
) -> None:
    """Warn if files that their names do not tell apart may have been matched in the wrong order."""
    files = {(label, name.shown) for label, name in zip(map_labels, names, strict=True)}
    distinct_labels = {label for label, _ in files}
    if len(distinct_labels) == len(files):
        return
    paths = [stack.path for glm in glms for stack in glm.stacks]
    advice = "To be sure, add a column 'file' with each row's image."
    if paths == sorted(paths) and paths != sorted(paths, key=natural_order):
        warn(
            "The images are sorted as text, with 10 before 2, and the table's rows are taken to "
            f"be in that order too. {advice}"
        )
    elif was_reordered:
        warn(
            "The table's rows were matched to the images' names. Images whose names state the same "
            f"condition and run go to their rows in the order in which they were given. {advice}"
        )


def _names_match_another_column(table: Table, conditions: list[str], stated: list[str]) -> bool:
    """Whether the words `stated` in the names come from another column than the conditions.

    For example, "left" may be the cue's side in a file name, but the response's in the conditions.
    """
    if all(word in ("", condition) for word, condition in zip(stated, conditions, strict=True)):
        return False
    stated_keys = [key(word) for word in stated]
    columns = (table.raw_texts(column) for column in range(len(table.names)))
    return any([key(text) for text in texts] == stated_keys for texts in columns)


def _by_order(table: Table, glms: list[Glm]) -> list[int]:
    """Match rows to maps by position. A table may skip the statistics and baselines of AFNI."""
    n_maps = sum(glm.n_maps for glm in glms)
    if len(table) == n_maps:
        return list(range(n_maps))
    coefficients = [
        offset + index for glm, offset in with_offsets(glms) for index in glm.coefficients or []
    ]
    if coefficients and len(table) == len(coefficients):
        return coefficients
    of_which = f", of which {len(coefficients)} are coefficients of stimuli" if coefficients else ""
    raise ValueError(
        f"{table.source} has {len(table)} rows, but there are {n_maps} maps{of_which}. The table "
        "needs one row for each."
    )


def _by_file_column(table: Table, glms: list[Glm]) -> list[int]:
    """Match the rows that name a file to that file's maps, in order.

    Returns an empty list if no column names the files.
    """
    stacks = [stack for glm in glms for stack in glm.stacks]
    column = next(filter(table.has, _FILE_COLUMNS), _FILE_COLUMNS[0])
    if not (table.has(column) and all(stack.path for stack in stacks)):
        return []
    files_by_ending = defaultdict(list)
    for index, stack in enumerate(stacks):
        components = _path_components(Path(stack.path).absolute())
        for start in range(len(components)):
            files_by_ending[components[start:]].append(index)
    candidates_of_row = [
        files_by_ending.get(_path_components(Path(text)), [])
        for text in table.texts(table.find(column))
    ]
    first_maps = np.cumsum([0, *(stack.length for stack in stacks)])
    # A column that matches no file may mean something else: "image" may be the stimulus that was
    # shown, and "file" may be one of the 3-D files that were merged into a 4-D image.
    has_4d_images = first_maps[-1] != len(stacks)
    if not any(candidates_of_row) and (column == "image" or has_4d_images):
        return []
    n_rows = Counter(candidates[0] for candidates in candidates_of_row if len(candidates) == 1)
    n_taken: Counter[int] = Counter()
    map_indices = []
    for row, candidates in enumerate(candidates_of_row):
        if len(candidates) > 1:
            raise table.error(
                row,
                f"{len(candidates)} images have the file name in this row. Add the folder to the "
                "name, to say which is meant.",
            )
        if not candidates or n_rows[candidates[0]] != stacks[candidates[0]].length:
            raise table.error(
                row,
                "its file must be one of the images that were given, and the table must have one "
                "row for each map in that file.",
            )
        file = candidates[0]
        map_indices.append(int(first_maps[file]) + n_taken[file])
        n_taken[file] += 1
    return map_indices


def _path_components(path: Path) -> tuple[str, ...]:
    """Split a path, dropping the extension and the hemisphere, which a table need not state."""
    name = re.sub(r"_?hemi-[LR]|(\.(nii|img|hdr|gz|gii|func|dscalar))+$", "", path.name)
    return (*path.parent.parts, name)
