"""Read tables with a row for each pair of conditions, named in two cells or in one."""

import math
import re
from collections.abc import Iterator
from itertools import pairwise, product

import numpy as np
import pandas as pd

from ..._core.typing import Array
from .._tables.cells import is_number
from .._tables.labelled import is_default_index, is_word
from .._tables.table import Table
from .labels import condition_rows, count_named, spellings
from .measures import Reading, from_square, measure_of

Pairs = list[tuple[str, str]]

_NO_PAIR = "", ""


def named_pairs(grid: Table, names: list[str]) -> Reading | None:
    """Interpret a table whose rows or columns name pairs of conditions, or else return None.

    `grid` holds all of the table's cells, including any header.
    """
    orientations = [grid]
    if len(grid) == 2:  # It may be a row of pairs above a row of values.
        orientations.append(Table(grid.source, names=[0, 1], cells=grid.cells.T))
    for table in orientations:
        for pair_columns, pairs in _candidate_pairs(table, names):
            other_columns = [column for column in table.names if column not in pair_columns]
            if reading := _read(table, pairs, other_columns, names):
                return reading
    return None


def _candidate_pairs(table: Table, names: list[str]) -> Iterator[tuple[list[int], Pairs]]:
    """Yield each set of columns that may name the pairs, with the pair in each row.

    The first row is included, though it may be a header.
    """
    texts = [table.raw_texts(column) for column in table.names]
    text_columns = [i for i, cells in enumerate(texts) if any(map(is_word, cells[1:]))]
    name_columns = [
        i for i in text_columns if count_named(list(filter(is_word, texts[i][1:])), names)
    ]

    # Two columns of the conditions' names.
    if len(name_columns) == 2:
        first, second = name_columns
        yield name_columns, list(zip(table.texts(first), table.texts(second), strict=True))

    # One column of labels such as "cat / dog".
    if not name_columns:
        for column in text_columns:
            pairs = _split(table.texts(column), names)
            recognised = [pair for pair in pairs if all(pair)]
            if recognised and len(recognised) == len(set(recognised)):
                yield [column], pairs

    # Two adjacent columns of numeric codes.
    if len(table) > len(names):
        for first, second in pairwise(table.names):
            pairs = list(zip(texts[first], texts[second], strict=True))
            if _is_every_pair(pairs[1:] if _has_header(pairs) else pairs, names):
                yield [first, second], pairs


def _split(labels: list[str], names: list[str]) -> Pairs:
    """Return the two conditions that each label joins, as in "cat / dog", or empty names."""
    lookups = [(spell, {spell(name): name for name in names}) for spell in spellings(names)]

    def two_names(label: str) -> tuple[str, str]:
        separators = list(re.finditer(r"[\W_]+vs[\W_]+|[\W_]+", label))
        for (spell, name_by_spelling), separator in product(lookups, separators):
            first = name_by_spelling.get(spell(label[: separator.start()]))
            second = name_by_spelling.get(spell(label[separator.end() :]))
            if first and second:
                return first, second
        return _NO_PAIR

    return list(map(two_names, labels))


def _is_every_pair(pairs: Pairs, names: list[str]) -> bool:
    """Return whether the rows list every pair of conditions, with no row repeated.

    Two columns of numbers may also be features, so only then are they taken as codes.
    """
    labels = {label for pair in pairs for label in pair}
    distinct = {frozenset(pair) for pair in pairs if pair[0] != pair[1]}
    is_complete = len(set(pairs)) == len(pairs) and len(distinct) == math.comb(len(labels), 2)
    return is_complete and count_named(list(labels), names) == len(names) > 2


def _has_header(pairs: Pairs) -> bool:
    """Return whether the first pair is a header: it has a label that no later pair has."""
    later_labels = {label for pair in pairs[1:] for label in pair}
    return not all(pairs[0]) or not set(pairs[0]) <= later_labels


def _read(table: Table, pairs: Pairs, other_columns: list[int], names: list[str]) -> Reading | None:
    """Interpret the one of `other_columns` that holds the pairs' values; None if none does."""
    has_header = _has_header(pairs)
    first_row = 1 if has_header else 0
    body = table.take_rows(np.arange(first_row, len(table)))
    numeric = [i for i in other_columns if any(map(is_number, body.raw_texts(i)))]
    headers = {i: table.raw_texts(i)[0] if has_header else "" for i in numeric}

    value_columns = [i for i in numeric if measure_of(headers[i])]
    if not value_columns:
        value_columns = [i for i in numeric if not is_default_index(body.raw_texts(i))]
    if not value_columns and numeric and numeric[-1] != 0:
        # Ranks may run 1, 2, 3 like an index, but an index would be the first column.
        value_columns = [numeric[-1]]
    if not value_columns:
        return None
    if len(value_columns) > 1:
        raise ValueError(
            f"{table.source} has {len(value_columns)} numbers for each pair of conditions. Keep "
            "one column of numbers, or give only one the header 'distance' or 'similarity'."
        )

    matrix = _square(body, pairs[first_row:], body.numbers(value_columns)[:, 0], names)
    header = headers[value_columns[0]]
    hypothesis, kind = from_square(matrix, header if is_word(header) else "", table.source)
    return Reading(hypothesis, f"{kind}, pair by pair, matched by name")


def _square(body: Table, pairs: Pairs, values: Array, names: list[str]) -> Array:
    """Arrange the pairs' values as a symmetric matrix in the order of `names`.

    The diagonal is NaN unless every condition is paired with itself.
    """
    labels = sorted({label for pair in pairs for label in pair if label})
    ordered_labels = [labels[index] for index in condition_rows(labels, body, names)]
    n_conditions = len(ordered_labels)

    # A pair may be listed more than once and in either order, provided that its values agree.
    reversed_pairs = [(second, first) for first, second in pairs]
    both_orders = pd.Series([*values, *values], pd.MultiIndex.from_tuples(pairs + reversed_pairs))
    extremes = both_orders.groupby(level=[0, 1]).agg(["min", "max"])
    extremes = extremes.reindex(list(product(ordered_labels, ordered_labels)))
    lowest = extremes["min"].to_numpy().reshape(n_conditions, -1)
    highest = extremes["max"].to_numpy().reshape(n_conditions, -1)

    is_diagonal = np.eye(n_conditions, dtype=bool)
    is_missing_or_conflicting = ~np.isclose(lowest, highest)
    bad_pairs = np.argwhere(is_missing_or_conflicting & ~is_diagonal)
    if len(bad_pairs):
        row, column = bad_pairs[0]
        raise ValueError(
            f"{body.source} needs one value for the pair {names[row]!r} and {names[column]!r}, "
            "but has none, or has several that differ."
        )
    return np.where(is_diagonal & is_missing_or_conflicting.any(), np.nan, lowest)
