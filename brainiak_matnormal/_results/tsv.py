"""Write TSV files that a spreadsheet can open without changing their text."""

import csv
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

_MONTH = (
    r"(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    r"|oct(ober)?|(nov|dec)(ember)?)"
)

#: Text that a spreadsheet would run or convert, and which we mark with a leading apostrophe. It
#: also matches if it already starts with apostrophes, so that a reader can always remove one.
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
    """Write a matrix of conditions x conditions, with their names on both axes."""
    names = [_cell(condition) for condition in conditions]
    # A matrix of single trials has millions of numbers, so a whole row is formatted at once.
    row_format = " ".join(["%.9g"] * len(conditions))
    rows = [["condition", *names]]
    for name, values in zip(names, matrix, strict=True):
        text = (row_format % tuple(values)).replace("nan", "n/a")
        rows.append([name, *text.split()])
    _write(path, rows)


def _write(path: Path, texts: list[list[str]]) -> None:
    # Without a byte-order mark, Excel takes UTF-8 for a legacy code page.
    encoding = "utf-8" if all("".join(row).isascii() for row in texts) else "utf-8-sig"
    with open(path, "w", encoding=encoding, errors="backslashreplace", newline="") as stream:
        csv.writer(stream, delimiter="\t", lineterminator="\n").writerows(texts)


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return "'" + value if _NOT_LEFT_AS_TEXT.fullmatch(value) else value
    is_nan = value != value
    return "n/a" if is_nan else f"{value:.9g}"
