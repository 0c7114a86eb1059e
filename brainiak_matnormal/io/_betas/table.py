"""A row for each pattern, from the user's table or from the tool's own files."""

import os
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._core.typing import Array
from ..._core.warn import warn
from .._design.events import condition_names, plain_codes
from .._tables.cells import is_missing, split_cells, trimmed
from .._tables.labelled import plain
from .._tables.layout import table_with_column
from .._tables.table import Table, key
from .._tables.text import is_path, read_lines
from . import names as file_names
from .matching import match_rows
from .model import Beta, Glm, with_offsets
from .spm import MOST_WITH_DERIVATIVES, response_of

#: ``labels`` and ``folds`` are bidspm's, and ``chunks`` is PyMVPA's.
_CONDITIONS = ("condition", "trial_type", "labels")
_RUNS = ("run", "session", "chunks", "partition", "folds")


@dataclass(frozen=True)
class Described:
    """A table, and for each of its rows the pattern. A row without a condition is left out."""

    table: Table
    betas: list[Beta]


def describe(glms: list[Glm], source: Any, columns: Sequence[str]) -> Described:
    """`columns` name the conditions; if there are none, the usual names are looked for."""
    table = None if source is None else _open(source)
    if table is None or not any(map(table.has, _RUNS)):
        return _by_the_tool(glms, table, columns)
    if table.has("folds") and table.has("labels"):
        table = _with_plain_labels(table)
    if table.has("onset") and all(glm.is_chronological for glm in glms):
        table = _in_order_of_time(table)
    conditions = condition_names(table, columns or [_first_of(table, _CONDITIONS)])
    runs = _runs(table)
    names = file_names.map_names(glms)
    places = match_rows(table, glms, names, conditions, runs)
    labels = _with_sessions_apart(runs, [names[place] for place in places], table)
    return Described(table, list(map(Beta, conditions, labels, places)))


def _open(source: Any) -> Table:
    if not is_path(source):
        return Table.from_memory(source, "The table")
    lines = read_lines(source)
    for known in (_RUNS, _CONDITIONS):
        if (table := table_with_column(lines, partial(_is_among, known))) is not None:
            return table
    cells = [split_cells(line.text, "\t") for line in lines if not line.is_empty]
    if (
        cells
        and _is_among(_CONDITIONS, cells[0][0])
        and {len(trimmed(row)) for row in cells} == {1}
    ):
        return Table.from_memory({cells[0][0]: [row[0] for row in cells[1:]]}, str(source))
    raise ValueError(f"{source} needs a header with the columns condition and run.")


def _is_among(known: Sequence[str], name: str) -> bool:
    return key(name) in map(key, known)


def _first_of(table: Table, names: Sequence[str]) -> str:
    return next(filter(table.has, names), names[0])


def _by_the_tool(glms: list[Glm], about: Table | None, columns: Sequence[str]) -> Described:
    """`about` has no runs. It has a row for each condition, with further columns."""
    betas = _betas_of_tool(glms, about)
    frame = pd.DataFrame({"condition": [x.condition for x in betas], "run": [x.run for x in betas]})
    if about is not None:
        frame = _with_columns_of(about, frame, is_by_number=glms[0].is_chronological)
    table = Table.from_memory(frame, "The images' own description")
    conditions = condition_names(table, columns or ["condition"])
    return Described(
        table, [replace(x, condition=y) for x, y in zip(betas, conditions, strict=True)]
    )


def _betas_of_tool(glms: list[Glm], about: Table | None) -> list[Beta]:
    """Each GLM counts its own runs, so the runs of several are told apart by their paths."""
    if problem := next((glm.problem for glm in glms if glm.problem), ""):
        raise ValueError(problem)
    if not any(glm.betas for glm in glms):
        if betas := file_names.betas_by_name(file_names.map_names(glms)):
            return betas
        if about is not None:
            about.find("run")
        raise ValueError(
            "The images need a table of their conditions and runs, as their names are not of the "
            "form run-1_contrast-face."
        )
    for note in dict.fromkeys(note for glm in glms for note in glm.notes):
        warn(note)
    betas = []
    for (glm, offset), label in zip(with_offsets(glms), _distinct_labels(glms), strict=True):
        for beta in glm.betas:
            run = "_".join(filter(None, [label, beta.run]))
            betas.append(replace(beta, run=run, first=offset + beta.first))
    if not all(beta.run for beta in betas):
        raise ValueError(
            f"{glms[0].path} does not say which run each beta is from. Give one for each run, or a "
            "table with each beta's condition and run."
        )
    return betas


def _distinct_labels(glms: list[Glm]) -> list[str]:
    """Return the part of each path that sets it apart."""
    paths = [Path(os.path.abspath(glm.path)).parts for glm in glms]
    if len(set(paths)) < len(paths):
        raise ValueError("The same betas were given twice. Give each folder or file once.")
    common = set.intersection(*map(set, paths))
    labels = ["/".join(part for part in parts if part not in common) for parts in paths]
    is_clear = len(glms) == 1 or (all(labels) and len(set(labels)) == len(labels))
    return labels if is_clear else [glm.path for glm in glms]


def _with_columns_of(about: Table, frame: pd.DataFrame, is_by_number: bool) -> pd.DataFrame:
    """GLMsingle numbers its conditions, so there the rows are the design's columns, in order."""
    names = condition_names(about, [_first_of(about, _CONDITIONS)])
    keys = [str(row + 1) for row in range(len(about))] if is_by_number else names
    if len(set(keys)) < len(keys) or (
        is_by_number and len(about) != frame["condition"].astype(int).max()
    ):
        raise about.header_error(
            "a table needs a row for each condition or, with a column run, for each map."
        )
    if lacking := sorted(set(frame["condition"]) - set(keys)):
        raise about.header_error(f"no row has the conditions {lacking}.")
    columns = {name: about.raw_texts(i) for i, name in enumerate(about.names) if name}
    others = {name: texts for name, texts in columns.items() if key(name) != "condition"}
    rows = pd.DataFrame(others | {"condition": names}, keys).loc[frame["condition"]]
    return rows.reset_index(drop=True).assign(run=frame["run"])


def _with_plain_labels(table: Table) -> Table:
    """bidspm keeps SPM's names: ``face*bf(1)`` is the condition face."""
    cells = table.cells.astype(object)
    column = table.find("labels")
    for row, label in enumerate(table.texts(column)):
        if "*bf(" in label:
            condition, function = response_of(label)
            if function > MOST_WITH_DERIVATIVES:
                raise table.error(
                    row,
                    f"{label} belongs to a basis set, such as FIR, whose first function is not the "
                    "response. Give SPM's folder of betas as the images, without this table.",
                )
            cells[row, column] = condition if function == 1 else "n/a"
    return replace(table, cells=cells)


def _in_order_of_time(table: Table) -> Table:
    """A table may list a run's trials by condition. Its runs keep their order."""
    onsets = table.numbers([table.find("onset")])
    table.refuse_missing(onsets, ["onset"])
    return table.take_rows(np.lexsort((onsets[:, 0], pd.factorize(_runs(table))[0])))


def _runs(table: Table) -> Array:
    def labels(column: str) -> Array:
        codes = plain_codes(texts := table.texts(table.find(column)))
        return _spelled_alike(["" if is_missing(x) else codes.get(x, x) for x in texts])

    runs = labels(_first_of(table, _RUNS))
    if table.has("session") and table.has("run"):  # Runs are often counted within each session.
        return np.where(runs == "", "", labels("session") + "_" + runs)
    return runs


def _spelled_alike(labels: list[str]) -> Array:
    """One run under two spellings, such as 1 and 01, would count as two with independent noise."""
    firsts: dict[str, str] = {}
    keys = (plain(unicodedata.normalize("NFKC", label)).casefold() for label in labels)
    return np.array(list(map(firsts.setdefault, keys, labels)), object)


def _with_sessions_apart(runs: Array, names: list[file_names.MapName], table: Table) -> list[str]:
    """Run 1 of two sessions is two runs, also if only the images' names state the session."""
    sessions = {name.session for name in names}
    is_run_of_name = all(plain(run) == name.run for run, name in zip(runs, names, strict=True))
    if len(sessions) > 1 and is_run_of_name and not table.has("session"):
        return [f"{name.session}_{run}" for name, run in zip(names, runs, strict=True)]
    return list(runs)
