"""The rows under a header, or under none: comments, row names and cells that were left off."""

import re
from dataclasses import replace

import numpy as np

from ..._core.warn import warn
from .cells import Row, is_missing, is_number, split_cells, split_rows, trimmed
from .table import Table
from .text import COMMENT_MARK, Line

_REMARK = re.compile(rf"\s{COMMENT_MARK}.*")


def named_table(header: Row, lines: list[Line], delimiter: str) -> Table:
    """Return the table of the `lines` below a header."""
    names = [" ".join(name.split()) for name in header.cells]
    every = list(split_rows(lines, delimiter, len(names)))
    gaps = {row.line for row in every if _is_gap(row.line, len(names))}
    rows = _without_comments([row for row in every if row.line not in gaps], len(names))
    if has_row_names(rows, len(names), delimiter):
        names = ["", *names]
    fitted = [Row(row.line, _fitted(row, len(names), delimiter)) for row in rows]
    table = _table(str(header.line.path), names, fitted)
    is_blank = bool(every) and every[0].line in gaps and len(every[0].cells) == len(names)
    blank_line = every[0].line.number if is_blank else None
    return replace(table, header_line=header.line.number, blank_line=blank_line)


def bare_table(lines: list[Line], delimiter: str) -> Table:
    """Return the table of lines without a header, which must all be as wide."""
    lines = [line for line in lines if not (line.is_empty or line.is_comment)]
    texts = [_REMARK.sub("", line.text) for line in lines]
    if delimiter == "\t" and len({text.count("\t") for text in texts}) > 1:
        delimiter = " "  # These tabs only align the columns.
    cells = [split_cells(text, delimiter) for text in texts]
    width = max(len(trimmed(own)) for own in cells)
    rows = [Row(line, own[:width]) for line, own in zip(lines, cells, strict=True)]
    for line, own in rows:
        if len(own) != len(first := rows[0].cells):
            raise line.error(f"{len(own)} values, but line {lines[0].number} has {len(first)}.")
    table = _table(str(lines[0].path), list(range(width)), rows)
    filled = [i for i in range(width) if any(cell.strip() for cell in table.cells[:, i])]
    return replace(table, names=list(range(len(filled))), cells=table.cells[:, filled])


def has_row_names(rows: list[Row], width: int, delimiter: str) -> bool:
    """Whether each row starts with a name that has no header, as R's ``write.table`` has it."""
    if any(len(row.cells) <= width for row in rows):
        return False
    if max((len(trimmed(row.cells)) for row in rows), default=0) != width + 1:
        return False
    firsts = [row.cells[0].strip() for row in rows]
    is_quoted = all(row.line.text.lstrip().startswith('"') for row in rows)
    counts = any(firsts == [str(i + start) for i in range(len(rows))] for start in (0, 1))
    # Between commas, "1,5" and "2,5" may as well be decimals.
    is_clear = delimiter != "," or any("." in row.line.text for row in rows)
    return len(set(firsts)) == len(firsts) and (is_quoted or (counts and is_clear))


def _is_gap(line: Line, width: int) -> bool:
    """In a single column, pandas writes a missing value as a pair of quotes."""
    return line.is_empty and (width, line.text) != (1, '""')


def _without_comments(rows: list[Row], width: int) -> list[Row]:
    """A line such as "#ff0000, 0.5, 2" is a row if it fills the columns and names come first."""
    firsts = {row.cells[0].strip() for row in rows if not row.line.is_comment}
    has_names = not firsts or not all(is_number(x) or is_missing(x) for x in firsts)

    def is_kept(row: Row) -> bool:
        if not row.line.is_comment:
            return True
        if not (has_names and len(row.cells) >= width and any(map(is_number, row.cells[1:]))):
            return False
        name = row.cells[0].strip()[1:]
        if name and not name.startswith(" ") and name not in firsts:
            return True
        warn(f"{row.line.place}: this row is taken as commented out.")
        return False

    return list(filter(is_kept, rows))


def _fitted(row: Row, width: int, delimiter: str) -> list[str]:
    extra = trimmed(row.cells[width:])
    if extra and not extra[0].lstrip().startswith("#"):
        advice = "Give every column a name, that of any row names too."
        if delimiter == ",":
            advice += " Commas that mark decimals, or stand in a name, need quotes around the cell."
        elif delimiter == " ":
            advice += " Spaces in a name need quotes around it."
        if row.line.text.count('"') % 2:
            advice = "A quote is not closed."
        raise row.line.error(f"{width + len(extra)} values under {width} column names. {advice}")
    return row.cells[:width] + [""] * (width - len(row.cells))


def _table(source: str, names: list[str] | list[int], rows: list[Row]) -> Table:
    cells = np.array([row.cells for row in rows], dtype=object).reshape(len(rows), len(names))
    return Table(source, list(names), cells, np.array([row.line.number for row in rows], dtype=int))
