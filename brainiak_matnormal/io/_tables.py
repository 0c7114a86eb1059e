"""Tables with or without a header, whatever separates their columns."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ._text import Cell, PathLike, read_lines


def key(name: str) -> str:
    """Return a column's name without its case, spacing or punctuation."""
    return re.sub(r"[\W_]+", "", name.casefold())


@dataclass(frozen=True)
class Table:
    """A header, and rows with a cell for each of its columns."""

    header: list[Cell]
    rows: list[list[Cell]]

    @property
    def names(self) -> list[str]:
        return [cell.text for cell in self.header]

    def has(self, name: str) -> bool:
        return key(name) in map(key, self.names)

    def select(self, names: Sequence[str], advice: str = "") -> list[list[Cell]]:
        """Return each row's cells in the named columns."""
        places = []
        for name in names:
            matches = [i for i, own in enumerate(self.names) if key(own) == key(name)]
            if len(matches) != 1:
                shown = ", ".join(self.names[:12]) + ", ..." * (len(self.names) > 12)
                count = "several columns" if matches else "no column"
                raise self.header[0].error(f"{count} named {name!r} among {shown}.{advice}")
            places += matches
        return [[row[place] for place in places] for row in self.rows]


def read_table(path: PathLike, known_column: str | None = None) -> Table:
    """Read a table whose header has `known_column`, or else stands above the numbers."""
    lines = read_lines(path)
    candidates = []
    for delimiter in "\t;, ":
        pairs = list(zip(lines, _split_all(lines, delimiter), strict=True))
        rows = [row for line, row in pairs if not line.is_comment]
        start = _header_index(rows, known_column)
        if start is not None:
            header = rows[start]
            # A line such as "#1, 0.5, 2" is a row and not a comment if it fills the columns.
            body = [
                row
                for line, row in pairs
                if line.line > header[0].line
                and (
                    not line.is_comment
                    or (len(row) == len(header) and any(c.is_number for c in row))
                )
            ]
            if len(header) == 1 or not body or len(body[0]) > 1:
                candidates.append([header, *body])
    if not candidates:
        wanted = f"column named {known_column!r}" if known_column else "header above its numbers"
        raise ValueError(f"{path} has no {wanted}.")
    # Spaces separate columns only if nothing else does.
    header, *rows = next((rows for rows in candidates if len(rows[0]) > 1), candidates[0])
    return Table(header, [_fitted(row, header) for row in rows])


def read_bare_rows(lines: list[Cell], path: PathLike) -> list[list[Cell]]:
    """Split lines of numbers into rows, passing over a title or header above them."""
    lines = [line for line in lines if not line.is_comment]
    # A line with a typing error is mostly numbers, and must not be passed over as a title.
    # FSL's header lines start with a slash.
    numeric = (line.text[0] != "/" and _is_numeric(_tokens(line, True)) for line in lines)
    start = next((index for index, is_numeric in enumerate(numeric) if is_numeric), None)
    if start is None:
        raise ValueError(f"{path} has no rows of numbers.")
    body = lines[start:]
    stripped = [line.text.strip() for line in body]
    has_other = any(re.search(r'[^,\s][\s;]+[^,\s]|;|^"[^"]*"$', text) for text in stripped)
    rows = [_tokens(line, commas_separate=not has_other) for line in body]
    if not has_other and max(map(len, rows)) == 2 and not any("." in text for text in stripped):
        raise body[0].error("the commas may mark decimals or separate columns. Use decimal points.")
    return rows


def _tokens(line: Cell, commas_separate: bool) -> list[Cell]:
    text = line.text.strip()
    if ";" in text or ("," in text and commas_separate and not re.search(r"[^,\s]\s+[^,\s]", text)):
        return _split_all([replace(line, text=text)], ";" if ";" in text else ",")[0]
    return [replace(line, text=part.strip('"')) for part in text.split()]


def _is_numeric(row: list[Cell]) -> bool:
    n_numbers = sum(cell.is_number or cell.text.lower() in ("n/a", "nan") for cell in row)
    return bool(row) and (
        2 * n_numbers > len(row) or (row[0].is_number and 2 * n_numbers == len(row))
    )


def _split_all(lines: list[Cell], delimiter: str) -> list[list[Cell]]:
    """Split each line, dropping the empty cells at its end."""
    rows = []
    for line in lines:
        text = line.text.strip() if delimiter == " " else line.text
        parts = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        cells = [replace(line, text=" ".join(part.split())) for part in parts]
        while len(cells) > 1 and not cells[-1].text:
            cells.pop()
        rows.append(cells)
    return rows


def _header_index(rows: list[list[Cell]], known_column: str | None) -> int | None:
    if known_column is None:
        first = next((i for i, row in enumerate(rows) if _is_numeric(row)), 0)
        # A row of units is as wide as the header; a title is not.
        return next((i for i in range(first) if len(rows[i]) == len(rows[first - 1])), None)
    named = [i for i, row in enumerate(rows) if key(known_column) in (key(c.text) for c in row)]
    # A title may mention the column too, but the header is the wider.
    return max(named, key=lambda i: len(rows[i]), default=None)


def _fitted(row: list[Cell], header: list[Cell]) -> list[Cell]:
    if len(row) > len(header):
        raise row[0].error(
            f"{len(row)} values under {len(header)} column names. If commas mark decimals, they "
            "cannot also separate columns."
        )
    return row + [replace(row[0], text="")] * (len(header) - len(row))
