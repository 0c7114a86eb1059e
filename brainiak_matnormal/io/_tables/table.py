"""A table from a file or from memory, whose error messages name the line or row at fault."""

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


def _without_case(name: Any) -> str:
    return str(name).strip().casefold()


def quoted(text: str) -> str:
    """Quote a cell for a message, and shorten it if it is long."""
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


@dataclass(frozen=True)
class Table:
    """A table of raw cells. A column is converted to text or numbers only when it is used.

    Attributes
    ----------
    source : str
        The file's path, or a description of a table in memory.
    names : list
        The columns' names, or their numbers if there is no header.
    cells : ndarray of shape (n_rows, n_columns)
    lines : ndarray of shape (n_rows,), or None in memory
        Each row's line number in the file.
    header_line : int or None
        The header's line number.
    labels : Index or None
        A data frame's labels for its rows.
    blank_line : int or None
        The number of a line of empty cells above the first row. That line may be a gap or a row
        of missing values.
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
        """Return the index of the one column with this name.

        If no name matches exactly, case, spacing and punctuation are ignored.
        """
        matches = self._matches(name)
        if len(matches) == 1:
            return matches[0]
        shown = textwrap.shorten(", ".join(map(str, self.names)), 160, placeholder=" ...")
        if matches:
            raise self.header_error(f"several columns named {name!r} among {shown}.")
        if self.is_bare:
            raise self.header_error(
                f"no column named {name!r}, because no header line names every column."
            )
        raise self.header_error(f"no column named {name!r} among {shown}.{advice}")

    def take_rows(self, rows: Array) -> Self:
        lines = None if self.lines is None else self.lines[rows]
        return replace(self, cells=self.cells[rows], lines=lines, labels=None)

    def with_blank_row(self) -> Self:
        """Return the table with its `blank_line`, if any, as a first row of missing values."""
        if self.blank_line is None or self.lines is None:
            return self
        cells = np.insert(self.cells, 0, "", axis=0)
        lines = np.r_[self.blank_line, self.lines]
        return replace(self, cells=cells, lines=lines, blank_line=None)

    def raw_texts(self, column: int) -> list[str]:
        """Return a column as strings. A missing value in a table in memory becomes ""."""
        cells = self.cells[:, column]
        if not self.is_file:
            cells = np.where(pd.isna(cells), "", cells.astype(object))
        return [" ".join(str(cell).split()) for cell in cells]

    def texts(self, column: int) -> list[str]:
        """Return `raw_texts`, but refuse text that could not be decoded."""
        texts = self.raw_texts(column)
        for row, text in enumerate(texts):
            if UNDECODED.search(text):
                cause = "the text is neither UTF-8 nor Windows-1252. Save it as UTF-8."
                raise self.error(row, cause)
        return texts

    def numbers(self, columns: Sequence[int]) -> Array:
        """Return columns as numbers, with NaN for missing values. All must use one decimal mark."""
        values = np.empty((len(self), len(columns)))
        for position, column in enumerate(columns):
            values[:, position] = self._numbers(column)
        if np.isinf(values).any():
            row, position = np.argwhere(np.isinf(values))[0]
            shown = quoted(self.raw_texts(columns[position])[row])
            raise self.error(row, f"{shown} is not a plain number.")
        if self.cells.dtype.kind not in "biuf":
            self._check_decimal_mark(columns)
        return values

    def refuse_missing(self, values: Array, names: Sequence[Any]) -> None:
        """Refuse NaN in `values`, which have this table's rows and the columns `names`."""
        if np.isnan(values).any():
            row, column = np.argwhere(np.isnan(values))[0]
            raise self.error(row, f"a value of column {names[column]} is missing.")

    def check_names(self) -> None:
        """Refuse column names that are repeated or could not be decoded."""
        index = pd.Index(self.names, tupleize_cols=False)
        if index.has_duplicates:
            raise self.header_error(f"several columns are named {index[index.duplicated()][0]!r}.")
        if any(UNDECODED.search(str(name)) for name in self.names):
            raise self.header_error("the text is neither UTF-8 nor Windows-1252. Save it as UTF-8.")

    def _matches(self, name: Any) -> list[int]:
        """Return the columns with this name, under the strictest comparison that finds any."""
        for normalise in (str, _without_case, key):
            wanted = normalise(name)
            matches = [i for i, column in enumerate(self.names) if normalise(column) == wanted]
            if matches:
                return matches
        return []

    def _numbers(self, column: int) -> Any:
        if self.cells.dtype.kind in "biuf":
            return self.cells[:, column]
        texts = self.raw_texts(column)
        if all(text.lower() in TRUTH or is_missing(text) for text in texts):
            texts = [TRUTH.get(text.lower(), text) for text in texts]
        return list(map(to_number, texts))

    def _check_decimal_mark(self, columns: Sequence[int]) -> None:
        """Refuse a mix of decimal commas and points, and commas that may separate thousands."""

        def cells_with(mark: str) -> list[tuple[int, str]]:
            return [
                (row, text.strip())
                for row, cells in enumerate(self.cells[:, list(columns)].tolist())
                for text in map(str, cells)
                if mark in text
            ]

        with_comma = cells_with(",")
        if not with_comma:
            return
        row, text = with_comma[0]
        if with_point := cells_with("."):
            other_row, other_text = with_point[0]
            other_place = self.place(other_row).rpartition(", ")[2]
            raise self.error(
                row,
                f"{quoted(text)} has a comma, but {other_place} has {quoted(other_text)}. "
                "Use one decimal mark, and no thousands separator.",
            )
        if all(_COULD_BE_THOUSANDS.fullmatch(cell) for _, cell in with_comma):
            cause = "is ambiguous: the comma may mark decimals or thousands. Use a decimal point."
            raise self.error(row, f"{quoted(text)} {cause}")
