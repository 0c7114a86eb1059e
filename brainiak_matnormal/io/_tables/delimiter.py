"""What separates a table's columns."""

import re
from collections.abc import Sequence

from .cells import is_missing, is_number
from .text import Line

_VALUE = r"(?:\d|n/a|[Nn]a[Nn]|NA)"
_SPACED_NUMBERS = rf'{_VALUE}"? +"?(?:[+\u2212-]?\.?{_VALUE})'
_ONE_DECIMAL_COMMA = re.compile(r"\s*[+\u2212-]?\d+(,\d+)?([eE][+-]?\d+)?\s*")


def guess_delimiter(rows: list[Line], above: Sequence[Line] = (), has_labels: bool = False) -> str:
    """Return the delimiter of `rows`, which lie under the lines `above`. A space is any gap."""

    def shows(pattern: str) -> bool:
        return is_in_most(pattern, rows) if has_labels else any(_matches(pattern, rows))

    is_spaced = shows(_SPACED_NUMBERS)
    # Among numbers alone, tabs beside spaces only align the columns.
    if mark := next((x for x in "\t;|"[is_spaced and not has_labels :] if shows(re.escape(x))), ""):
        return mark
    if not shows(",") or (is_spaced and not shows(r"\.")):
        return " "
    if not all(_ONE_DECIMAL_COMMA.fullmatch(line.text) for line in rows):
        return ","
    if not above:
        raise rows[0].error("the commas may mark decimals or separate columns. Add a header.")
    return "," if "," in above[-1].text else " "


def is_in_most(pattern: str, rows: list[Line]) -> bool:
    """A label may hold any character, so only what most rows have counts."""
    return 2 * sum(_matches(pattern, rows)) > len(rows)


def _matches(pattern: str, rows: list[Line]) -> list[bool]:
    """Search outside comments and quoted words."""
    texts = (re.sub(r'"[^"]*"', _unless_word, line.text.partition(" # ")[0]) for line in rows)
    return [re.search(pattern, text) is not None for text in texts]


def _unless_word(quoted: re.Match[str]) -> str:
    return quoted[0] if is_number(quoted[0][1:-1]) or is_missing(quoted[0][1:-1]) else '"text"'
