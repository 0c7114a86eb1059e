"""A table from a file or from memory, which can say where each of its cells stands."""

import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ..._core.typing import Array
from .cells import TRUTH, is_missing, to_number
from .encodings import UNDECODED

_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def key(name: Any) -> str:
    """Return a column's name without its case, spacing or punctuation."""
    return re.sub(r"[\W_]+", "", str(name).casefold())


def quoted(text: str) -> str:
    """Show a cell in a message, however long it is."""
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


@dataclass(frozen=True)
class Table:
    """Cells, which are read as text or numbers only once their column is chosen.

    Attributes
    ----------
    source : str
        The file, or words for a table in memory.
    names : list
        The columns' names, or their numbers if there is no header.
    cells : ndarray of shape (n_rows, n_columns)
    lines : ndarray of shape (n_rows,), or None in memory
    header_line : int or None
    labels : Index or None
        A data frame's labels for its rows.
    blank_line : int or None
        A line of empty cells above the first row: a gap, or a row of missing values.
    """

    source: str
    names: list[Any]
    cells: Array
    lines: Array | None = None
    header_line: int | None = None
    labels: Any = None
    blank_line: int | None = None

    @classmethod
    def from_memory(cls, values: Any, source: str) -> Self:
        """Take a data frame, or anything from which pandas makes one."""
        try:
            frame = pd.DataFrame(values)
        except (ValueError, TypeError) as error:
            raise ValueError(f"{source} must be a path or a table: {error}") from error
        return cls(source, list(frame.columns), frame.to_numpy(), labels=frame.index)

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def is_file(self) -> bool:
        return self.lines is not None

    @property
    def is_bare(self) -> bool:
        """Whether it is a file without a header."""
        return self.is_file and self.header_line is None

    def place(self, row: int) -> str:
        where = f"row {row}" if self.lines is None else f"line {self.lines[row]}"
        return f"{self.source}, {where}"

    def error(self, row: int, cause: str) -> ValueError:
        return ValueError(f"{self.place(row)}: {cause}")

    def header_error(self, cause: str) -> ValueError:
        line = f", line {self.header_line}" if self.header_line else ""
        return ValueError(f"{self.source}{line}: {cause}".encode(errors="replace").decode())

    def has(self, name: Any) -> bool:
        return bool(self._matches(name))

    def find(self, name: Any, advice: str = "") -> int:
        """Return the one column of this name, or else of this name in another case or spacing."""
        if len(matches := self._matches(name)) == 1:
            return matches[0]
        shown = textwrap.shorten(", ".join(map(str, self.names)), 160, placeholder=" ...")
        if matches:
            raise self.header_error(f"several columns named {name!r} among {shown}.")
        if self.is_bare:
            raise self.header_error(f"no column named {name!r}: no line names every column.")
        raise self.header_error(f"no column named {name!r} among {shown}.{advice}")

    def take_rows(self, rows: Array) -> Self:
        lines = None if self.lines is None else self.lines[rows]
        return replace(self, cells=self.cells[rows], lines=lines, labels=None)

    def with_blank_row(self) -> Self:
        """Take the `blank_line`, if there is one, for a row."""
        if self.blank_line is None or self.lines is None:
            return self
        cells = np.insert(self.cells, 0, "", axis=0)
        lines = np.r_[self.blank_line, self.lines]
        return replace(self, cells=cells, lines=lines, blank_line=None)

    def raw_texts(self, column: int) -> list[str]:
        """Return a column as words. A missing value in memory is empty."""
        cells = self.cells[:, column]
        if not self.is_file:
            cells = np.where(pd.isna(cells), "", cells.astype(object))
        return [" ".join(str(cell).split()) for cell in cells]

    def texts(self, column: int) -> list[str]:
        """Return `raw_texts` that can serve as names."""
        texts = self.raw_texts(column)
        for row, text in enumerate(texts):
            if UNDECODED.search(text):
                cause = "the text is neither UTF-8 nor Windows-1252. Save it as UTF-8."
                raise self.error(row, cause)
        return texts

    def numbers(self, columns: Sequence[int]) -> Array:
        """Return columns as numbers that share one decimal mark. Missing ones are NaN."""
        values = np.empty((len(self), len(columns)))
        for place, column in enumerate(columns):
            values[:, place] = self._numbers(column)
        if np.isinf(values).any():
            row, place = np.argwhere(np.isinf(values))[0]
            shown = quoted(self.raw_texts(columns[place])[row])
            raise self.error(row, f"{shown} is not a plain number.")
        if self.cells.dtype.kind not in "biuf":
            self._check_decimal_mark(columns)
        return values

    def refuse_missing(self, values: Array, names: Sequence[Any]) -> None:
        if np.isnan(values).any():
            row, place = np.argwhere(np.isnan(values))[0]
            raise self.error(row, f"a value of column {names[place]} is missing.")

    def check_names(self) -> None:
        """Refuse names that cannot stand for the columns."""
        index = pd.Index(self.names, tupleize_cols=False)
        if index.has_duplicates:
            raise self.header_error(f"several columns are named {index[index.duplicated()][0]!r}.")
        if any(UNDECODED.search(str(name)) for name in self.names):
            raise self.header_error("the text is neither UTF-8 nor Windows-1252. Save it as UTF-8.")

    def _matches(self, name: Any) -> list[int]:
        spellings = (str, lambda x: str(x).strip().casefold(), key)
        found = ([i for i, own in enumerate(self.names) if f(own) == f(name)] for f in spellings)
        return next(filter(None, found), [])

    def _numbers(self, column: int) -> Any:
        if self.cells.dtype.kind in "biuf":
            return self.cells[:, column]
        texts = self.raw_texts(column)
        if all(text.lower() in TRUTH or is_missing(text) for text in texts):
            texts = [TRUTH.get(text.lower(), text) for text in texts]
        return list(map(to_number, texts))

    def _check_decimal_mark(self, columns: Sequence[int]) -> None:
        def marked(mark: str) -> list[tuple[int, str]]:
            rows = enumerate(self.cells[:, list(columns)].tolist())
            return [(row, x.strip()) for row, own in rows for x in map(str, own) if mark in x]

        if not (commas := marked(",")):
            return
        row, text = commas[0]
        if points := marked("."):
            other = f"{self.place(points[0][0]).rpartition(', ')[2]} has {quoted(points[0][1])}"
            advice = "Use one decimal mark, and no thousands separator."
            raise self.error(row, f"{quoted(text)} has a comma, but {other}. {advice}")
        if all(_COULD_BE_THOUSANDS.fullmatch(text) for _, text in commas):
            cause = "is ambiguous: the comma may mark decimals or thousands. Use a decimal point."
            raise self.error(row, f"{quoted(text)} {cause}")
