"""Find the header and the delimiter of a text table, which may have a title above it."""

import re
from collections.abc import Callable
from itertools import islice

from .cells import Row, is_missing, is_number, split_cells, split_rows, trimmed
from .delimiter import guess_delimiter
from .rows import bare_table, has_row_names, named_table
from .table import Table, quoted
from .text import Line, PathLike

#: Spaces come last: they separate columns only if nothing else does.
_DELIMITERS = "\t;,| "

#: The layout is guessed from this many lines, not counting comments.
_N_SAMPLE_LINES = 100

_UNIT = re.compile(r"|\(.*\)|\[.*\]|s|sec|ms|mm|deg|degrees|rad|radians|a\.u\.|%|-")


def table_with_column(lines: list[Line], is_known: Callable[[str], bool]) -> Table | None:
    """Return the table whose header has a name for which `is_known` is true, or else None.

    The table must have at least two columns.
    """
    sample = _sample(lines)
    last_number = sample[-1].number if len(sample) == _N_SAMPLE_LINES else float("inf")
    head = [line for line in lines if line.number <= last_number and not line.is_empty]
    for delimiter in _DELIMITERS:
        candidates = []
        for line in head:
            if any(map(is_known, _words(line, delimiter))):
                candidate = _rank_as_header(line, sample, delimiter)
                if candidate is not None:
                    candidates.append(candidate)
        if candidates:
            _, header = max(candidates, key=lambda ranked: ranked[0])
            return named_table(header, _below(lines, header.line), delimiter)
    return None


def table_of_numbers(lines: list[Line], path: PathLike) -> Table:
    """Return a table that is mostly numbers, with or without a header."""
    first = next((line for line in lines if _is_data(line)), None)
    if first is None:
        raise ValueError(f"{path} has no rows of numbers.")
    start = lines.index(first)
    if _starts_with_typing_error(lines[:start], first):
        mistyped = lines[start - 1]
        raise mistyped.error(f"{quoted(mistyped.text.strip())} is not a plain number.")
    above = [line for line in lines[:start] if not line.is_empty]
    sample = _sample(lines[start:])
    delimiter = guess_delimiter(sample, above)
    rows = [Row(line, split_cells(line.text, delimiter)) for line in sample]
    if header := _header_above(above, rows, delimiter):
        return named_table(header, _below(lines, above[-1]), delimiter)
    if _is_header_of_numbers(rows, delimiter):
        return named_table(Row(first, trimmed(rows[0].cells)), lines[start + 1 :], delimiter)
    return bare_table(lines[start:], delimiter)


def _starts_with_typing_error(above: list[Line], first: Line) -> bool:
    """Return whether the line before the `first` number of a single column is a mistyped value.

    For example, "about 1" under a column name is a row, and not a header under a title.
    """
    if len(above) < 2 or not is_number(first.text):
        return False
    header, suspect = above[-2:]
    if header.is_comment or suspect.is_comment or header.number + 2 != first.number:
        return False
    header_words = header.text.split()
    suspect_words = suspect.text.split()
    is_column_name = len(header_words) == 1 and header_words[0].isidentifier()
    return is_column_name and len(suspect_words) > 1 and is_number(suspect_words[-1])


def _sample(lines: list[Line]) -> list[Line]:
    content = (line for line in lines if not (line.is_empty or line.is_comment))
    return list(islice(content, _N_SAMPLE_LINES))


def _below(lines: list[Line], header: Line) -> list[Line]:
    return [line for line in lines if line.number > header.number]


def _names(line: Line, delimiter: str, width: int | None) -> list[str]:
    """Split a header into column names.

    NumPy writes the header as a comment, with any delimiter. A comment is therefore split with the
    first delimiter that gives `width` names, and has no names if none does.
    """
    if not line.is_comment:
        return trimmed(split_cells(line.text, delimiter))
    text = line.text.strip().lstrip("# ")
    for candidate in delimiter + _DELIMITERS:
        names = trimmed(split_cells(text, candidate))
        if width is None or len(names) == width:
            return names
    return []


def _words(line: Line, delimiter: str) -> list[str]:
    """Return the cells of a line that are not numbers, and so may be column names."""
    text = line.text.lstrip("# ")
    cells = re.split(r'[\s;,|"]+', text) if line.is_comment else split_cells(text, delimiter)
    return [cell for cell in cells if not is_number(cell)]


def _rank_as_header(
    line: Line, sample: list[Line], delimiter: str
) -> tuple[tuple[int, ...], Row] | None:
    """Return a rank for how much a line looks like a header, and its names; None if it cannot be.

    A title, a comment or a row may contain a column's name too. The highest rank wins.
    """
    width = len(split_cells(line.text, delimiter))
    below = next(split_rows(_below(sample, line), delimiter, width), None)
    names = _names(line, delimiter, len(below.cells) if below else None)
    if len(names) < 2 or (below and len(below.cells) < 2):
        return None
    has_no_numbers = not any(map(is_number, names))
    is_above_numbers = below is None or any(map(is_number, below.cells))
    rank = (has_no_numbers, is_above_numbers, not line.is_comment, len(names))
    return rank, Row(line, names)


def _is_data(line: Line) -> bool:
    """Return whether a line is mostly numbers.

    Not all cells need be: a row with a typing error must not be skipped as a title.
    """
    if line.is_empty or line.is_comment or line.text.startswith("/"):  # FSL's fields have slashes.
        return False
    text = line.text.partition(" # ")[0]
    delimiter = next((candidate for candidate in _DELIMITERS if candidate in text.strip()), " ")
    cells = [cell for cell in split_cells(text, delimiter) if cell.strip()]
    values = [cell for cell in cells if all(map(_is_value, cell.split()))]
    if 2 * len(values) == len(cells):
        return any(map(_is_decimal, values))
    return 2 * len(values) > len(cells)


def _is_value(cell: str) -> bool:
    """Return whether a cell is a number, a missing value, a boolean or a spreadsheet's error."""
    is_flag_or_error = cell.lower() in ("true", "false", "inf", "-inf") or cell.startswith("#")
    return is_number(cell) or is_missing(cell) or is_flag_or_error


def _is_decimal(cell: str) -> bool:
    return is_number(cell) and re.search("[.,eE]", cell) is not None


def _header_above(above: list[Line], rows: list[Row], delimiter: str) -> Row | None:
    """Return the header among the lines `above` the rows, or None if no line fits the columns."""
    width = max(len(trimmed(row.cells)) for row in rows)

    text_lines = [line for line in above if not line.is_comment and not line.text.startswith("/")]
    if len(text_lines) > 1 and _is_line_of_units(text_lines[-1], delimiter):
        text_lines.pop()
    if text_lines:
        line = text_lines[-1]
        header_delimiter = "\t" if "\t" in line.text or width == 1 else delimiter
        names = _names(line, header_delimiter, width)
        # With a name too few or too many it is still the header, and is refused with the cause.
        nearly_fits = delimiter != " " and len(names) >= max(3, width - 1)
        fits = width <= len(names) <= max(len(row.cells) for row in rows)
        if fits or nearly_fits or has_row_names(rows, len(names), delimiter):
            return Row(line, names)

    comments = [line for line in above if line.is_comment and not re.match(r"\W*\d", line.text)]
    if comments:
        line = comments[-1]
        names = _names(line, delimiter, width)
        is_remark = (width == 1 and " " in "".join(names)) or any(map(is_number, names))
        if names and not is_remark and all(re.search(r"\w", name) for name in names):
            return Row(line, names)
    return None


def _is_line_of_units(line: Line, delimiter: str) -> bool:
    return all(_UNIT.fullmatch(cell.strip()) for cell in _names(line, delimiter, width=0))


def _is_header_of_numbers(rows: list[Row], delimiter: str) -> bool:
    """Whether the first row names the columns 0, 1, 2, as pandas does, or by numeric codes."""
    names = [cell.strip() for cell in trimmed(rows[0].cells)]
    if len(rows) < 2 or len(names) < 2 or len(set(names)) < len(names):
        return False
    if any(_is_decimal(name) or is_missing(name) for name in names[1:]):
        return False
    if not names[0]:
        return all(row.cells[0].strip() for row in rows[1:])
    if has_row_names(rows[1:], len(names), delimiter):
        return True

    has_word = any(re.search(r"[^\W\d]{3}", name) and not _is_value(name) for name in names)
    first_cells = [row.cells[0] for row in rows[1:]]
    if has_word:
        return all(_is_value(cell.strip()) for cell in rows[1].cells)
    is_numbered = any(names == [str(i + start) for i in range(len(names))] for start in (0, 1))
    return is_numbered and all(_is_decimal(cell) or is_missing(cell) for cell in first_cells)
