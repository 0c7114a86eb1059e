"""A hypothesis from a table of similarities, dissimilarities, categories or features."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.checks import naming
from .._core.typing import Array
from .._core.warn import warn
from ..reprsimil import Hypothesis
from ._tables.cells import is_missing
from ._tables.labelled import Labelled, are_made_up, is_word, plain, read_labelled
from ._tables.table import Table, key
from ._tables.text import PathLike

_SIMILARITY = re.compile("similar|correl")


class Reading(NamedTuple):
    """A hypothesis, and in words what its table was taken for."""

    hypothesis: Hypothesis
    description: str


def read_hypothesis(path: PathLike, conditions: Sequence[Any]) -> Hypothesis:
    """Read a text table, with or without labels, as pandas, R, NumPy and spreadsheets write it.

    A square table holds similarities or, if its diagonal is zero, dissimilarities; one triangle
    will do. A column of words holds categories, a column with a number for each pair holds
    dissimilarities, and any other table holds features for each condition. Labels that name the
    conditions, or pairs of them, outrank what the table's size suggests.

    Parameters
    ----------
    path : path
    conditions : list
        The data's, such as ``study.design.columns``. Labels are matched to them, and a table
        without labels is taken to be in their order.

    Returns
    -------
    Hypothesis
        In the order of `conditions`.
    """
    return interpret(path, conditions).hypothesis


def interpret(path: PathLike, conditions: Sequence[Any]) -> Reading:
    names = list(map(str, conditions))
    table = read_labelled(path, names)
    body = table.body
    if len(body.names) == 1 and any(map(is_word, body.raw_texts(0))):
        return _categories(table, names)
    if pairs := _labelled_pairs(table, names):
        return pairs
    if any(all(map(is_word, body.raw_texts(column))) for column in body.names):
        advice = "Give each column of categories a file of its own, beside the conditions' names."
        raise ValueError(f"{body.source} has words in one of {len(body.names)} columns. {advice}")
    values = body.numbers(body.names)
    in_rows, in_columns = (_names_any(_real(x, names), names) for x in (table.rows, table.columns))
    is_wide = in_columns and not in_rows and (len(values) == 1 or bool(_real(table.rows, names)))
    if not is_wide and _is_square(table, values, names):
        return _matrix(table, values, names)
    body.refuse_missing(values, [column + 1 for column in body.names])
    if is_wide:
        turned = Table(body.source, list(range(len(values))), values.T)
        return _features(Labelled(turned, table.columns, table.rows), values.T, names)
    if not in_rows and min(values.shape) == 1 and values.size == math.comb(len(names), 2):
        return _unlabelled_pairs(table, values, names)
    return _features(table, values, names)


def read_pairs(path: PathLike, conditions: Sequence[str]) -> Array:
    """Read a square table in which 1 or true marks a pair that counts. Variances always count."""
    table = read_labelled(path, names := list(conditions))
    matrix = _in_order(table, table.body.numbers(table.body.names), names)[0]
    if not np.isin(matrix, (0, 1)).all():
        raise ValueError(f"{path} must hold 1 for each pair that counts, and 0 for the others.")
    return (matrix > 0) | np.eye(len(names), dtype=bool)


def _names_any(labels: list[str] | None, names: list[str]) -> bool:
    return bool(labels) and any(place is not None for place in _matches(labels or [], names))


def _labelled_pairs(table: Labelled, names: list[str]) -> Reading | None:
    """Read rows that name two conditions, in two columns or as in "cat / dog", and one number."""
    body, firsts = table.body, table.rows or []
    if len(body.names) == 2 and firsts and _names_any(body.raw_texts(0), names):
        pairs = list(zip(firsts, body.texts(0), strict=True)) * is_word(body.raw_texts(0)[0])
    elif len(body.names) == 1 and not _names_any(firsts, names):
        pairs = [_two_names(label, names) for label in firsts]
    else:
        return None
    if not any(map(all, pairs)):
        return None
    labels, values = sorted({x for pair in pairs for x in pair}), body.numbers(body.names[-1:])
    both = pd.Series(
        [*values[:, 0]] * 2, pd.MultiIndex.from_tuples(pairs + [x[::-1] for x in pairs])
    )
    own = [labels[place] for place in _places(labels, body, names)]
    given = both.groupby(level=[0, 1]).agg(["min", "max"]).reindex(list(product(own, own)))
    lowest, highest = (given[x].to_numpy().reshape(len(own), -1) for x in ("min", "max"))
    if (is_odd := ~np.isclose(lowest, highest) & ~np.eye(len(own), dtype=bool)).any():
        first, second = (names[place] for place in np.argwhere(is_odd)[0])
        raise ValueError(f"{body.source} needs one value for the pair {first!r} and {second!r}.")
    pair_values = lowest[np.triu_indices(len(own), 1)]
    if _SIMILARITY.match(key((table.columns or [""])[-1])):
        rdm, kind = pair_values.max() - pair_values, "similarities, by their header"
    else:
        rdm, kind = pair_values, "dissimilarities (an RDM)"
    return Reading(Hypothesis.from_rdm(rdm), f"{kind}, pair by pair, matched by name")


def _two_names(label: str, names: list[str]) -> tuple[str, str]:
    """Return the two conditions that a label joins, or empty names."""
    for mark in re.finditer(r"[\W_]+vs[\W_]+|[\W_]+", label):
        if (pair := (label[: mark.start()], label[mark.end() :]))[0] in names and pair[1] in names:
            return pair
    return "", ""


def _unlabelled_pairs(table: Labelled, values: Array, names: list[str]) -> Reading:
    """Three conditions have three pairs, so a column of three numbers may be either."""
    if len(names) == 3:
        reading = _features(table, values.reshape(3, 1), names)
        advice = "For dissimilarities, write a square table or name the pairs."
        warn(f"{table.body.source} is taken as {reading.description}. {advice}")
        return reading
    with naming(table.body.source):
        rdm = Hypothesis.from_rdm(values.ravel())
    description = f"dissimilarities (an RDM), pair by pair, {_order(None, names)}"
    if _real(table.rows, names):
        warn(f"{table.body.source}: no label names a condition, so it is taken as {description}.")
    return Reading(rdm, description)


def _categories(table: Labelled, names: list[str]) -> Reading:
    body, labels = table.body, _real(table.rows, names)
    texts, rows = body.texts(0), _places(labels, body, names)
    for row in rows:
        if is_missing(texts[row]):
            raise body.error(row, "the category is missing.")
    own = [texts[row] for row in rows]
    if 2 * sum(map(is_word, own)) < len(own):  # Numbers with a typing error.
        body.numbers([0])
    spellings = {unicodedata.normalize("NFKC", x).casefold().rstrip("."): x for x in own}
    if odd := [category for category in own if category not in spellings.values()]:
        raise body.error(texts.index(odd[0]), f"{odd[0]!r} is also spelled in another way.")
    members = pd.Series(names).groupby(own, sort=False).agg(", ".join)
    if len(members) in (1, len(names)):
        cause = "one category" if len(members) == 1 else "a category of its own"
        raise ValueError(f"{body.source} puts every condition in {cause}, which predicts nothing.")
    listed = "; ".join(f"{category} ({inside})" for category, inside in members.items())
    return Reading(Hypothesis.from_categories(own), f"categories: {listed}")


def _is_square(table: Labelled, values: Array, names: list[str]) -> bool:
    """Whether both axes are meant to be the conditions."""
    columns = _real(table.columns, names)
    if columns and 2 * sum(place is not None for place in _matches(columns, names)) > len(names):
        return True
    if columns and _names_any(_real(table.rows, names), names) and not _names_any(columns, names):
        return False  # The header names features.
    size = min(values.shape)
    is_symmetric = np.allclose(corner := values[:size, :size], corner.T, equal_nan=True)
    if values.shape[0] == values.shape[1]:
        return is_symmetric or not columns
    # A matrix that has lost a column is no table of features, but indicators may look alike.
    return size > 2 and is_symmetric and not np.isin(values, (0, 1)).all()


def _matrix(table: Labelled, values: Array, names: list[str]) -> Reading:
    matrix, order = _in_order(table, values, names)
    is_rdm = np.abs(np.diag(matrix)).max() <= 1e-4 * np.nanmax(np.abs(matrix))
    with naming(table.body.source):
        hypothesis = Hypothesis.from_rdm(matrix) if is_rdm else Hypothesis(matrix)
    kind = "dissimilarities (an RDM), as its diagonal is zero" if is_rdm else "similarities"
    if count := int(np.isnan(matrix).sum()) // 2:
        order += f", without {count} pairs that have no value"
        warn(f"{table.body.source}: {count} pairs have no value, and are left out.")
    return Reading(hypothesis, f"{kind}, {order}")


def _in_order(table: Labelled, values: Array, names: list[str]) -> tuple[Array, str]:
    """Return a square table in the order of `names`, and in words how that order was found."""
    body, rows, columns = table.body, _real(table.rows, names), _real(table.columns, names)
    if values.shape[0] != values.shape[1] and not (rows and columns):
        shape = "{} rows and {} columns".format(*values.shape)
        raise ValueError(f"{body.source} has {shape}: give each condition one of both.")
    # R numbers the rows of a table whose columns are named, perhaps by other numbers.
    rows = (
        None if rows and columns and are_made_up(rows) and None in _matches(rows, columns) else rows
    )
    down, across = (_places(one, body, names) for one in (rows or columns, columns or rows))
    matrix = values[np.ix_(down, across)]
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    body.take_rows(np.array(down)).refuse_missing(np.diag(np.diag(matrix)), names)
    return matrix, _order(rows or columns, names)


def _features(table: Labelled, values: Array, names: list[str]) -> Reading:
    labels, count = _real(table.rows, names), values.shape[1]
    features = values[_places(labels, table.body, names)]
    if count == 1 and 2 < len(np.unique(features)) < len(names) and not (features % 1).any():
        advice = "If they are codes of categories, write them as words."
        warn(f"{table.body.source}: the numbers are amounts. {advice}")
    kind = "one feature" if count == 1 else f"{count} features"
    return Reading(Hypothesis.from_features(features), f"{kind}, {_order(labels, names)}")


def _order(labels: list[str] | None, names: list[str]) -> str:
    return "matched by name" if labels else f"without labels, in the order {', '.join(names)}"


def _real(labels: list[str] | None, names: list[str]) -> list[str] | None:
    """Drop labels that only count, unless the conditions have those very names."""
    return None if labels and are_made_up(labels) and None in _matches(labels, names) else labels


def _matches(labels: list[str], names: list[str]) -> list[int | None]:
    """Return each name's place among the labels, by the strictest spelling that finds most."""
    spellings: list[Callable[[str], str]] = [str, plain, key, _as_r_spells]
    found: list[list[int | None]] = []
    for spell in spellings:
        if spell is str or len(set(map(spell, names))) == len(names):
            places = {spell(label): place for place, label in enumerate(labels)}
            found.append([places.get(spell(name)) for name in names])
    return min(found, key=lambda places: places.count(None))


def _as_r_spells(name: str) -> str:
    """R turns punctuation into dots, and puts an X before a name that starts with no letter."""
    return key(re.sub(r"^X(?![^\W\d_])", "", name))


def _places(labels: list[str] | None, body: Table, names: list[str]) -> list[int]:
    """Return each condition's row."""
    if labels is None:
        if len(body) != len(names):
            raise ValueError(
                f"{body.source} has {len(body)} rows without labels, but the conditions are "
                f"{names}. Give it a row for each, in that order, or label its rows."
            )
        return list(range(len(names)))
    if twice := [label for label in labels if labels.count(label) > 1]:
        raise ValueError(f"{body.source} names {twice[0]!r} twice.")
    places = _matches(labels, names)
    if lacking := [name for name, place in zip(names, places, strict=True) if place is None]:
        raise ValueError(
            f"{body.source} lacks the conditions {lacking}, and has {labels}. Add them, or rename "
            "its rows and columns."
        )
    return [place for place in places if place is not None]
