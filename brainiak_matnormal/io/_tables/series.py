"""Check tables whose rows are time points, and drop the columns that are not regressors."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from ..._core.warn import warn
from .cells import is_missing, is_number, to_number
from .table import Table

#: An empty column name, or the placeholder that pandas or R's readr writes for one.
_UNNAMED = re.compile(r"|Unnamed: [\d.]+|\.\.\.\d+")
_INDEX_NAMES = ("index", "level_0", "X")
_WORD = re.compile(r"(?!(true|false|inf)$)[^\W\d]", re.IGNORECASE)


def as_time_series(table: Table) -> Table:
    """Check that a table's rows are in order, and drop the columns that only label the rows."""
    if not len(table):
        raise ValueError(f"{table.source} has no rows of numbers.")
    unnamed = [i for i, name in enumerate(table.names) if _UNNAMED.fullmatch(str(name))]
    _check_order(table, table.raw_texts(unnamed[0]) if unnamed else table.labels)
    for column in unnamed:
        follows_named_column = any(table.names[:column]) and not table.names[column]
        if follows_named_column and not all(map(is_missing, table.raw_texts(column))):
            _warn(table, f"column {column + 1} has no name, and is left out.")
    if _starts_with_index(table):
        return _drop_columns(table, [0, *unnamed])
    return _drop_columns(table, unnamed)


def without_words(table: Table) -> Table:
    """Drop the named columns that hold only text, such as remarks. They cannot be regressors."""

    def has_only_words(column: int) -> bool:
        if is_number(str(table.cells[-1, column])):
            return False
        texts = [text for text in table.raw_texts(column) if not is_missing(text)]
        return bool(texts) and all(map(_WORD.match, texts))

    text_columns = []
    if not table.is_bare:
        text_columns = [column for column in range(len(table.names)) if has_only_words(column)]
    if text_columns:
        if len(text_columns) == len(table.names):
            raise ValueError(f"{table.source} has no column of numbers.")
        names = [table.names[column] for column in text_columns]
        _warn(table, f"the columns {names} hold no numbers, and are left out.")
    return _drop_columns(table, text_columns)


def _drop_columns(table: Table, columns: list[int]) -> Table:
    kept = [column for column in range(len(table.names)) if column not in columns]
    names = list(range(len(kept))) if table.is_bare else [table.names[i] for i in kept]
    return replace(table, names=names, cells=table.cells[:, kept])


def _check_order(table: Table, labels: Any) -> None:
    """Refuse a table whose numeric row labels do not increase."""
    texts = [] if labels is None else list(map(str, labels))
    # Labels that repeat come from concatenated runs, and say nothing about the order.
    if not all(map(is_number, texts)) or len(set(texts)) < len(texts):
        return
    decreases = np.diff(list(map(to_number, texts))) < 0
    if decreases.any():
        row = int(decreases.argmax()) + 1
        cause = f"the row labelled {texts[row]} follows {texts[row - 1]}, so rows are out of order."
        raise table.error(row, f"{cause} Sort the rows by their labels, or drop the labels.")


def _starts_with_index(table: Table) -> bool:
    """Return whether the first column only numbers the rows, from 0 or from 1."""
    if len(table) <= 2 or len(table.names) <= 1:
        return False
    if not (table.is_bare or table.names[0] in _INDEX_NAMES):
        return False
    offsets = np.array(list(map(to_number, table.raw_texts(0)))) - np.arange(len(table))
    is_index = bool((offsets == 0).all() or (offsets == 1).all())
    if is_index and table.is_bare:
        _warn(table, "the first column only counts the rows, and is left out.")
    return is_index


def _warn(table: Table, cause: str) -> None:
    warn(str(table.header_error(cause)))
