"""Guess which character separates a table's columns."""

import re
from collections.abc import Sequence

from .cells import is_missing, is_number
from .text import Line

_VALUE = r"(?:\d|n/a|[Nn]a[Nn]|NA)"
_SPACED_NUMBERS = rf'{_VALUE}"? +"?(?:[+\u2212-]?\.?{_VALUE})'
_ONE_DECIMAL_COMMA = re.compile(r"\s*[+\u2212-]?\d+(,\d+)?([eE][+-]?\d+)?\s*")


def guess_delimiter(rows: list[Line], above: Sequence[Line] = (), has_labels: bool = False) -> str:
    """Return the delimiter of `rows`, where " " stands for any white space.

    `above` are the lines before the rows, such as a header. `has_labels` says that the rows may
    hold text, which can contain any character.
    """

    def occurs(pattern: str) -> bool:
        return is_in_most(pattern, rows) if has_labels else any(_matches(pattern, rows))

    is_spaced = occurs(_SPACED_NUMBERS)
    # Among numbers alone, tabs beside spaces only align the columns.
    candidates = ";|" if is_spaced and not has_labels else "\t;|"
    for candidate in candidates:
        if occurs(re.escape(candidate)):
            return candidate
    if not occurs(",") or (is_spaced and not occurs(r"\.")):
        return " "
    if not all(_ONE_DECIMAL_COMMA.fullmatch(line.text) for line in rows):
        return ","
    if not above:
        raise rows[0].error("the commas may mark decimals or separate columns. Add a header.")
    return "," if "," in above[-1].text else " "


def is_in_most(pattern: str, rows: list[Line]) -> bool:
    """Return whether more than half of the rows contain `pattern`."""
    return 2 * sum(_matches(pattern, rows)) > len(rows)


def _matches(pattern: str, rows: list[Line]) -> list[bool]:
    """Return whether each row contains `pattern`, outside comments and quoted text."""
    uncommented = (line.text.partition(" # ")[0] for line in rows)
    texts = (re.sub(r'"[^"]*"', _hide_quoted_text, text) for text in uncommented)
    return [re.search(pattern, text) is not None for text in texts]


def _hide_quoted_text(quoted: re.Match[str]) -> str:
    """Replace a quoted cell with a placeholder, unless it is a number or a missing value."""
    content = quoted[0][1:-1]
    return quoted[0] if is_number(content) or is_missing(content) else '"text"'
