"""What the header of AFNI's ``.xmat.1D`` says of its rows and columns."""

import re
from dataclasses import dataclass

import numpy as np

from ..._core.typing import Array
from .._tables.table import Table, quoted
from .._tables.text import MOST_LINES, Line

_RANGE = re.compile(r"\s*(?:(\d{1,9})@)?(-?\d{1,9})(?:\.\.(-?\d{1,9}))?\s*")


@dataclass(frozen=True)
class AfniLayout:
    """The columns and rows of an AFNI design matrix.

    `kept` marks the time points that have a row; the others were censored.
    """

    names: list[str] | None
    is_stimulus: Array
    kept: Array
    scan_onsets: Array | None


def read_fields(lines: list[Line]) -> dict[str, str]:
    """Return the header's fields, from lines such as ``# RunStart = "0,150"``."""
    matches = (re.match(r'#\s*(\w+)\s*=\s*"(.*)"', line.text) for line in lines)
    return {match[1]: match[2] for match in matches if match}


def afni_layout(fields: dict[str, str], table: Table) -> AfniLayout:
    """Read the header's fields, and check them against the table below."""

    def integers(field: str, default: object) -> Array:
        return _integers(fields.get(field, str(default)), f"{table.source}: {field}")

    n_rows, n_columns = table.cells.shape
    groups = integers("ColumnGroups", f"{n_columns}@1")
    rows = integers("GoodList", f"0..{n_rows - 1}")
    names = _names(fields["ColumnLabels"]) if "ColumnLabels" in fields else None
    for n_stated in integers("ni_dimen", n_rows)[0], len(rows):
        check_stated(table, "rows", n_stated)
    for n_stated in len(groups), len(names or groups):
        check_stated(table, "columns", n_stated)
    n_timepoints = integers("NRowFull", n_rows)[0]
    onsets = integers("RunStart", 0)
    if n_timepoints > MOST_LINES:
        raise ValueError(f"{table.source}: NRowFull is beyond the limit of {MOST_LINES:,}.")
    for field, points in [("GoodList", rows), ("RunStart", onsets)]:
        if points[0] < 0 or points[-1] >= n_timepoints or (np.diff(points) <= 0).any():
            raise ValueError(
                f"{table.source}: the indices in {field} must increase, and lie within the "
                f"{n_timepoints} time points."
            )
    kept = np.isin(np.arange(n_timepoints), rows)
    return AfniLayout(
        names=names,
        is_stimulus=groups > 0,
        kept=kept,
        scan_onsets=onsets if "RunStart" in fields else None,
    )


def check_stated(table: Table, unit: str, stated: int) -> None:
    """Refuse a matrix with other numbers of "rows" or "columns" than its header states."""
    n_rows, n_columns = table.cells.shape
    actual = n_columns if unit == "columns" else n_rows
    if stated != actual:
        raise ValueError(
            f"{table.source} states {stated} {unit} but has {actual}: is it truncated?"
        )


def _names(labels: str) -> list[str]:
    """Shorten "face#0" to "face", unless there is a "face#1" too."""
    names = [label.strip() for label in labels.split(";")]
    stems = [name.split("#")[0] for name in names]
    return [
        stem if stems.count(stem) == 1 else name for name, stem in zip(names, stems, strict=True)
    ]


def _integers(text: str, field: str) -> Array:
    """Expand AFNI's list notation, in which ``2@-1,1..3`` means -1, -1, 1, 2, 3."""
    values: list[int] = []
    for part in text.split(","):
        match = _RANGE.fullmatch(part)
        span = range(int(match[2]), int(match[3] or match[2]) + 1) if match else range(0)
        count = int(match[1] or 1) if match else 0
        if not 0 < count * len(span) <= MOST_LINES - len(values):
            raise ValueError(
                f"{field} has {quoted(part)}, which is not a usable range of integers."
            )
        values += list(span) * count
    return np.array(values)
