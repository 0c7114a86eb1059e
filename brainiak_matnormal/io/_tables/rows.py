"""Build a table from its rows, allowing for comments, row names and missing trailing cells."""

import re
from dataclasses import replace

import numpy as np

from ..._core.warn import warn
from .cells import Row, is_missing, is_number, split_cells, split_rows, trimmed
from .table import Table
from .text import COMMENT_MARK, Line

_TRAILING_COMMENT = re.compile(rf"\s{COMMENT_MARK}.*")


def named_table(header: Row, lines: list[Line], delimiter: str) -> Table:
    """Return the table of the `lines` below a header."""
    names = [" ".join(name.split()) for name in header.cells]
    all_rows = list(split_rows(lines, delimiter, len(names)))
    gaps = {row.line for row in all_rows if _is_gap(row.line, len(names))}
    rows = _without_comments([row for row in all_rows if row.line not in gaps], len(names))
    if has_row_names(rows, len(names), delimiter):
        names = ["", *names]
    fitted_rows = [Row(row.line, _fit_to_width(row, len(names), delimiter)) for row in rows]
    table = _table(str(header.line.path), names, fitted_rows)
    blank_line = None
    if all_rows and all_rows[0].line in gaps and len(all_rows[0].cells) == len(names):
        blank_line = all_rows[0].line.number
    return replace(table, header_line=header.line.number, blank_line=blank_line)


def bare_table(lines: list[Line], delimiter: str) -> Table:
    """Return the table of lines without a header. Each must have the same number of cells."""
    lines = [line for line in lines if not (line.is_empty or line.is_comment)]
    texts = [_TRAILING_COMMENT.sub("", line.text) for line in lines]
    if delimiter == "\t" and len({text.count("\t") for text in texts}) > 1:
        delimiter = " "  # These tabs only align the columns.
    cells_by_line = [split_cells(text, delimiter) for text in texts]
    width = max(len(trimmed(cells)) for cells in cells_by_line)
    rows = [Row(line, cells[:width]) for line, cells in zip(lines, cells_by_line, strict=True)]
    n_expected = len(rows[0].cells)
    for line, cells in rows:
        if len(cells) != n_expected:
            raise line.error(f"{len(cells)} values, but line {lines[0].number} has {n_expected}.")
    table = _table(str(lines[0].path), list(range(width)), rows)
    filled = [i for i in range(width) if any(cell.strip() for cell in table.cells[:, i])]
    return replace(table, names=list(range(len(filled))), cells=table.cells[:, filled])


def has_row_names(rows: list[Row], width: int, delimiter: str) -> bool:
    """Return whether each row starts with a name that has no header, as in R's ``write.table``."""
    if any(len(row.cells) <= width for row in rows):
        return False
    if max((len(trimmed(row.cells)) for row in rows), default=0) != width + 1:
        return False
    first_cells = [row.cells[0].strip() for row in rows]
    is_quoted = all(row.line.text.lstrip().startswith('"') for row in rows)
    is_numbered = any(first_cells == [str(i + start) for i in range(len(rows))] for start in (0, 1))
    # Between commas, "1,5" and "2,5" may as well be decimals.
    is_unambiguous = delimiter != "," or any("." in row.line.text for row in rows)
    are_unique = len(set(first_cells)) == len(first_cells)
    return are_unique and (is_quoted or (is_numbered and is_unambiguous))


def _is_gap(line: Line, width: int) -> bool:
    """Return whether a line is blank, rather than a row of the table."""
    # In a table of one column, pandas writes a missing value as a pair of quotes.
    is_missing_value = width == 1 and line.text == '""'
    return line.is_empty and not is_missing_value


def _without_comments(rows: list[Row], width: int) -> list[Row]:
    """Drop the comments, but keep rows whose first cell merely starts with "#".

    A line such as "#ff0000, 0.5, 2" is a row if it fills the columns and the table's first
    column holds names.
    """
    first_cells = {row.cells[0].strip() for row in rows if not row.line.is_comment}
    has_names = not first_cells or not all(
        is_number(cell) or is_missing(cell) for cell in first_cells
    )

    def is_kept(row: Row) -> bool:
        if not row.line.is_comment:
            return True
        if not (has_names and len(row.cells) >= width and any(map(is_number, row.cells[1:]))):
            return False
        name = row.cells[0].strip()[1:]
        if name and not name.startswith(" ") and name not in first_cells:
            return True
        warn(f"{row.line.place}: this row starts with '#', so it is skipped as commented out.")
        return False

    return list(filter(is_kept, rows))


def _fit_to_width(row: Row, width: int, delimiter: str) -> list[str]:
    """Pad a row with empty cells to `width`, or refuse it if it has more values than that."""
    extra = trimmed(row.cells[width:])
    if extra and not extra[0].lstrip().startswith("#"):
        advice = "Give every column a name, including a column of row names."
        if delimiter == ",":
            advice += " Commas in a number or a name need quotes around the cell."
        elif delimiter == " ":
            advice += " Spaces in a name need quotes around it."
        if row.line.text.count('"') % 2:
            advice = "A quote is not closed."
        raise row.line.error(f"{width + len(extra)} values under {width} column names. {advice}")
    return row.cells[:width] + [""] * (width - len(row.cells))


def _table(source: str, names: list[str] | list[int], rows: list[Row]) -> Table:
    cells = np.array([row.cells for row in rows], dtype=object).reshape(len(rows), len(names))
    return Table(source, list(names), cells, np.array([row.line.number for row in rows], dtype=int))
