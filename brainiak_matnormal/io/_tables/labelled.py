"""Small tables about conditions, whose rows and columns may or may not have labels."""

import re
from dataclasses import dataclass, replace

import numpy as np

from .cells import Row, is_missing, is_number, split_cells, trimmed
from .delimiter import guess_delimiter, is_in_most
from .table import Table
from .text import Line, PathLike, read_lines


@dataclass(frozen=True)
class Labelled:
    """A table's body, and the labels of its rows and of its columns, or None."""

    body: Table
    rows: list[str] | None
    columns: list[str] | None


def read_labelled(path: PathLike, conditions: list[str]) -> Labelled:
    """Read a table. Labels that are numbers are told from values by the `conditions`' names."""
    lines = [line for line in read_lines(path) if not line.is_empty]
    content = [
        x for x in lines if not x.is_comment or x.text.lstrip().startswith(tuple(conditions))
    ]
    content = content[_starts_with_title(content, conditions) :]
    if not content:
        raise ValueError(f"{path} has no rows.")
    delimiter = _delimiter(content, conditions)
    rows = _aligned([Row(line, _split(line.text, delimiter)) for line in content], conditions)
    cells = np.array([row.cells for row in rows], dtype=object)
    numbers = np.array([row.line.number for row in rows])
    lasts = [cell for cell in cells[:, -1] if is_word(cell)]
    if _names_all(lasts, conditions) and not _names_all(list(cells[:, 0]), conditions):
        cells = np.roll(cells, 1, axis=1)  # The conditions' names come last.
    table = Table(str(path), list(range(cells.shape[1])), cells, numbers)
    header = None
    if len(table) > 1 and _has_header(cells.tolist(), conditions):
        header, table = list(cells[0]), table.take_rows(np.arange(1, len(table)))
    elif above := lines[: lines.index(content[0])]:
        header = _commented_header(above[-1], delimiter, cells.shape[1], conditions)
    if _has_index_before_names(table, conditions):
        table, header = _without_first(table), header and header[1:]
    if not _has_row_labels(table, header, conditions):
        return Labelled(table, None, header)
    return Labelled(_without_first(table), table.texts(0), header and header[1:])


def plain(label: str) -> str:
    """Write a label so that 1, 01 and 1.0 agree, without the apostrophe that protects text."""
    return re.sub(r"^0*(\d+)([.,]0+)?$", r"\1", " ".join(label.split()).removeprefix("'"))


def are_made_up(labels: list[str]) -> bool:
    """Whether labels only count, as pandas' 0, 1, 2 and R's 1, 2, 3 or V1, V2, V3 do."""
    numbers = [re.sub(r"^(?:[VX]|Var|\[,?)?(\d+)(?:,?\])?$", r"\1", plain(x)) for x in labels]
    return any(numbers == [str(i + start) for i in range(len(labels))] for start in (0, 1))


def is_word(cell: str) -> bool:
    return not (is_number(cell) or is_missing(cell))


def _names_all(labels: list[str], conditions: list[str]) -> bool:
    return set(map(plain, labels)) >= set(map(plain, conditions))


def _are_labels(cells: list[str], conditions: list[str]) -> bool:
    return are_made_up(cells) or _names_all(cells, conditions)


def _starts_with_title(lines: list[Line], conditions: list[str]) -> bool:
    """Whether the first line is a title above a blank line, or Excel's ``sep=`` line."""
    if len(lines) < 3 or lines[0].text.startswith("sep="):
        return len(lines) > 2
    gaps = np.diff([line.number for line in lines[:3]]) > 1
    is_one_cell = len(trimmed(re.split(r"[\t;,|]", text := lines[0].text))) == 1
    is_text = is_one_cell and is_word(text.split()[-1]) and not any(x in text for x in conditions)
    return bool(is_text and gaps[0] and not gaps[1])


def _delimiter(lines: list[Line], conditions: list[str]) -> str:
    """Return what separates the columns of most lines, or a tab if there is one column."""
    if (mark := guess_delimiter(lines, has_labels=True)) != " ":
        return mark
    firsts = [split_cells(line.text, " ")[0] for line in lines]
    is_spaced = is_in_most(r'" +"|\d +\S|\S +[+\u2212-]?\d', lines)
    return " " if is_spaced or _names_all(firsts, conditions) else "\t"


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
    first, *others = (trimmed(row.cells) for row in rows)
    # R leaves out the header's cell above the rows' names.
    if len(first) == width - 1 and first[0] and all(len(own) == width for own in others):
        is_header = is_word(first[-1]) or _are_labels(first, conditions)
        rows[0] = Row(rows[0].line, ["", *first] if is_header else first)
    return [Row(row.line, (row.cells + [""] * width)[:width]) for row in rows]


def _has_header(cells: list[list[str]], conditions: list[str]) -> bool:
    (corner, *rest), width = cells[0], len(cells[0])
    could_be_names = not any(is_number(x) and not plain(x).isdigit() for x in rest)
    if not corner and all(rest) and (could_be_names or _names_all(rest, conditions)):
        return True
    if is_word(cells[-1][-1]):  # Categories, whose header is a word like any other.
        if width > 1:
            return not any(_names_all([cell], [name]) for cell in cells[0] for name in conditions)
        return len(cells) > len(conditions) and cells[0] not in cells[1:]
    if any(map(is_word, rest)) or (
        could_be_names and is_word(corner) and not is_word(cells[-1][0])
    ):
        return True
    if is_word(corner):
        return len(cells) == width and _are_labels(rest, conditions)
    has_spare_row = len(cells) != width and len(cells) in (width + 1, len(conditions) + 1)
    return has_spare_row and _are_labels(cells[0], conditions)


def _commented_header(
    line: Line, delimiter: str, width: int, conditions: list[str]
) -> list[str] | None:
    """NumPy writes a header as a comment, with any delimiter."""
    splits = (trimmed(_split(line.text.lstrip("# "), own)) for own in delimiter + "\t,; ")
    fitting = (x for x in splits if len(x) == width and set(map(plain, x)) & set(conditions))
    return next(fitting, None)


def _has_index_before_names(table: Table, conditions: list[str]) -> bool:
    if len(table.names) < 3 or not are_made_up(table.raw_texts(0)):
        return False
    return _names_all(table.raw_texts(1), conditions) and len(table.names) != len(table) + 1


def _has_row_labels(table: Table, header: list[str] | None, conditions: list[str]) -> bool:
    firsts, width = table.raw_texts(0), len(table.names)
    if width == 1:
        return False
    if 2 * sum(map(is_word, firsts)) > len(firsts) or (header and not header[0]):
        return True
    # Distances may also run 0, 1, 2, so a square table of numbers is taken as unlabelled.
    is_beside_square = width == len(table) + 1 or is_word(table.raw_texts(width - 1)[-1])
    is_named = width != len(table) and _names_all(firsts, conditions)
    return is_named or (is_beside_square and are_made_up(firsts))


def _without_first(table: Table) -> Table:
    return replace(table, names=table.names[:-1], cells=table.cells[:, 1:])
