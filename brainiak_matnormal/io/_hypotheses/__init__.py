"""A hypothesis from a table of similarities, dissimilarities, categories or features."""

import math
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import squareform

from ..._core.typing import Array
from ..._core.warn import warn
from ...reprsimil import Hypothesis
from .._tables.cells import TRUTH, is_missing
from .._tables.labelled import Labelled, are_made_up, is_word, labelled, read_grid
from .._tables.table import Table
from .._tables.text import PathLike
from .labels import count_named, order_in_words, places, real, warn_of_partial
from .measures import Reading, from_square, measure_of
from .pairs import named_pairs

__all__ = ["Reading", "interpret", "read_hypothesis", "read_pairs"]


def read_hypothesis(path: PathLike, conditions: Sequence[Any]) -> Hypothesis:
    """Read a text table, with or without labels, as pandas, R, NumPy and spreadsheets write it.

    A square table holds similarities or, if its diagonal is zero, dissimilarities; one triangle
    will do. A column of words holds categories, a column with a number for each pair holds
    dissimilarities, and any other table holds features for each condition. Labels that name the
    conditions, or pairs of them, outrank what the table's size suggests. A header such as
    "similarity" or "euclidean" says what the pairs' values measure.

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
    grid, comment = read_grid(path, names)
    if pairs := named_pairs(grid, names):
        return pairs
    body = (table := labelled(grid, comment, names)).body
    if len(body.names) == 1 and any(map(is_word, body.raw_texts(0))):
        return _categories(table, names)
    if any(all(map(is_word, body.raw_texts(column))) for column in body.names):
        advice = "Give each column of categories a file of its own, beside the conditions' names."
        raise ValueError(f"{body.source} has words in one of {len(body.names)} columns. {advice}")
    return _from_numbers(table, body.numbers(body.names), names)


def read_pairs(path: PathLike, conditions: Sequence[str]) -> Array:
    """Read a square table in which 1 or true marks a pair that counts. Variances always count."""
    grid, comment = read_grid(path, names := list(conditions))
    flags = {word: code for word, code in TRUTH.items() if not count_named([word], names)}
    cells = np.frompyfunc(lambda cell: flags.get(cell.lower(), cell), 1, 1)(grid.cells)
    table = labelled(replace(grid, cells=cells), comment, names)
    matrix = _in_order(table, table.body.numbers(table.body.names), names)[0]
    np.fill_diagonal(matrix, np.nan_to_num(np.diag(matrix)))
    if not np.isin(matrix, (0, 1)).all():
        raise ValueError(f"{path} must hold 1 for each pair that counts, and 0 for the others.")
    if (is_odd := matrix != matrix.T).any():
        first, second = (names[place] for place in np.argwhere(is_odd)[0])
        advice = "Make the triangles agree, or leave one empty."
        raise ValueError(f"{path} has both 1 and 0 for {first!r} and {second!r}. {advice}")
    return (matrix > 0) | np.eye(len(names), dtype=bool)


def _from_numbers(table: Labelled, values: Array, names: list[str]) -> Reading:
    body = table.body
    rows = real(table.rows, names)
    in_rows, in_columns = (count_named(x, names) for x in (rows, real(table.columns, names)))
    if in_columns and not in_rows and (len(values) == 1 or rows):
        turned = Table(body.source, list(range(len(values))), values.T)
        return _features(Labelled(turned, table.columns, table.rows), values.T, names)
    if _is_square(table, values, names):
        return _matrix(table, values, names)
    if not in_rows and min(values.shape) == 1 and values.size == math.comb(len(names), 2):
        return _unlabelled_pairs(table, values, names)
    return _features(table, values, names)


def _unlabelled_pairs(table: Labelled, values: Array, names: list[str]) -> Reading:
    """Three conditions have three pairs, so a column of three numbers may be a feature too."""
    body = table.body
    is_row = len(values) == 1
    body.refuse_missing(values, [column + 1 for column in body.names])
    labels, headers = (table.columns, table.rows) if is_row else (table.rows, table.columns)
    header = "".join(real(headers, names) or [])
    if len(names) == 3 and not is_row and not measure_of(header):
        column = Table(body.source, [0], values.reshape(3, 1))
        reading = _features(Labelled(column, labels, headers), column.cells, names)
        advice = "For dissimilarities, write them in one row, or name the pairs."
        warn(f"{body.source} is taken as {reading.description}. {advice}")
        return reading
    matrix = squareform(values.ravel()) + np.diag([np.nan] * len(names))
    hypothesis, kind = from_square(matrix, header, body.source)
    description = f"{kind}, pair by pair, {order_in_words(None, body, names)}"
    if real(labels, names):
        warn(f"{body.source}: no label names a condition, so it is taken as {description}.")
    return Reading(hypothesis, description)


def _categories(table: Labelled, names: list[str]) -> Reading:
    body = table.body
    labels = real(table.rows, names)
    texts = body.texts(0)
    rows = places(labels, body, names)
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
    warn_of_partial(table.rows, body, names)
    listed = "; ".join(f"{category} ({inside})" for category, inside in members.items())
    return Reading(Hypothesis.from_categories(own), f"categories: {listed}")


def _is_square(table: Labelled, values: Array, names: list[str]) -> bool:
    """Whether both axes are meant to be the conditions."""
    columns = real(table.columns, names)
    if 2 * (n_named := count_named(columns, names)) > len(names):
        return True
    if columns and not n_named and count_named(real(table.rows, names), names):
        return False  # The header names features.
    size = min(values.shape)
    is_symmetric = np.allclose(corner := values[:size, :size], corner.T, equal_nan=True)
    if values.shape[0] == values.shape[1]:
        return is_symmetric or not columns
    # A matrix that has lost a column is no table of features, but indicators may look alike.
    return size > 2 and is_symmetric and not np.isin(values, (0, 1)).all()


def _matrix(table: Labelled, values: Array, names: list[str]) -> Reading:
    matrix, order = _in_order(table, values, names)
    is_blank = np.isnan(np.diag(matrix))
    source = table.body.source
    if is_blank.any() and not (is_blank.all() and measure_of(table.corner)):
        raise ValueError(
            f"{source} lacks the diagonal's value for {names[is_blank.argmax()]!r}. It tells "
            "dissimilarities, which have 0 there, from similarities: fill it in."
        )
    try:
        hypothesis, kind = from_square(matrix, table.corner, source)
    except ValueError as error:
        if real(table.columns, names) or np.allclose(matrix, matrix.T, equal_nan=True):
            raise
        raise ValueError(f"{error} If its columns are features, name them in a header.") from None
    if count := int(np.triu(np.isnan(matrix), 1).sum()):
        order += f", without {count} pairs that have no value"
        warn(f"{source}: {count} pairs have no value, and are left out.")
    return Reading(hypothesis, f"{kind}, {order}")


def _in_order(table: Labelled, values: Array, names: list[str]) -> tuple[Array, str]:
    """Return a square table in the order of `names`, and in words how that order was found."""
    body = table.body
    rows = real(table.rows, names)
    columns = real(table.columns, names)
    if values.shape[0] != values.shape[1] and not (rows and columns):
        shape = "{} rows and {} columns".format(*values.shape)
        raise ValueError(f"{body.source} has {shape}: give each condition one of both.")
    # R numbers the rows of a table whose columns are named, perhaps by other numbers.
    if rows and columns and are_made_up(rows) and count_named(rows, columns) < len(columns):
        rows = None
    down, across = (places(one, body, names) for one in (rows or columns, columns or rows))
    matrix = values[np.ix_(down, across)]
    order = order_in_words(rows or columns or table.rows or table.columns, body, names)
    return np.where(np.isnan(matrix), matrix.T, matrix), order


def _features(table: Labelled, values: Array, names: list[str]) -> Reading:
    body = table.body
    labels = real(table.rows, names)
    count = values.shape[1]
    features = values[rows := places(labels, body, names)]
    body.take_rows(np.array(rows)).refuse_missing(features, table.columns or range(1, count + 1))
    if count == 1 and 2 < len(np.unique(features)) < len(names) and not (features % 1).any():
        advice = "If they are codes of categories, write them as words."
        warn(f"{body.source}: the numbers are amounts. {advice}")
    if count > 1 and not labels:
        _warn_of_codes(body, names)
    kind = "one feature" if count == 1 else f"{count} features"
    order = order_in_words(table.rows, body, names)
    return Reading(Hypothesis.from_features(features), f"{kind}, {order}")


def _warn_of_codes(body: Table, names: list[str]) -> None:
    """If the conditions are numbers, a first or last column may have been meant to name them."""
    for column in (0, len(body.names) - 1):
        texts = body.raw_texts(column)
        if len(set(texts)) == len(texts) and 2 * count_named(texts, names) > len(names):
            advice = "If it names the conditions, head it 'condition'."
            warn(f"{body.source}: column {column + 1} is taken as a feature. {advice}")
