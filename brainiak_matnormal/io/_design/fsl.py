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

#: Three numbers side by side, perhaps with units, other than pandas' header of 0, 1 and 2.
_LIKE_AN_EVENT = re.compile(r"^(?!\W*0\W+1\W+2\W*$).*\d[a-z]*([\s,;]+-?[\d.]++[a-z]*){2}\s*$")


def read_fsl_timing(paths: Mapping[str, PathLike]) -> pd.DataFrame:
    """Read one run from FSL's three-column files, given as ``{condition: path}``.

    An empty file, or a row of weight zero, is no event. Returns what `read_events` does.
    """
    if not paths:
        raise ValueError("No timing files were given.")
    timings = {condition: _timing(path) for condition, path in paths.items()}
    parts = [event_frame(timing, [name] * len(timing)) for name, timing in timings.items()]
    return pd.concat(parts).query("modulation != 0").reset_index(drop=True)


def stated_shape(lines: list[Line]) -> dict[str, int]:
    """Return the numbers of rows and columns that a ``.mat`` states; other files state none."""
    units = {"Points": "rows", "Waves": "columns"}
    found = (re.match(r"/Num(Points|Waves)\W+(\d{1,9})", line.text) for line in lines)
    return {units[match[1]]: int(match[2]) for match in found if match}


def which_are_conditions(path: PathLike, n_columns: int) -> Array | None:
    """Tell a ``.mat``'s EVs from their derivatives and the confounds, if an ``.fsf`` does."""
    setup = Path(path).with_suffix(".fsf")
    text = read_text(setup) if os.path.lexists(setup) else ""
    stated = {k: int(v) for k, v in re.findall(r"(?m)^set fmri\((\w+)\)\s+(\d{1,4})\s*$", text)}
    is_condition: list[bool] = []
    for number in range(1, stated.get("evs_orig", 0) + 1):
        is_condition += [True] + [False] * stated.get(f"deriv_yn{number}", 0)
    # Basis functions give an EV further columns, of which none is the condition alone.
    if (
        is_condition
        and len(is_condition) == stated.get("evs_real")
        and len(is_condition) <= n_columns
    ):
        return np.array(is_condition + [False] * (n_columns - len(is_condition)))
    return None


def _timing(path: PathLike) -> Array:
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
    named = [column for column, name in enumerate(table.names) if name != ""]
    if len(named) != 3:
        raise table.error(0, f"{len(named)} values, and not onset, duration and weight.")
    if not (table.has("onset") and table.has("duration")):
        return named
    timing = [table.find("onset"), table.find("duration")]
    return timing + [column for column in named if column not in timing]
