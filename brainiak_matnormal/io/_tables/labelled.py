"""Small tables about conditions, whose rows and columns may or may not have labels."""

import re
from dataclasses import dataclass, replace

import numpy as np

from .cells import Row, is_missing, is_number, split_cells, to_number, trimmed
from .delimiter import guess_delimiter, is_in_most
from .table import Table, key
from .text import Line, PathLike, read_lines

#: Headers that make a column of numbers the conditions' codes.
_OF_LABELS = ("condition", "conditions", "trialtype", "code", "id", "label", "item", "stimulus")


@dataclass(frozen=True)
class Labelled:
    """A table's body, the labels of its rows and columns or None, and the cell above the rows'."""

    body: Table
    rows: list[str] | None
    columns: list[str] | None
    corner: str = ""


def read_grid(path: PathLike, conditions: list[str]) -> tuple[Table, list[str] | None]:
    """Return all of a table's cells, labels included, and any header in a comment above them."""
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
    above = lines[: lines.index(content[0])]
    width = cells.shape[1]
    comment = _commented_header(above[-1], delimiter, width, conditions) if above else None
    return Table(str(path), list(range(width)), cells, numbers), comment


def labelled(grid: Table, comment: list[str] | None, conditions: list[str]) -> Labelled:
    """Take the labels off a grid. The `conditions` tell labels that are numbers from values."""
    table = _with_names_first(_without_notes(grid, conditions), conditions)
    header = comment
    if len(table) > 1 and _has_header(table.cells.tolist(), conditions):
        header = list(table.cells[0])
        table = table.take_rows(np.arange(1, len(table)))
    if _has_index_before_names(table, conditions):
        table = _without_first(table)
        header = header and header[1:]
    if not _has_row_labels(table, header, conditions):
        return Labelled(table, None, header)
    return Labelled(
        _without_first(table), table.texts(0), header and header[1:], (header or [""])[0]
    )


def plain(label: str) -> str:
    """Write a label so that 1, 01 and 1.0 agree, without the apostrophe that protects text."""
    return re.sub(r"^0*(\d+)([.,]0+)?$", r"\1", " ".join(label.split()).removeprefix("'"))


def by_value(label: str) -> str:
    """Write a label as `plain` does, and so that 0.5 and 0.50 agree too."""
    text = plain(label)
    return repr(to_number(text)) if is_number(text) and len(text) < 16 else text


def are_made_up(labels: list[str]) -> bool:
    """Whether labels only count, as pandas' 0, 1, 2 and R's 1, 2, 3 or V1, V2, V3 do."""
    numbers = [re.sub(r"^(?:[VX]|Var|\[,?)?(\d+)(?:,?\])?$", r"\1", plain(x)) for x in labels]
    return any(numbers == [str(i + start) for i in range(len(labels))] for start in (0, 1))


def is_word(cell: str) -> bool:
    return not (is_number(cell) or is_missing(cell))


def _names_all(labels: list[str], conditions: list[str]) -> bool:
    return set(map(by_value, labels)) >= set(map(by_value, conditions))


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
    firsts = grid.raw_texts(0)
    lasts = grid.raw_texts(len(grid.names) - 1)
    is_headed = key(lasts[0]) in _OF_LABELS and key(firsts[0]) not in _OF_LABELS
    if is_headed and _names_all(lasts, conditions):
        are_last = True
    else:
        words = list(filter(is_word, lasts))
        are_last = _names_all(words, conditions) and not _names_all(firsts, conditions)
    return replace(grid, cells=np.roll(grid.cells, 1, axis=1)) if are_last else grid


def _has_header(cells: list[list[str]], conditions: list[str]) -> bool:
    (corner, *rest) = cells[0]
    width = len(cells[0])
    if len(cells) == 2 < len(conditions) and _names_all(cells[0], conditions):
        return True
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
    firsts = table.raw_texts(0)
    width = len(table.names)
    if width == 1:
        return False
    if 2 * sum(map(is_word, firsts)) > len(firsts) or (header and not header[0]):
        return True
    heads_features = header and not _are_labels(header, conditions)
    if (
        header
        and heads_features
        and (key(header[0]) in _OF_LABELS or _names_all(firsts, conditions))
    ):
        return True
    # Distances may also run 0, 1, 2, so a square table of numbers is taken as unlabelled.
    is_beside_square = width == len(table) + 1 or is_word(table.raw_texts(width - 1)[-1])
    is_named = width != len(table) and _names_all(firsts, conditions)
    return is_named or (is_beside_square and are_made_up(firsts))


def _without_first(table: Table) -> Table:
    return replace(table, names=table.names[:-1], cells=table.cells[:, 1:])
