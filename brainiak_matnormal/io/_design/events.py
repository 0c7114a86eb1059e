"""One run's events, from a BIDS table or from a data frame like one."""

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

#: `as_events` adds the name under which an event is set aside, which is empty for a condition's;
#: whether it has a name in the conditions' columns; and, after these prefixes, the modulators and
#: every column of the table as text.
SET_ASIDE = "set aside"
IS_NAMED = "is named"
MODULATOR = "modulator:"
COLUMN = "column:"


def read_events(
    path: PathLike, condition_column: str | Sequence[str] = "trial_type"
) -> pd.DataFrame:
    """Read one run's BIDS events.

    Events whose condition, onset, duration or modulation is n/a are left out, with a warning. But
    if no event has a duration, all are impulses, and a condition with no modulation at all has 1.

    Parameters
    ----------
    path : path
        A table with the columns onset and duration, in seconds, and perhaps modulation.
    condition_column : str or list of str, default "trial_type"
        Several columns are crossed, into names such as "face_old".

    Returns
    -------
    DataFrame
        With the columns onset, duration, modulation and trial_type, which is text.
    """
    return as_events(path, Selection(as_texts(condition_column)), "")[EVENT_COLUMNS]


def as_events(source: Any, selection: Selection, name: str) -> pd.DataFrame:
    """Read a file, or read a table in memory as its file would be read."""
    return as_events_of_runs({name: source}, selection)[name]


def as_events_of_runs(sources: Mapping[str, Any], selection: Selection) -> dict[str, pd.DataFrame]:
    """Read several runs' tables together, so that a code has one spelling in all."""
    tables = [_open(source, name) for name, source in sources.items()]
    for criterion in selection.criteria:
        criterion.warn_of_typing_errors(tables)
    levels = _levels_of_runs(tables, selection.columns)
    runs = {}
    for (name, source), table, own in zip(sources.items(), tables, levels, strict=True):
        runs[name] = _events(table, own, selection)
        runs[name].attrs = _attrs(source)
    return runs


def condition_names(table: Table, columns: Sequence[str]) -> list[str]:
    """Return each row's condition as it would be named in events; empty if it has none."""
    [levels] = _levels_of_runs([table], columns)
    names = ["_".join(row) if all(row) else "" for row in levels]
    warn_of_similar_names(filter(None, names))
    return names


def has_no_events(path: PathLike) -> bool:
    """Whether a file is empty, or is the header, bare or over n/a, that converters leave."""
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
    """Map "1.0" to "1", as pandas writes a code beside an n/a, unless it stands among fractions."""
    given = set(names)
    has_fractions = any(map(_FRACTION.fullmatch, given))
    wholes = filter(None, map(_WHOLE.fullmatch, given))
    return {code[0]: code[1] for code in wholes if code[1] in given or not has_fractions}


def refuse_negative_durations(table: Table, durations: Array) -> None:
    if (durations < 0).any():
        row = int(np.argmax(durations < 0))
        raise table.error(row, f"a negative duration, {durations[row]:g} s.")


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
    codes = plain_codes(given := table.texts(table.find(column, advice)) if len(table) else [])
    return ["" if text in NO_NAME else codes.get(text, text) for text in given]


def _levels_of_runs(tables: list[Table], columns: Sequence[str]) -> list[list[tuple[str, ...]]]:
    """Return each event's levels. Once they are joined, their spellings no longer show."""
    by_column = []
    for column in columns:
        runs = [_levels(table, column) for table in tables]
        codes = plain_codes(given := {level for run in runs for level in run})
        by_column.append([[codes.get(level, level) for level in run] for run in runs])
        _warn_of_equal_numbers(list(map(set, by_column[-1])), column)
        if len(columns) > 1:
            warn_of_similar_names(given)
    levels = [list(zip(*run, strict=True)) for run in zip(*by_column, strict=True)]
    joined: dict[str, tuple[str, ...]] = {}
    for own in sorted({own for run in levels for own in run if all(own)}):
        if (first := joined.setdefault(name := "_".join(own), own)) != own:
            raise ValueError(f"{first} and {own} would both be named {name!r}: rename one.")
    return levels


def _warn_of_equal_numbers(runs: list[set[str]], column: str) -> None:
    """A spreadsheet that saves one run's file turns "01" into "1", and "0.50" into "0.5"."""
    spellings = defaultdict(list)
    for level in sorted(filter(is_number, set().union(*runs))):
        spellings[to_number(level)].append(level)
    apart = (own for own in spellings.values() if not any(run.issuperset(own) for run in runs))
    if alike := next(apart, None):
        warn(f"In {column}, {alike} are one number, but are taken as different conditions.")


def _events(table: Table, levels: list[tuple[str, ...]], selection: Selection) -> pd.DataFrame:
    names, is_named = _names(table, levels, selection)
    _warn_of(table, names == "", f"have no {' or '.join(selection.columns)}, and are left out")
    table = table.take_rows(names != "")
    is_named = is_named[names != ""]
    names = names[names != ""]
    is_wanted = is_named & selection.is_wanted(names)
    is_condition = selection.meets_criteria(table, is_wanted)
    timing, is_kept = _timing(table, names, is_condition)
    aside = np.where(is_condition, "", np.where(is_wanted, names + ", not chosen", names))
    added: dict[str, Any] = {SET_ASIDE: aside, IS_NAMED: is_named}
    added |= {f"{COLUMN}{name}": table.raw_texts(i) for i, name in enumerate(table.names) if name}
    of_spm = [name for name in table.names if str(name).startswith(("pmod:", "tmod:"))]
    for name in [*selection.modulators, *of_spm] * bool(len(table)):
        added[f"{MODULATOR}{name}"] = values = amounts(table, name, is_condition)
        lacking = is_kept & is_condition & np.isnan(values) & (name not in of_spm)
        _warn_of(table, lacking, f"have no {name}, and are taken to have its mean")
    events = pd.concat([event_frame(timing, names), pd.DataFrame(added)], axis=1)
    return events[is_kept].reset_index(drop=True)


def _names(table: Table, parts: list[tuple[str, ...]], selection: Selection) -> tuple[Array, Array]:
    """Return each event's name, empty if it is left out, and whether it has a condition."""
    others = [""] * len(table)
    if selection.keeps_unnamed:
        kinds = _levels(table, "trial_type") if table.has("trial_type") else others
        last = "n/a" if selection.conditions or selection.criteria else ""
        others = ["_".join(filter(None, x)) or k or last for x, k in zip(parts, kinds, strict=True)]
    names = ["_".join(own) if all(own) else other for own, other in zip(parts, others, strict=True)]
    return np.array(names, object), np.array(list(map(all, parts)), bool)


def _timing(table: Table, names: Array, is_condition: Array) -> tuple[Array, Array]:
    """Return onsets, durations and weights, and which events have all three."""
    columns = [table.find(name) for name in TIMING_COLUMNS[: 2 + table.has("modulation")]]
    timing = np.full((len(table), 3), np.nan)
    timing[:, : len(columns)] = table.numbers(columns)
    refuse_negative_durations(table, timing[:, 1])
    if np.isnan(timing[is_condition, 1]).all():
        _warn_of(table, is_condition, "have no duration, and are taken as impulses")
        timing[is_condition, 1] = 0
    is_modulated = pd.Series(~np.isnan(timing[:, 2])).groupby(names).transform("any")
    timing[~is_modulated.to_numpy(bool), 2] = 1
    timing[:, 1:] = np.where(
        np.isnan(timing[:, 1:]) & ~is_condition[:, None], [0, 1], timing[:, 1:]
    )
    is_kept = ~_is_total(names, timing[:, 0])
    _warn_of(table, ~is_kept, "are the total of those above, and are left out")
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
    if rows.any():
        place = table.place(int(rows.argmax()))
        warn(f"{place}: {rows.sum()} events {what}.")
