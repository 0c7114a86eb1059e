"""Tables with a row for each pair of conditions, which it names in two cells or in one."""

import math
import re
from collections.abc import Iterator
from itertools import pairwise, product

import numpy as np
import pandas as pd

from ..._core.typing import Array
from .._tables.cells import is_number
from .._tables.labelled import are_made_up, is_word
from .._tables.table import Table
from .labels import count_named, places, spellings
from .measures import Reading, from_square, measure_of

Pairs = list[tuple[str, str]]

_NO_PAIR = "", ""


def named_pairs(grid: Table, names: list[str]) -> Reading | None:
    """Read the `grid` of all cells, any header included, if its rows or columns name pairs."""
    turned = [Table(grid.source, [0, 1], grid.cells.T)] if len(grid) == 2 else []
    for table in [grid, *turned]:
        for columns, pairs in _ways_to_name(table, names):
            others = [column for column in table.names if column not in columns]
            if reading := _read(table, pairs, others, names):
                return reading
    return None


def _ways_to_name(table: Table, names: list[str]) -> Iterator[tuple[list[int], Pairs]]:
    """Yield the columns that may name the pairs, and each row's. The first row may be a header."""
    texts = [table.raw_texts(column) for column in table.names]
    wordy = [i for i, own in enumerate(texts) if any(map(is_word, own[1:]))]
    of_names = [i for i in wordy if count_named(list(filter(is_word, texts[i][1:])), names)]
    if len(of_names) == 2:
        yield of_names, list(zip(*(table.texts(i) for i in of_names), strict=True))
    for column in wordy * (not of_names):
        found = list(filter(all, joined := _split(table.texts(column), names)))
        if 0 < len(found) == len(set(found)):
            yield [column], joined
    for first, second in pairwise(table.names * (len(table) > len(names))):
        pairs = list(zip(texts[first], texts[second], strict=True))
        if _is_every_pair(pairs[_has_header(pairs) :], names):
            yield [first, second], pairs


def _split(labels: list[str], names: list[str]) -> Pairs:
    """Return the two conditions that each label joins, as in "cat / dog", or empty names."""
    known = [(spell, {spell(name): name for name in names}) for spell in spellings(names)]

    def two_names(label: str) -> tuple[str, str]:
        marks = list(re.finditer(r"[\W_]+vs[\W_]+|[\W_]+", label))
        for (spell, named), mark in product(known, marks):
            first, second = (
                named.get(spell(x)) for x in (label[: mark.start()], label[mark.end() :])
            )
            if first and second:
                return first, second
        return _NO_PAIR

    return list(map(two_names, labels))


def _is_every_pair(pairs: Pairs, names: list[str]) -> bool:
    """Numbers may be features, so they count as codes only if they list each pair."""
    labels = {label for pair in pairs for label in pair}
    distinct = {frozenset(pair) for pair in pairs if pair[0] != pair[1]}
    is_whole = len(set(pairs)) == len(pairs) and len(distinct) == math.comb(len(labels), 2)
    return is_whole and count_named(list(labels), names) == len(names) > 2


def _has_header(pairs: Pairs) -> bool:
    return not all(pairs[0]) or not set(pairs[0]) <= {x for pair in pairs[1:] for x in pair}


def _read(table: Table, pairs: Pairs, others: list[int], names: list[str]) -> Reading | None:
    start = int(_has_header(pairs))
    body = table.take_rows(np.arange(start, len(table)))
    numeric = [i for i in others if any(map(is_number, body.raw_texts(i)))]
    headers = {i: table.raw_texts(i)[0] * start for i in numeric}
    columns = (
        [i for i in numeric if measure_of(headers[i])]
        or [i for i in numeric if not are_made_up(body.raw_texts(i))]
        or [i for i in numeric[-1:] if i]  # Ranks may count too, but an index comes first.
    )
    if not columns:
        return None
    if len(columns) > 1:
        advice = "Keep one, or head it 'distance' or 'similarity'."
        raise ValueError(f"{table.source} has {len(columns)} numbers for each pair. {advice}")
    matrix = _square(body, pairs[start:], body.numbers(columns)[:, 0], names)
    header = headers[columns[0]]
    hypothesis, kind = from_square(matrix, header * is_word(header), table.source)
    return Reading(hypothesis, f"{kind}, pair by pair, matched by name")


def _square(body: Table, pairs: Pairs, values: Array, names: list[str]) -> Array:
    """The diagonal is NaN unless every condition is paired with itself."""
    labels = sorted({label for pair in pairs for label in pair if label})
    own = [labels[place] for place in places(labels, body, names)]
    both = pd.Series([*values] * 2, pd.MultiIndex.from_tuples(pairs + [x[::-1] for x in pairs]))
    given = both.groupby(level=[0, 1]).agg(["min", "max"]).reindex(list(product(own, own)))
    lowest, highest = (given[x].to_numpy().reshape(len(own), -1) for x in ("min", "max"))
    is_self = np.eye(len(own), dtype=bool)
    is_odd = ~np.isclose(lowest, highest)
    if (is_odd & ~is_self).any():
        first, second = (names[place] for place in np.argwhere(is_odd & ~is_self)[0])
        raise ValueError(f"{body.source} needs one value for the pair {first!r} and {second!r}.")
    return np.where(is_self & is_odd.any(), np.nan, lowest)
