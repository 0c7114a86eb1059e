"""One run's events, from a BIDS table or from a data frame like one."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..._core.haemodynamics.hrf import TIMING_COLUMNS
from ..._core.typing import Array
from ..._core.warn import warn
from .._tables.layout import table_with_column
from .._tables.table import Table, key
from .._tables.text import PathLike, is_path, read_lines

_NO_NAME = ("", "n/a", "N/A", "NA", "NaN", "nan", "#N/A", "<NA>")
_WHOLE, _FRACTION = re.compile(r"(-?\d+)[.,]0+"), re.compile(r"-?\d*[.,]0*[1-9]\d*")


def read_events(path: PathLike, condition_column: str = "trial_type") -> pd.DataFrame:
    """Read one run's BIDS events.

    Events whose condition, onset, duration or modulation is n/a are left out, with a warning. But
    if no event has a duration, all are impulses, and a condition with no modulation at all has 1.

    Parameters
    ----------
    path : path
        A table with the columns onset and duration, in seconds, and perhaps modulation.
    condition_column : str, default "trial_type"

    Returns
    -------
    DataFrame
        With the columns onset, duration, modulation and trial_type, which is text.
    """
    table = table_with_column(read_lines(path), lambda name: key(name) == "onset")
    if table is None:
        raise ValueError(f"{path} has no column named 'onset' in a header above its rows.")
    events = _events(table, condition_column)
    events.attrs["path"] = str(path)
    return events


def as_events(source: Any, condition_column: str, name: str) -> pd.DataFrame:
    """Read a file, or read a table in memory as its file would be read."""
    if is_path(source):
        return read_events(source, condition_column)
    attrs = getattr(source, "attrs", {})
    events = _events(Table.from_memory(source, attrs.get("path", name)), condition_column)
    events.attrs = attrs
    return events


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


def _events(table: Table, condition_column: str) -> pd.DataFrame:
    advice = " Name the conditions' column with condition_column, or --condition-column."
    names = np.array(table.texts(table.find(condition_column, advice)), dtype=object)
    columns = [table.find(name) for name in TIMING_COLUMNS[: 2 + table.has("modulation")]]
    is_named = np.array([name not in _NO_NAME for name in names], dtype=bool)
    _warn_of(table, ~is_named, f"have no {condition_column}, and are left out")
    timing = np.full((len(table), 3), np.nan)
    timing[is_named, : len(columns)] = table.take_rows(is_named).numbers(columns)
    refuse_negative_durations(table, timing[:, 1])

    if np.isnan(timing[is_named, 1]).all():
        _warn_of(table, is_named, "have no duration, and are taken as impulses")
        timing[:, 1] = 0
    is_modulated = pd.Series(~np.isnan(timing[:, 2])).groupby(names).transform("any")
    timing[~is_modulated.to_numpy(bool), 2] = 1
    is_total = _is_total(names, timing[:, 0])
    _warn_of(table, is_total, "are the total of those above, and are left out")
    is_kept = is_named & ~is_total
    for column, is_missing in zip(TIMING_COLUMNS, np.isnan(timing).T, strict=True):
        _warn_of(table, is_kept & is_missing, f"have no {column} (n/a), and are left out")
        is_kept &= ~is_missing
    codes = plain_codes(names[is_kept])
    return event_frame(timing[is_kept], (codes.get(name, name) for name in names[is_kept]))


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
