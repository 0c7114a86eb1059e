"""Tables that a spreadsheet opens without changing them."""

import csv
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

_MONTH = (
    r"(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    r"|oct(ober)?|(nov|dec)(ember)?)"
)

#: What a spreadsheet would change. Apostrophes before it count too, so that one can be removed.
_NOT_LEFT_AS_TEXT = re.compile(
    rf"""(?!([1-9]\d{{0,10}}|0)\Z) ['\s]* (
        [=+\-@].*                                                   # a formula
        | [$€£(]* [.,]? \d[\d.,]* (e[+-]?\d+)? [ ]?[%)€]?           # a number
        | \d+ ([-/:. ]\d+)+ (T[\d:.]+Z?)? | \d[\d:]* [ ]?[ap]m      # a date or a time
        | (\d+[-/ ]?)? {_MONTH} ([-/,. ]*\d+){{1,2}} | \d+[-/ ]?{_MONTH}
        | true | false | \#n/a | \#[a-z/0]+[!?]                     # a truth value or an error
    ) \s* | [\t\r\n].*""",
    re.IGNORECASE | re.VERBOSE | re.DOTALL,
)


def write_tsv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a table. Text that a spreadsheet would change gets a leading apostrophe."""
    _write(path, [[_cell(value) for value in row] for row in [header, *rows]])


def write_matrix(path: Path, conditions: Sequence[Any], matrix: Any) -> None:
    """Numbers are formatted a row at a time, as single trials have millions."""
    names = list(map(_cell, conditions))
    style = " ".join(["%.9g"] * len(conditions))
    cells = ((style % tuple(row)).replace("nan", "n/a").split() for row in matrix)
    _write(path, [["condition", *names], *([x, *row] for x, row in zip(names, cells, strict=True))])


def _write(path: Path, texts: list[list[str]]) -> None:
    # Without a byte-order mark, Excel takes UTF-8 for a legacy code page.
    encoding = "utf-8" if all("".join(row).isascii() for row in texts) else "utf-8-sig"
    with open(path, "w", encoding=encoding, errors="backslashreplace", newline="") as stream:
        csv.writer(stream, delimiter="\t", lineterminator="\n").writerows(texts)


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return "'" + value if _NOT_LEFT_AS_TEXT.fullmatch(value) else value
    return "n/a" if value != value else f"{value:.9g}"
