"""Find a text table's header and delimiter, under whatever title it has."""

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

#: The layout shows in this many lines that are not comments.
_SAMPLE = 100

_UNIT = re.compile(r"|\(.*\)|\[.*\]|s|sec|ms|mm|deg|degrees|rad|radians|a\.u\.|%|-")


def table_with_column(lines: list[Line], is_known: Callable[[str], bool]) -> Table | None:
    """Return the table of several columns whose header has a name that `is_known`, if any."""
    sample = _sample(lines)
    last = sample[-1].number if len(sample) == _SAMPLE else float("inf")
    head = [line for line in lines if line.number <= last and not line.is_empty]
    for delimiter in _DELIMITERS:
        named = (x for x in head if any(map(is_known, _words(x, delimiter))))
        ranked = list(filter(None, (_ranked(line, sample, delimiter) for line in named)))
        if ranked:
            header = max(ranked, key=lambda pair: pair[0])[1]
            return named_table(header, _below(lines, header.line), delimiter)
    return None


def table_of_numbers(lines: list[Line], path: PathLike) -> Table:
    """Return a table that is mostly numbers, with or without a header."""
    first = next((line for line in lines if _is_data(line)), None)
    if first is None:
        raise ValueError(f"{path} has no rows of numbers.")
    start = lines.index(first)
    if _starts_with_typing_error(lines[:start], first):
        raise lines[start - 1].error(
            f"{quoted(lines[start - 1].text.strip())} is not a plain number."
        )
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
    """In one column, "about 1" under a name is a row, and no header under a title."""
    if len(above) < 2 or not is_number(first.text) or any(x.is_comment for x in above[-2:]):
        return False
    name, row = (line.text.split() for line in above[-2:])
    is_next = above[-2].number + 2 == first.number
    return is_next and len(name) == 1 < len(row) and name[0].isidentifier() and is_number(row[-1])


def _sample(lines: list[Line]) -> list[Line]:
    return list(islice((x for x in lines if not (x.is_empty or x.is_comment)), _SAMPLE))


def _below(lines: list[Line], header: Line) -> list[Line]:
    return [line for line in lines if line.number > header.number]


def _names(line: Line, delimiter: str, width: int | None) -> list[str]:
    """Split a header. NumPy writes one as a comment, with any delimiter, so it must fit `width`."""
    if not line.is_comment:
        return trimmed(split_cells(line.text, delimiter))
    text = line.text.strip().lstrip("# ")
    splits = (trimmed(split_cells(text, own)) for own in delimiter + _DELIMITERS)
    return next((names for names in splits if width in (len(names), None)), [])


def _words(line: Line, delimiter: str) -> list[str]:
    text = line.text.lstrip("# ")
    cells = re.split(r'[\s;,|"]+', text) if line.is_comment else split_cells(text, delimiter)
    return [cell for cell in cells if not is_number(cell)]


def _ranked(line: Line, sample: list[Line], delimiter: str) -> tuple[tuple[int, ...], Row] | None:
    """Say how like a header a line is: a title, a comment or a row may hold a column's name too."""
    width = len(split_cells(line.text, delimiter))
    below = next(split_rows(_below(sample, line), delimiter, width), None)
    names = _names(line, delimiter, len(below.cells) if below else None)
    if len(names) < 2 or (below and len(below.cells) < 2):
        return None
    heads_numbers = below is None or any(map(is_number, below.cells))
    rank = not any(map(is_number, names)), heads_numbers, not line.is_comment, len(names)
    return rank, Row(line, names)


def _is_data(line: Line) -> bool:
    """A line with a typing error is mostly numbers, and must not be passed over as a title."""
    if line.is_empty or line.is_comment or line.text.startswith("/"):  # FSL's fields have slashes.
        return False
    text = line.text.partition(" # ")[0]
    delimiter = next((own for own in _DELIMITERS if own in text.strip()), " ")
    cells = [cell for cell in split_cells(text, delimiter) if cell.strip()]
    values = [cell for cell in cells if all(map(_is_value, cell.split()))]
    return 2 * len(values) > len(cells) or (
        2 * len(values) == len(cells) and any(map(_is_decimal, values))
    )


def _is_value(cell: str) -> bool:
    is_flag_or_error = cell.lower() in ("true", "false", "inf", "-inf") or cell.startswith("#")
    return is_number(cell) or is_missing(cell) or is_flag_or_error


def _is_decimal(cell: str) -> bool:
    return is_number(cell) and re.search("[.,eE]", cell) is not None


def _header_above(above: list[Line], rows: list[Row], delimiter: str) -> Row | None:
    """Return the line that names the columns of `rows`; a title does not fit them."""
    width = max(len(trimmed(row.cells)) for row in rows)
    plain = [line for line in above if not line.is_comment and not line.text.startswith("/")]
    if len(plain) > 1 and all(_UNIT.fullmatch(x.strip()) for x in _names(plain[-1], delimiter, 0)):
        plain.pop()
    for line in plain[-1:]:
        names = _names(line, "\t" if "\t" in line.text or width == 1 else delimiter, width)
        # With a name too few or too many it is still the header, and is refused with the cause.
        nearly_fits = delimiter != " " and len(names) >= max(3, width - 1)
        fits = width <= len(names) <= max(len(row.cells) for row in rows)
        if fits or nearly_fits or has_row_names(rows, len(names), delimiter):
            return Row(line, names)
    for line in [x for x in above if x.is_comment and not re.match(r"\W*\d", x.text)][-1:]:
        names = _names(line, delimiter, width)
        is_remark = (width == 1 and " " in "".join(names)) or any(map(is_number, names))
        if names and not is_remark and all(re.search(r"\w", name) for name in names):
            return Row(line, names)
    return None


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
    counts = any(names == [str(i + start) for i in range(len(names))] for start in (0, 1))
    has_word = any(re.search(r"[^\W\d]{3}", name) and not _is_value(name) for name in names)
    below = [row.cells[0] for row in rows[1:]]
    if has_word:
        return all(_is_value(cell.strip()) for cell in rows[1].cells)
    return counts and all(_is_decimal(cell) or is_missing(cell) for cell in below)
