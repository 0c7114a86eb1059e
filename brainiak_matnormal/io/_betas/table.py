"""The condition and run of each beta, from the user's table or from the GLM tool's files."""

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

#: Accepted column names. ``labels`` and ``folds`` are bidspm's, and ``chunks`` is PyMVPA's.
_CONDITIONS = ("condition", "trial_type", "labels")
_RUNS = ("run", "session", "chunks", "partition", "folds")


@dataclass(frozen=True)
class Described:
    """A table, and for each of its rows the pattern. A row without a condition is left out."""

    table: Table
    betas: list[Beta]


def describe(glms: list[Glm], source: Any, columns: Sequence[str]) -> Described:
    """Give each beta its condition and run, from the table `source` or else from the GLMs' files.

    `columns` are the table's columns that name the conditions. If there are none, the usual column
    names are looked for.
    """
    table = None if source is None else _open(source)
    if table is None or not any(map(table.has, _RUNS)):
        return _describe_from_files(glms, table, columns)
    if table.has("folds") and table.has("labels"):
        table = _with_plain_labels(table)
    if table.has("onset") and all(glm.is_chronological for glm in glms):
        table = _sorted_by_onset(table)
    conditions = condition_names(table, columns or [_first_of(table, _CONDITIONS)])
    runs = _runs(table)
    names = file_names.map_names(glms)
    map_indices = match_rows(table, glms, names, conditions, runs)
    run_labels = _with_session_prefix(runs, [names[index] for index in map_indices], table)
    betas = [
        Beta(condition, run, first=index)
        for condition, run, index in zip(conditions, run_labels, map_indices, strict=True)
    ]
    return Described(table, betas)


def _open(source: Any) -> Table:
    """Open the user's table, which needs a column of runs or a column of conditions."""
    if not is_path(source):
        return Table.from_memory(source, "The table")
    lines = read_lines(source)
    for known in (_RUNS, _CONDITIONS):
        table = table_with_column(lines, partial(_is_among, known))
        if table is not None:
            return table
    cells = [split_cells(line.text, "\t") for line in lines if not line.is_empty]
    has_one_column = {len(trimmed(row)) for row in cells} == {1}
    if has_one_column and _is_among(_CONDITIONS, cells[0][0]):
        header = cells[0][0]
        conditions = [row[0] for row in cells[1:]]
        return Table.from_memory({header: conditions}, str(source))
    raise ValueError(f"{source} needs a header with the columns condition and run.")


def _is_among(known: Sequence[str], name: str) -> bool:
    return key(name) in map(key, known)


def _first_of(table: Table, names: Sequence[str]) -> str:
    """Return the first of `names` that is a column of the table, or else the first name."""
    return next(filter(table.has, names), names[0])


def _describe_from_files(
    glms: list[Glm], condition_table: Table | None, columns: Sequence[str]
) -> Described:
    """Take conditions and runs from the GLMs' files.

    `condition_table` has no runs. It has a row for each condition, whose columns are added.
    """
    betas = _betas_from_files(glms, condition_table)
    frame = pd.DataFrame(
        {"condition": [beta.condition for beta in betas], "run": [beta.run for beta in betas]}
    )
    if condition_table is not None:
        frame = _with_columns_of(condition_table, frame, is_by_number=glms[0].is_chronological)
    table = Table.from_memory(frame, "The images' own description")
    conditions = condition_names(table, columns or ["condition"])
    renamed = [replace(beta, condition=name) for beta, name in zip(betas, conditions, strict=True)]
    return Described(table, renamed)


def _betas_from_files(glms: list[Glm], condition_table: Table | None) -> list[Beta]:
    """Return the betas of all GLMs, as their files or their names describe them.

    Each GLM numbers its runs separately, so a run's label is prefixed with part of the GLM's path.
    """
    for glm in glms:
        if glm.problem:
            raise ValueError(glm.problem)
    if not any(glm.betas for glm in glms):
        if betas := file_names.betas_by_name(file_names.map_names(glms)):
            return betas
        if condition_table is not None:
            condition_table.find("run")  # Raises the error that this column is missing.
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
            f"{glms[0].path} does not say which run each beta is from. Give a separate file or "
            "folder for each run, or a table with each beta's condition and run."
        )
    return betas


def _distinct_labels(glms: list[Glm]) -> list[str]:
    """Return the part of each GLM's path that distinguishes it from the others."""
    paths = [Path(os.path.abspath(glm.path)).parts for glm in glms]
    if len(set(paths)) < len(paths):
        raise ValueError("The same betas were given twice. Give each folder or file once.")
    common = set.intersection(*map(set, paths))
    labels = ["/".join(name for name in path if name not in common) for path in paths]
    are_distinct = len(glms) == 1 or (all(labels) and len(set(labels)) == len(labels))
    return labels if are_distinct else [glm.path for glm in glms]


def _with_columns_of(
    condition_table: Table, frame: pd.DataFrame, is_by_number: bool
) -> pd.DataFrame:
    """Add to each beta in `frame` the columns of its condition's row in `condition_table`.

    GLMsingle only numbers its conditions, so with `is_by_number` the table's rows are taken to be
    the design's columns, in order.
    """
    names = condition_names(condition_table, [_first_of(condition_table, _CONDITIONS)])
    n_rows = len(condition_table)
    keys = [str(row + 1) for row in range(n_rows)] if is_by_number else names
    has_duplicates = len(set(keys)) < len(keys)
    if has_duplicates or (is_by_number and n_rows != frame["condition"].astype(int).max()):
        raise condition_table.header_error(
            "the table needs either one row for each condition, or a column 'run' and one row for "
            "each map."
        )
    missing = sorted(set(frame["condition"]) - set(keys))
    if missing:
        raise condition_table.header_error(
            f"no row has the conditions {missing}, which are among the betas."
        )
    columns = {
        name: condition_table.raw_texts(column)
        for column, name in enumerate(condition_table.names)
        if name and key(name) != "condition"
    }
    by_condition = pd.DataFrame(columns | {"condition": names}, index=keys)
    rows = by_condition.loc[frame["condition"]]
    return rows.reset_index(drop=True).assign(run=frame["run"])


def _with_plain_labels(table: Table) -> Table:
    """Turn the SPM regressor names in bidspm's table, such as ``face*bf(1)``, into conditions."""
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


def _sorted_by_onset(table: Table) -> Table:
    """Sort the trials by onset within each run. The runs keep their order."""
    onsets = table.numbers([table.find("onset")])
    table.refuse_missing(onsets, ["onset"])
    run_indices, _ = pd.factorize(_runs(table))
    return table.take_rows(np.lexsort((onsets[:, 0], run_indices)))


def _runs(table: Table) -> Array:
    """Return each row's run label, prefixed with its session if the table has both columns."""
    runs = _column_labels(table, _first_of(table, _RUNS))
    if table.has("session") and table.has("run"):  # Runs are often counted within each session.
        return np.where(runs == "", "", _column_labels(table, "session") + "_" + runs)
    return runs


def _column_labels(table: Table, column: str) -> Array:
    """Return a column of run or session labels, with an empty string for a missing one."""
    texts = table.texts(table.find(column))
    codes = plain_codes(texts)
    return _with_one_spelling(["" if is_missing(text) else codes.get(text, text) for text in texts])


def _with_one_spelling(labels: list[str]) -> Array:
    """Replace each label by its first spelling, so that 1 and 01 are the same run.

    Otherwise one run would count as two with independent noise.
    """
    first_spellings: dict[str, str] = {}
    unified = []
    for label in labels:
        normalised = plain(unicodedata.normalize("NFKC", label)).casefold()
        unified.append(first_spellings.setdefault(normalised, label))
    return np.array(unified, object)


def _with_session_prefix(runs: Array, names: list[file_names.MapName], table: Table) -> list[str]:
    """Prefix each run with its session, if only the images' names state the sessions.

    Otherwise run 1 of two sessions would count as one run.
    """
    sessions = {name.session for name in names}
    runs_match_names = all(plain(run) == name.run for run, name in zip(runs, names, strict=True))
    if len(sessions) > 1 and runs_match_names and not table.has("session"):
        return [f"{name.session}_{run}" for name, run in zip(names, runs, strict=True)]
    return list(runs)
