"""Read a run's events from a BIDS events file, or from a data frame with the same columns."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._core.haemodynamics.hrf import TIMING_COLUMNS
from ..._core.labels import warn_of_similar_names
from ..._core.typing import Array
from ..._core.warn import warn
from .._tables.cells import is_missing, is_number, to_number
from .._tables.layout import table_with_column
from .._tables.table import Table, key
from .._tables.text import PathLike, is_path, read_lines
from .selection import Selection, amounts, as_texts

#: What stands for a missing name. "na" is not among them, as it may be a syllable.
NO_NAME = ("", "n/a", "N/A", "NA", "NaN", "nan", "#N/A", "<NA>")
_WHOLE = re.compile(r"(-?\d+)[.,]0+")
_FRACTION = re.compile(r"-?\d*[.,]0*[1-9]\d*")

#: The columns of events that users see.
EVENT_COLUMNS = [*TIMING_COLUMNS, "trial_type"]

# `as_events` adds the following columns for internal use.

#: The name of the nuisance regressor that models the event. It is empty for a condition's trial.
SET_ASIDE = "set aside"

#: Whether the event has a value in every column that names the conditions.
IS_NAMED = "is named"

#: The prefix of each parametric modulator's column.
MODULATOR = "modulator:"

#: The prefix of each column of the original table, which is kept as text.
COLUMN = "column:"


def read_events(
    path: PathLike, condition_column: str | Sequence[str] = "trial_type"
) -> pd.DataFrame:
    """Read one run's BIDS events.

    Events whose condition, onset, duration or modulation is n/a are left out, with a warning.
    There are two exceptions: if no event has a duration, all are taken as impulses; and if none of
    a condition's events has a modulation, their modulation is 1.

    Parameters
    ----------
    path : path
        A table with the columns onset and duration, in seconds, and optionally modulation.
    condition_column : str or list of str, default "trial_type"
        The column that names the conditions. The values of several columns are joined into names
        such as "face_old".

    Returns
    -------
    DataFrame
        With the columns onset, duration, modulation and trial_type, which is text.
    """
    return as_events(path, Selection(as_texts(condition_column)), "")[EVENT_COLUMNS]


def as_events(source: Any, selection: Selection, name: str) -> pd.DataFrame:
    """Read events from a file or a table in memory, which messages call `name`."""
    return as_events_of_runs({name: source}, selection)[name]


def as_events_of_runs(sources: Mapping[str, Any], selection: Selection) -> dict[str, pd.DataFrame]:
    """Read several runs' tables together, so that a code has one spelling in all."""
    tables = [_open(source, name) for name, source in sources.items()]
    for criterion in selection.criteria:
        criterion.warn_of_typing_errors(tables)
    levels_of_runs = _levels_of_runs(tables, selection.columns)
    runs = {}
    for (name, source), table, levels in zip(sources.items(), tables, levels_of_runs, strict=True):
        runs[name] = _events(table, levels, selection)
        runs[name].attrs = _attrs(source)
    return runs


def condition_names(table: Table, columns: Sequence[str]) -> list[str]:
    """Return each row's condition as it would be named in events; empty if it has none."""
    [levels] = _levels_of_runs([table], columns)
    names = ["_".join(row) if all(row) else "" for row in levels]
    warn_of_similar_names(filter(None, names))
    return names


def has_no_events(path: PathLike) -> bool:
    """Whether a file has no events: it is empty, has only a header, or has n/a for every onset."""
    lines = read_lines(path)
    table = table_with_column(lines, _is_onset)
    if table is None:
        return all(line.is_empty for line in lines)
    return not len(table) or all(map(is_missing, table.texts(table.find("onset"))))


def event_frame(timing: Array, names: Iterable[str]) -> pd.DataFrame:
    """Return events from their onsets, durations and weights, of shape (n_events, 3)."""
    events = pd.DataFrame(timing, columns=TIMING_COLUMNS)
    return events.assign(trial_type=pd.Series(list(names), dtype=str))


def plain_codes(names: Iterable[str]) -> dict[str, str]:
    """Map codes such as "1.0" to "1", since pandas writes integers so in a column with an n/a.

    If some names are fractions such as "1.5", then "1.0" is mapped only if "1" occurs too.
    """
    distinct = set(names)
    has_fractions = any(map(_FRACTION.fullmatch, distinct))
    codes = {}
    for name in distinct:
        match = _WHOLE.fullmatch(name)
        if match and (match[1] in distinct or not has_fractions):
            codes[name] = match[1]
    return codes


def refuse_negative_durations(table: Table, durations: Array) -> None:
    if (durations < 0).any():
        row = int(np.argmax(durations < 0))
        raise table.error(row, f"the event has a negative duration, {durations[row]:g} s.")


def _is_onset(name: str) -> bool:
    return key(name) == "onset"


def _attrs(source: Any) -> Any:
    return {"path": str(source)} if is_path(source) else getattr(source, "attrs", {})


def _open(source: Any, name: str) -> Table:
    if not is_path(source):
        return Table.from_memory(source, _attrs(source).get("path", name))
    table = table_with_column(read_lines(source), _is_onset)
    if table is None:
        raise ValueError(f"{source} has no column named 'onset' in a header above its rows.")
    return table


def _levels(table: Table, column: str) -> list[str]:
    """Return each event's value in a column that names conditions, empty for n/a."""
    advice = " Name the conditions' column with condition_column, or --condition-column."
    texts = table.texts(table.find(column, advice)) if len(table) else []
    codes = plain_codes(texts)
    return ["" if text in NO_NAME else codes.get(text, text) for text in texts]


def _levels_of_runs(tables: list[Table], columns: Sequence[str]) -> list[list[tuple[str, ...]]]:
    """Return, for each event of each run, its values in the `columns` that name conditions.

    Spellings are checked column by column, which is no longer possible once the values are joined.
    """
    by_column = []
    for column in columns:
        runs = [_levels(table, column) for table in tables]
        spellings = {level for run in runs for level in run}
        codes = plain_codes(spellings)
        runs = [[codes.get(level, level) for level in run] for run in runs]
        by_column.append(runs)
        _warn_of_equal_numbers([set(run) for run in runs], column)
        if len(columns) > 1:
            warn_of_similar_names(spellings)
    by_run = zip(*by_column, strict=True)
    levels_of_runs = [list(zip(*run_columns, strict=True)) for run_columns in by_run]
    _refuse_ambiguous_names({levels for run in levels_of_runs for levels in run if all(levels)})
    return levels_of_runs


def _refuse_ambiguous_names(combinations: set[tuple[str, ...]]) -> None:
    """Refuse combinations that join to the same name, such as ("a_b", "c") and ("a", "b_c")."""
    levels_of_name: dict[str, tuple[str, ...]] = {}
    for levels in sorted(combinations):
        name = "_".join(levels)
        if name in levels_of_name:
            raise ValueError(
                f"The conditions {levels_of_name[name]} and {levels} would both be named "
                f"{name!r}. Rename one of their values."
            )
        levels_of_name[name] = levels


def _warn_of_equal_numbers(runs: list[set[str]], column: str) -> None:
    """Warn of a number that is spelled differently in different runs.

    A spreadsheet that saves one run's file turns "01" into "1", and "0.50" into "0.5".
    """
    spellings_of_number = defaultdict(list)
    for level in sorted(filter(is_number, set().union(*runs))):
        spellings_of_number[to_number(level)].append(level)
    for spellings in spellings_of_number.values():
        if not any(run.issuperset(spellings) for run in runs):
            warn(
                f"In {column}, {spellings} are one number written in different ways, but are taken "
                "as different conditions. If they are the same, write them alike in all runs."
            )
            return


def _events(table: Table, levels: list[tuple[str, ...]], selection: Selection) -> pd.DataFrame:
    """Return one run's events, with the columns for internal use."""
    names, is_named = _names(table, levels, selection)
    is_left_out = names == ""
    _warn_of(table, is_left_out, f"have no {' or '.join(selection.columns)}, and are left out")
    table = table.take_rows(~is_left_out)
    is_named = is_named[~is_left_out]
    names = names[~is_left_out]

    is_wanted = is_named & selection.is_wanted(names)
    is_condition = selection.meets_criteria(table, is_wanted)
    timing, is_kept = _timing(table, names, is_condition)
    nuisance_names = np.where(is_wanted, names + ", not chosen", names)
    added: dict[str, Any] = {
        SET_ASIDE: np.where(is_condition, "", nuisance_names),
        IS_NAMED: is_named,
    }
    for column, name in enumerate(table.names):
        if name:
            added[f"{COLUMN}{name}"] = table.raw_texts(column)

    spm_modulators = [name for name in table.names if str(name).startswith(("pmod:", "tmod:"))]
    modulators = [*selection.modulators, *spm_modulators] if len(table) else []
    for name in modulators:
        values = amounts(table, name, is_condition)
        added[f"{MODULATOR}{name}"] = values
        if name not in spm_modulators:  # Those are NaN for all conditions but one, by design.
            is_lacking = is_kept & is_condition & np.isnan(values)
            _warn_of(table, is_lacking, f"have no {name}, and are taken to have its mean")
    events = pd.concat([event_frame(timing, names), pd.DataFrame(added)], axis=1)
    return events[is_kept].reset_index(drop=True)


def _names(
    table: Table, levels: list[tuple[str, ...]], selection: Selection
) -> tuple[Array, Array]:
    """Return each event's name (empty if it is left out), and whether it has all of its levels."""
    fallbacks = [""] * len(table)
    if selection.keeps_unnamed:
        trial_types = _levels(table, "trial_type") if table.has("trial_type") else [""] * len(table)
        last_resort = "n/a" if selection.conditions or selection.criteria else ""
        fallbacks = [
            "_".join(filter(None, event_levels)) or trial_type or last_resort
            for event_levels, trial_type in zip(levels, trial_types, strict=True)
        ]
    names = [
        "_".join(event_levels) if all(event_levels) else fallback
        for event_levels, fallback in zip(levels, fallbacks, strict=True)
    ]
    is_named = [all(event_levels) for event_levels in levels]
    return np.array(names, object), np.array(is_named, bool)


def _timing(table: Table, names: Array, is_condition: Array) -> tuple[Array, Array]:
    """Return onsets, durations and weights, and which events have all three."""
    n_columns = 3 if table.has("modulation") else 2
    columns = [table.find(name) for name in TIMING_COLUMNS[:n_columns]]
    timing = np.full((len(table), 3), np.nan)
    timing[:, :n_columns] = table.numbers(columns)
    onsets, durations, weights = timing.T  # Views, through which `timing` is filled in.
    refuse_negative_durations(table, durations)
    if np.isnan(durations[is_condition]).all():
        _warn_of(table, is_condition, "have no duration, and are taken as impulses")
        durations[is_condition] = 0
    is_modulated = pd.Series(~np.isnan(weights)).groupby(names).transform("any")
    weights[~is_modulated.to_numpy(bool)] = 1
    # An event that is set aside needs only an onset.
    durations[np.isnan(durations) & ~is_condition] = 0
    weights[np.isnan(weights) & ~is_condition] = 1
    is_kept = ~_is_total(names, onsets)
    _warn_of(table, ~is_kept, "are only the total of the rows above, and are left out")
    for column, is_lacking in zip(TIMING_COLUMNS, np.isnan(timing).T, strict=True):
        _warn_of(table, is_kept & is_lacking, f"have no {column} (n/a), and are left out")
        is_kept &= ~is_lacking
    return timing, is_kept


def _is_total(names: Array, onsets: Array) -> Array:
    """Mark a last row in which a spreadsheet sums the others."""
    is_total = np.zeros(len(names), dtype=bool)
    if len(names) > 2 and key(names[-1]) in ("total", "sum", "grandtotal"):
        is_total[-1] = np.isclose(np.nansum(onsets[:-1]), onsets[-1], rtol=1e-3)
    return is_total


def _warn_of(table: Table, rows: Array, what: str) -> None:
    """Warn of the events that the mask `rows` marks, with their number and the first one's line."""
    if rows.any():
        place = table.place(int(rows.argmax()))
        warn(f"{place}: {rows.sum()} events {what}.")
