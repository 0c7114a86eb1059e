"""Which map each row of the user's table describes."""

import re
from collections import Counter, defaultdict
from operator import add
from pathlib import Path

import numpy as np

from ..._core.typing import Array
from ..._core.warn import warn
from .._images.names import natural_order
from .._tables.table import Table, key
from . import names as file_names
from .model import Glm, with_offsets

_FILES = ("file", "filename", "image", "path")


def match_rows(
    table: Table,
    glms: list[Glm],
    names: list[file_names.MapName],
    conditions: list[str],
    runs: Array,
) -> list[int]:
    """Return each row's map: by its file or its order, and in agreement with the maps' names."""
    by_file = _by_file_column(table, glms)
    places = by_file or _by_order(table, glms)
    names = [names[place] for place in places]
    stated_conditions = file_names.stated_conditions(names, conditions)
    if _name_another_column(table, names, conditions, stated_conditions):
        stated_conditions = [""] * len(names)
    has_sessions = table.has("session") and table.has("run")
    stated_runs = file_names.stated_runs(names, list(runs), has_sessions)
    rows = list(zip(conditions, runs, strict=True))
    if not any(stated_runs):
        stated_runs = file_names.numbered_runs(names, stated_conditions, rows)
    of_rows, of_maps = file_names.shared_entities(table, names)
    if any(of_rows):  # Such as the trial, which then counts as a part of the run.
        run_parts = runs if any(stated_runs) else stated_runs
        rows = list(zip(conditions, map(add, run_parts, of_rows), strict=True))
        stated_runs = list(map(add, stated_runs, of_maps))
    maps = list(zip(stated_conditions, stated_runs, strict=True))
    if by_file:
        for row, name in enumerate(names):
            if not file_names.agrees(rows[row], maps[row]):
                raise file_names.contradiction(table, row, rows[row], name)
        return places
    order = file_names.matched(table, rows, maps, names)
    _warn_if_in_doubt(glms, names, maps, was_reordered=order != sorted(order))
    return [places[index] for index in order]


def _warn_if_in_doubt(
    glms: list[Glm],
    names: list[file_names.MapName],
    maps: list[tuple[str, str]],
    was_reordered: bool,
) -> None:
    """Files whose names state the same are taken in the order given, which may not be meant."""
    files = {(stated, name.shown) for stated, name in zip(maps, names, strict=True)}
    if len({stated for stated, _ in files}) == len(files):
        return
    paths = [stack.path for glm in glms for stack in glm.stacks]
    advice = "To be sure, add a column 'file' with each row's image."
    if paths == sorted(paths) != sorted(paths, key=natural_order):
        warn(
            "The images are sorted as text, with 10 before 2, and the table's rows are taken to "
            f"be in that order too. {advice}"
        )
    elif was_reordered:
        warn(
            "The table's rows were matched to the images' names. Images whose names state the same "
            f"condition and run go to their rows in the order in which they were given. {advice}"
        )


def _name_another_column(
    table: Table, names: list[file_names.MapName], conditions: list[str], stated: list[str]
) -> bool:
    """Whether the words in the names are another column's, as a cue's side beside a response's."""
    if all(word in ("", condition) for word, condition in zip(stated, conditions, strict=True)):
        return False
    columns = (table.raw_texts(column) for column in range(len(table.names)))
    return any(list(map(key, texts)) == list(map(key, stated)) for texts in columns)


def _by_order(table: Table, glms: list[Glm]) -> list[int]:
    """A table may skip the statistics and baselines of AFNI's buckets."""
    n_maps = sum(glm.n_maps for glm in glms)
    if len(table) == n_maps:
        return list(range(n_maps))
    coefficients = [
        x + offset for glm, offset in with_offsets(glms) for x in glm.coefficients or []
    ]
    if coefficients and len(table) == len(coefficients):
        return coefficients
    of_which = f", of which {len(coefficients)} are coefficients of stimuli" if coefficients else ""
    raise ValueError(
        f"{table.source} has {len(table)} rows, but there are {n_maps} maps{of_which}."
    )


def _by_file_column(table: Table, glms: list[Glm]) -> list[int]:
    """Give each file's maps to its rows, in order. Return none if no column names the files."""
    stacks = [stack for glm in glms for stack in glm.stacks]
    column = next(filter(table.has, _FILES), _FILES[0])
    if not (table.has(column) and all(stack.path for stack in stacks)):
        return []
    files_by_ending = defaultdict(list)
    for index, stack in enumerate(stacks):
        parts = _parts(Path(stack.path).absolute())
        for start in range(len(parts)):
            files_by_ending[parts[start:]].append(index)
    files = [files_by_ending.get(_parts(Path(x)), []) for x in table.texts(table.find(column))]
    starts = np.cumsum([0, *(stack.length for stack in stacks)])
    # An image may also be what the subject saw, and a file one that went into a stack.
    if not any(files) and (column == "image" or starts[-1] != len(stacks)):
        return []
    n_rows = Counter(found[0] for found in files if len(found) == 1)
    n_taken: Counter[int] = Counter()
    places = []
    for row, found in enumerate(files):
        if len(found) > 1:
            raise table.error(row, f"{len(found)} images have its file's name. Add its folder.")
        if not found or n_rows[found[0]] != stacks[found[0]].length:
            raise table.error(row, "its file must be one of the images, with a row for each map.")
        places.append(int(starts[found[0]]) + n_taken[found[0]])
        n_taken[found[0]] += 1
    return places


def _parts(path: Path) -> tuple[str, ...]:
    """A file is named with or without its suffix, and by either hemisphere."""
    name = re.sub(r"_?hemi-[LR]|(\.(nii|img|hdr|gz|gii|func|dscalar))+$", "", path.name)
    return (*path.parent.parts, name)
