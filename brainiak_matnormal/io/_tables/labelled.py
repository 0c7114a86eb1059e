"""Read small tables about conditions, whose rows and columns may or may not have labels."""

import re
from dataclasses import dataclass, replace

import numpy as np

from .cells import Row, is_missing, is_number, split_cells, to_number, trimmed
from .delimiter import guess_delimiter, is_in_most
from .table import Table, key
from .text import Line, PathLike, read_lines

#: Under one of these headers, a column of numbers holds the conditions' codes.
_LABEL_HEADERS = ("condition", "conditions", "trialtype", "code", "id", "label", "item", "stimulus")


@dataclass(frozen=True)
class Labelled:
    """A table whose labels have been separated from its values.

    Attributes
    ----------
    body : Table
        The values.
    rows, columns : list of str or None
        The labels of the rows and of the columns, if the table has them.
    corner : str
        The header's cell above the row labels.
    """

    body: Table
    rows: list[str] | None
    columns: list[str] | None
    corner: str = ""


def read_grid(path: PathLike, conditions: list[str]) -> tuple[Table, list[str] | None]:
    """Return all of a table's cells, labels included, and any header in a comment above them."""
    lines = [line for line in read_lines(path) if not line.is_empty]
    # A condition's name may itself start with "#".
    content = [
        line
        for line in lines
        if not line.is_comment or line.text.lstrip().startswith(tuple(conditions))
    ]
    if _starts_with_title(content, conditions):
        content = content[1:]
    if not content:
        raise ValueError(f"{path} has no rows.")
    delimiter = _delimiter(content, conditions)
    rows = _aligned([Row(line, _split(line.text, delimiter)) for line in content], conditions)
    cells = np.array([row.cells for row in rows], dtype=object)
    line_numbers = np.array([row.line.number for row in rows])
    above = lines[: lines.index(content[0])]
    width = cells.shape[1]
    comment = _commented_header(above[-1], delimiter, width, conditions) if above else None
    return Table(str(path), names=list(range(width)), cells=cells, lines=line_numbers), comment


def labelled(grid: Table, comment: list[str] | None, conditions: list[str]) -> Labelled:
    """Separate the row and column labels of a grid from its values.

    `comment` is a header that was written as a comment. The names of the `conditions` help to
    tell numeric labels from values.
    """
    table = _with_names_first(_without_notes(grid, conditions), conditions)
    header = comment
    if len(table) > 1 and _has_header(table.cells.tolist(), conditions):
        header = list(table.cells[0])
        table = table.take_rows(np.arange(1, len(table)))
    if _has_index_before_names(table, conditions):
        table = _without_first_column(table)
        header = header and header[1:]
    if not _has_row_labels(table, header, conditions):
        return Labelled(body=table, rows=None, columns=header)
    return Labelled(
        body=_without_first_column(table),
        rows=table.texts(0),
        columns=header and header[1:],
        corner=header[0] if header else "",
    )


def plain(label: str) -> str:
    """Normalise a label so that 1, 01 and 1.0 are equal, and drop Excel's leading apostrophe."""
    return re.sub(r"^0*(\d+)([.,]0+)?$", r"\1", " ".join(label.split()).removeprefix("'"))


def by_value(label: str) -> str:
    """Normalise a label as `plain` does, and also so that 0.5 and 0.50 are equal."""
    text = plain(label)
    return repr(to_number(text)) if is_number(text) and len(text) < 16 else text


def is_default_index(labels: list[str]) -> bool:
    """Return whether labels are a default index: pandas' 0, 1, 2, or R's 1, 2, 3 or V1, V2, V3."""
    numbers = [
        re.sub(r"^(?:[VX]|Var|\[,?)?(\d+)(?:,?\])?$", r"\1", plain(label)) for label in labels
    ]
    return any(numbers == [str(i + start) for i in range(len(labels))] for start in (0, 1))


def is_word(cell: str) -> bool:
    """Return whether a cell holds text, rather than a number or a missing value."""
    return not (is_number(cell) or is_missing(cell))


def _names_all(labels: list[str], conditions: list[str]) -> bool:
    """Return whether every condition is among the labels."""
    return set(map(by_value, labels)) >= set(map(by_value, conditions))


def _are_labels(cells: list[str], conditions: list[str]) -> bool:
    """Return whether cells are a default index, or name every condition."""
    return is_default_index(cells) or _names_all(cells, conditions)


def _starts_with_title(lines: list[Line], conditions: list[str]) -> bool:
    """Return whether the first line is a title above a blank line, or Excel's ``sep=`` line."""
    if len(lines) < 3:
        return False
    text = lines[0].text
    if text.startswith("sep="):
        return True
    is_one_cell = len(trimmed(re.split(r"[\t;,|]", text))) == 1
    if not is_one_cell or not is_word(text.split()[-1]):
        return False
    if any(condition in text for condition in conditions):
        return False
    gap_after_first = lines[1].number - lines[0].number > 1
    gap_after_second = lines[2].number - lines[1].number > 1
    return gap_after_first and not gap_after_second


def _delimiter(lines: list[Line], conditions: list[str]) -> str:
    """Return what separates the columns of most lines, or a tab if there is one column."""
    delimiter = guess_delimiter(lines, has_labels=True)
    if delimiter != " ":
        return delimiter
    first_cells = [split_cells(line.text, " ")[0] for line in lines]
    is_spaced = is_in_most(r'" +"|\d +\S|\S +[+\u2212-]?\d', lines)
    return " " if is_spaced or _names_all(first_cells, conditions) else "\t"


def _split(text: str, delimiter: str) -> list[str]:
    return [" ".join(cell.split()) for cell in split_cells(text, delimiter)]


def _aligned(rows: list[Row], conditions: list[str]) -> list[Row]:
    """Make the rows equally wide, without titles, notes or empty columns at the left."""
    while not any(row.cells and row.cells[0] for row in rows):
        rows = [Row(row.line, row.cells[1:]) for row in rows]
    width = int(np.max([len(trimmed(row.cells)) for row in rows]))

    def is_remark(row: Row) -> bool:
        cells = trimmed(row.cells)
        is_text = is_word(cells[0]) and cells[0] not in conditions
        return width > 2 and len(cells) == 1 and is_text

    rows = [row for row in rows if not is_remark(row)] or rows
    first = trimmed(rows[0].cells)
    others_are_full = all(len(trimmed(row.cells)) == width for row in rows[1:])
    # R leaves out the header's cell above the row names.
    if len(first) == width - 1 and first[0] and others_are_full:
        is_header = is_word(first[-1]) or _are_labels(first, conditions)
        rows[0] = Row(rows[0].line, ["", *first] if is_header else first)
    return [Row(row.line, (row.cells + [""] * width)[:width]) for row in rows]


def _without_notes(grid: Table, conditions: list[str]) -> Table:
    """Drop columns of remarks from a matrix whose header names the conditions."""

    def is_note(column: int) -> bool:
        name, *texts = grid.raw_texts(column)
        has_words = any(map(is_word, texts)) and not any(map(is_number, texts))
        return has_words and name not in conditions and not _names_all(texts, conditions)

    if len(grid) <= len(conditions) or not _names_all(list(grid.cells[0]), conditions):
        return grid
    kept = [column for column in grid.names if column == 0 or not is_note(column)]
    return replace(grid, names=list(range(len(kept))), cells=grid.cells[:, kept])


def _with_names_first(grid: Table, conditions: list[str]) -> Table:
    """Move the last column to the front, if it is the one that names the conditions."""
    first_cells = grid.raw_texts(0)
    last_cells = grid.raw_texts(len(grid.names) - 1)
    has_label_header = (
        key(last_cells[0]) in _LABEL_HEADERS and key(first_cells[0]) not in _LABEL_HEADERS
    )
    if has_label_header and _names_all(last_cells, conditions):
        names_are_last = True
    else:
        words = list(filter(is_word, last_cells))
        names_are_last = _names_all(words, conditions) and not _names_all(first_cells, conditions)
    return replace(grid, cells=np.roll(grid.cells, 1, axis=1)) if names_are_last else grid


def _has_header(rows: list[list[str]], conditions: list[str]) -> bool:
    """Return whether the first row holds column labels, rather than values."""
    first_row = rows[0]
    last_row = rows[-1]
    corner = first_row[0]
    after_corner = first_row[1:]
    width = len(first_row)

    # The conditions' names above a single row of values.
    if len(rows) == 2 and len(conditions) > 2 and _names_all(first_row, conditions):
        return True

    # An empty corner, as pandas writes it. Numbers can be names only if they are whole.
    could_be_names = not any(is_number(cell) and not plain(cell).isdigit() for cell in after_corner)
    is_only_corner_empty = not corner and all(after_corner)
    if is_only_corner_empty and (could_be_names or _names_all(after_corner, conditions)):
        return True

    # A table of categories, whose header is a word like any other.
    if is_word(last_row[-1]):
        if width > 1:
            return not any(_names_all([cell], [name]) for cell in first_row for name in conditions)
        return len(rows) > len(conditions) and first_row not in rows[1:]

    # Words above numbers.
    if any(map(is_word, after_corner)):
        return True
    if is_word(corner):
        if could_be_names and not is_word(last_row[0]):
            return True
        return len(rows) == width and _are_labels(after_corner, conditions)

    # Numbers alone are a header only if the table has one row too many.
    has_spare_row = len(rows) != width and len(rows) in (width + 1, len(conditions) + 1)
    return has_spare_row and _are_labels(first_row, conditions)


def _commented_header(
    line: Line, delimiter: str, width: int, conditions: list[str]
) -> list[str] | None:
    """Return the column labels in a comment, where NumPy writes them with any delimiter."""
    for candidate in delimiter + "\t,; ":
        labels = trimmed(_split(line.text.lstrip("# "), candidate))
        if len(labels) == width and set(map(plain, labels)) & set(conditions):
            return labels
    return None


def _has_index_before_names(table: Table, conditions: list[str]) -> bool:
    """Return whether the first column is a default index, and the second names the conditions."""
    if len(table.names) < 3 or not is_default_index(table.raw_texts(0)):
        return False
    return _names_all(table.raw_texts(1), conditions) and len(table.names) != len(table) + 1


def _has_row_labels(table: Table, header: list[str] | None, conditions: list[str]) -> bool:
    """Return whether the first column holds row labels, rather than values."""
    first_cells = table.raw_texts(0)
    width = len(table.names)
    if width == 1:
        return False
    if 2 * sum(map(is_word, first_cells)) > len(first_cells) or (header and not header[0]):
        return True
    names_conditions = _names_all(first_cells, conditions)
    if header and not _are_labels(header, conditions):  # The header names features.
        has_label_header = key(header[0]) in _LABEL_HEADERS
        if has_label_header or names_conditions:
            return True
    # Distances may also run 0, 1, 2, so a square table of numbers is taken as unlabelled.
    is_beside_square = width == len(table) + 1 or is_word(table.raw_texts(width - 1)[-1])
    is_named = width != len(table) and names_conditions
    return is_named or (is_beside_square and is_default_index(first_cells))


def _without_first_column(table: Table) -> Table:
    return replace(table, names=table.names[:-1], cells=table.cells[:, 1:])
