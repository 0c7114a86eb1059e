"""FSL's three-column timing files and its design matrices."""

import os
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from ..._core.typing import Array
from .._tables.layout import table_of_numbers
from .._tables.table import Table, quoted
from .._tables.text import Line, PathLike, read_lines, read_text
from .events import event_frame, refuse_negative_durations

_COLUMNS = ["onset", "duration", "weight"]

#: A line that ends in three numbers, perhaps with units, and is not pandas' header "0 1 2".
_LIKE_AN_EVENT = re.compile(r"^(?!\W*0\W+1\W+2\W*$).*\d[a-z]*([\s,;]+-?[\d.]++[a-z]*){2}\s*$")


def read_fsl_timing(paths: Mapping[str, PathLike]) -> pd.DataFrame:
    """Read one run's events from FSL's three-column files, given as ``{condition: path}``.

    An empty file has no events, and rows with a weight of zero are dropped. Returns a data frame
    like that of `read_events`.
    """
    if not paths:
        raise ValueError("No timing files were given.")
    timings = {condition: _timing(path) for condition, path in paths.items()}
    events = [event_frame(timing, [name] * len(timing)) for name, timing in timings.items()]
    return pd.concat(events).query("modulation != 0").reset_index(drop=True)


def stated_shape(lines: list[Line]) -> dict[str, int]:
    """Return the numbers of rows and columns in an FSL ``.mat`` header; empty for other files."""
    units = {"Points": "rows", "Waves": "columns"}
    matches = (re.match(r"/Num(Points|Waves)\W+(\d{1,9})", line.text) for line in lines)
    return {units[match[1]]: int(match[2]) for match in matches if match}


def which_are_conditions(path: PathLike, n_columns: int) -> Array | None:
    """Mark the columns of a ``.mat`` that are EVs, and not their derivatives or confounds.

    Returns None if the ``.fsf`` beside it is missing or does not settle this.
    """
    setup = Path(path).with_suffix(".fsf")
    text = read_text(setup) if os.path.lexists(setup) else ""
    pairs = re.findall(r"(?m)^set fmri\((\w+)\)\s+(\d{1,4})\s*$", text)
    settings = {name: int(value) for name, value in pairs}
    is_condition: list[bool] = []
    for ev in range(1, settings.get("evs_orig", 0) + 1):
        n_derivatives = settings.get(f"deriv_yn{ev}", 0)
        is_condition += [True] + [False] * n_derivatives
    # The count differs if an EV has basis functions, of which none is the condition by itself.
    if not is_condition or len(is_condition) != settings.get("evs_real"):
        return None
    n_confounds = n_columns - len(is_condition)
    if n_confounds < 0:
        return None
    return np.array(is_condition + [False] * n_confounds)


def _timing(path: PathLike) -> Array:
    """Return one file's onsets, durations and weights, of shape (n_events, 3)."""
    lines = [line for line in read_lines(path) if not (line.is_empty or line.is_comment)]
    if not lines:
        return np.empty((0, 3))
    table = table_of_numbers(lines, path)
    first = lines[0].number if table.lines is None else table.lines[0]
    for line in lines:  # A malformed first row would be skipped as a title.
        if line.number < first and _LIKE_AN_EVENT.search(line.text):
            raise line.error(f"{quoted(line.text)} is not three plain numbers.")
    timing = table.numbers(_three_columns(table))
    table.refuse_missing(timing, _COLUMNS)
    refuse_negative_durations(table, timing[:, 1])
    return timing


def _three_columns(table: Table) -> list[int]:
    """Return the indices of the columns of onset, duration and weight, in that order."""
    named = [column for column, name in enumerate(table.names) if name != ""]
    if len(named) != 3:
        raise table.error(
            0, f"found {len(named)} values, but expected three: onset, duration and weight."
        )
    if not (table.has("onset") and table.has("duration")):
        return named
    timing = [table.find("onset"), table.find("duration")]
    return timing + [column for column in named if column not in timing]
