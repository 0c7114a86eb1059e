"""From lines to cells, whatever their quotes, and from a cell to a number."""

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
    line: Line
    cells: list[str]


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.strip()) is not None


def to_number(cell: str) -> float:
    """Read a decimal point or comma. A missing value is NaN, and anything else is infinite."""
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
    """Split a line; a space stands for any white space. Quotes count only around a whole cell."""
    if '"' not in text:
        return text.split(None if delimiter == " " else delimiter)
    found = _cell_pattern(delimiter).findall(text + delimiter)
    return [r.replace('\\"', '"') or csv.replace('""', '"') or bare for r, csv, bare in found]


def split_rows(lines: list[Line], delimiter: str, width: int) -> Iterator[Row]:
    """Split the lines under a header of `width` names. A quoted cell may hold line breaks."""
    start = 0
    while start < len(lines):
        stop = _end_of_row(lines, start, delimiter, width)
        text = " ".join(line.text for line in lines[start:stop])
        cells = split_cells(text, delimiter)
        # Two stray quotes can enclose tabs, and splitting on spaces drops empty cells.
        if len(cells) < width and delimiter in "\t " and text.count(delimiter) == width - 1:
            cells = [split_cells(part, "\t")[0] for part in text.split(delimiter)]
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
    """Return where the next row starts: past the line that closes an open quote, if one does."""
    if lines[start].text.count('"') % 2 == 0 or lines[start].is_comment:
        return start + 1
    later = range(start + 1, len(lines))
    last = next((index for index in later if lines[index].text.count('"') % 2), start)
    own, *others = (split_cells(line.text, delimiter) for line in lines[start : last + 1])
    joined = split_cells(" ".join(line.text for line in lines[start : last + 1]), delimiter)
    is_stray = any(_are_both_rows(own, cells, width) for cells in others)
    return last + 1 if len(trimmed(joined)) <= width + 1 and not is_stray else start + 1


def _are_both_rows(first: list[str], second: list[str], width: int) -> bool:
    """Tell two rows with stray quotes, as in a story's words, from two parts of one row."""
    if min(len(first), len(second)) >= width:
        return any(is_number(cell) or cell == "n/a" for cell in second)
    return len(second) > 1 and is_number(first[0]) and is_number(second[0])
