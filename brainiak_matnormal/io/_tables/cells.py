"""Split lines of text into cells, allowing for quotes, and convert cells to numbers."""

import math
import re
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from .text import Line

TRUTH = {"true": "1", "false": "0"}

_MISSING = frozenset(["", "n/a", "na", "nan", "#n/a", "<na>"])
_NUMBER = re.compile(r"[+\u2212-]?(?:\d++[.,]?\d*+|[.,]\d++)(?:[eE][+\u2212-]?\d++)?")


class Row(NamedTuple):
    """The cells of one row of a table, and the line on which the row starts."""

    line: Line
    cells: list[str]


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.strip()) is not None


def to_number(cell: str) -> float:
    """Convert a cell to a number, whether it has a decimal point or a decimal comma.

    A missing value gives NaN. Other text gives infinity, so that callers can refuse it.
    """
    if _NUMBER.fullmatch(cell):
        return float(cell.replace(",", ".").replace("\u2212", "-"))
    return math.nan if is_missing(cell) else math.inf


def trimmed(cells: list[str]) -> list[str]:
    """Drop the empty cells at the end."""
    stop = len(cells)
    while stop and not cells[stop - 1].strip():
        stop -= 1
    return cells[:stop]


def split_cells(text: str, delimiter: str) -> list[str]:
    """Split a line into cells. Quotes are removed only if they enclose a whole cell.

    A `delimiter` of " " stands for any run of white space.
    """
    if '"' not in text:
        return text.split(None if delimiter == " " else delimiter)
    matches = _cell_pattern(delimiter).findall(text + delimiter)
    return [
        r_quoted.replace('\\"', '"') or csv_quoted.replace('""', '"') or unquoted
        for r_quoted, csv_quoted, unquoted in matches
    ]


def split_rows(lines: list[Line], delimiter: str, width: int) -> Iterator[Row]:
    """Split the lines under a header of `width` names. A quoted cell may hold line breaks."""
    start = 0
    while start < len(lines):
        stop = _end_of_row(lines, start, delimiter, width)
        text = " ".join(line.text for line in lines[start:stop])
        cells = split_cells(text, delimiter)
        # Two stray quotes can enclose tabs, and splitting on spaces drops empty cells.
        if len(cells) < width and delimiter in "\t " and text.count(delimiter) == width - 1:
            cells = [split_cells(cell, "\t")[0] for cell in text.split(delimiter)]
        yield Row(lines[start], cells)
        start = stop


@cache
def _cell_pattern(delimiter: str) -> re.Pattern[str]:
    """Match a cell quoted as R does, or as CSV does, or not at all."""
    quoted = r'"((?:[^"\\]++|\\"|\\)*+)"|"((?:[^"]++|"")*+)"'
    if delimiter == " ":
        return re.compile(rf"(?:{quoted}|(\S++))\s++")
    return re.compile(rf"(?: *+(?:{quoted}) *+|([^{delimiter}]*+))[{delimiter}]")


def _end_of_row(lines: list[Line], start: int, delimiter: str, width: int) -> int:
    """Return the index of the line after the row that begins at `start`.

    A row spans several lines if it opens a quote that a later line closes.
    """
    if lines[start].text.count('"') % 2 == 0 or lines[start].is_comment:
        return start + 1
    later = range(start + 1, len(lines))
    closing = next((index for index in later if lines[index].text.count('"') % 2), start)
    texts = [line.text for line in lines[start : closing + 1]]
    first_cells = split_cells(texts[0], delimiter)
    has_stray_quotes = any(
        _are_separate_rows(first_cells, split_cells(text, delimiter), width) for text in texts[1:]
    )
    joined_cells = trimmed(split_cells(" ".join(texts), delimiter))
    if has_stray_quotes or len(joined_cells) > width + 1:
        return start + 1
    return closing + 1


def _are_separate_rows(first: list[str], second: list[str], width: int) -> bool:
    """Return whether two lines are rows with stray quotes, rather than two parts of one row.

    Stray quotes occur in tables that list the words of a story, for example.
    """
    if min(len(first), len(second)) >= width:
        return any(is_number(cell) or cell == "n/a" for cell in second)
    return len(second) > 1 and is_number(first[0]) and is_number(second[0])
