"""Read a hypothesis from a table of similarities, dissimilarities, categories or features."""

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
from .._tables.labelled import Labelled, is_default_index, is_word, labelled, read_grid
from .._tables.table import Table
from .._tables.text import PathLike
from .labels import (
    condition_rows,
    count_named,
    describe_order,
    drop_default_index,
    warn_of_partial_match,
)
from .measures import Reading, from_square, measure_of
from .pairs import named_pairs

__all__ = ["Reading", "interpret", "read_hypothesis", "read_pairs"]


def read_hypothesis(path: PathLike, conditions: Sequence[Any]) -> Hypothesis:
    """Read a hypothesis, such as a model RDM, from a text table.

    The table may have labels or not, as pandas, R, NumPy and spreadsheets write it. Its layout
    decides how it is interpreted:

    - A square table holds similarities or, if its diagonal is zero, dissimilarities. One triangle
      is enough.
    - A column of words holds each condition's category.
    - A column with a number for each pair of conditions holds dissimilarities.
    - Any other table holds features of each condition.

    Labels that name the conditions, or pairs of them, take precedence over what the table's size
    suggests. A header such as "similarity" or "euclidean" says what the pairs' values measure.

    Parameters
    ----------
    path : path
        The text file.
    conditions : list
        The conditions of the data, such as ``study.design.columns``. The table's labels are matched
        to them. A table without labels is taken to be in their order.

    Returns
    -------
    Hypothesis
        The hypothesis, in the order of `conditions`.
    """
    return interpret(path, conditions).hypothesis


def interpret(path: PathLike, conditions: Sequence[Any]) -> Reading:
    """Read a hypothesis as `read_hypothesis` does, and describe how the table was interpreted."""
    names = list(map(str, conditions))
    grid, comment = read_grid(path, names)
    if reading := named_pairs(grid, names):
        return reading
    table = labelled(grid, comment, names)
    body = table.body
    if len(body.names) == 1 and any(map(is_word, body.raw_texts(0))):
        return _categories(table, names)
    if any(all(map(is_word, body.raw_texts(column))) for column in body.names):
        raise ValueError(
            f"{body.source} has {len(body.names)} columns of values, and at least one holds words. "
            "Put each column of categories in a file of its own, next to the conditions' names."
        )
    return _from_numbers(table, body.numbers(body.names), names)


def read_pairs(path: PathLike, conditions: Sequence[str]) -> Array:
    """Read which pairs of conditions to include, from a square table of 1 and 0 or true and false.

    The diagonal of the result, which stands for the variances, is always true.
    """
    names = list(conditions)
    grid, comment = read_grid(path, names)
    # "true" and "false" stay words if they are the names of conditions.
    digits = {word: digit for word, digit in TRUTH.items() if not count_named([word], names)}
    as_digit = np.frompyfunc(lambda cell: digits.get(cell.lower(), cell), 1, 1)
    table = labelled(replace(grid, cells=as_digit(grid.cells)), comment, names)
    matrix, _ = _in_order(table, table.body.numbers(table.body.names), names)
    np.fill_diagonal(matrix, np.nan_to_num(np.diag(matrix)))
    if not np.isin(matrix, (0, 1)).all():
        raise ValueError(f"{path} must hold 1 for each pair to include, and 0 for the others.")
    is_asymmetric = matrix != matrix.T
    if is_asymmetric.any():
        row, column = np.argwhere(is_asymmetric)[0]
        raise ValueError(
            f"{path} has both 1 and 0 for the pair {names[row]!r} and {names[column]!r}. "
            "Make the upper and lower triangles agree, or leave one empty."
        )
    return (matrix > 0) | np.eye(len(names), dtype=bool)


def _from_numbers(table: Labelled, values: Array, names: list[str]) -> Reading:
    """Interpret a table of numbers as a square matrix, a list of pairs, or features."""
    row_labels = drop_default_index(table.rows, names)
    column_labels = drop_default_index(table.columns, names)
    n_named_rows = count_named(row_labels, names)
    n_named_columns = count_named(column_labels, names)
    if n_named_columns and not n_named_rows and (len(values) == 1 or row_labels):
        # The conditions are the columns, and the features are the rows.
        body = Table(table.body.source, names=list(range(len(values))), cells=values.T)
        transposed = Labelled(body, rows=table.columns, columns=table.rows)
        return _features(transposed, values.T, names)
    if _is_square(table, values, names):
        return _matrix(table, values, names)
    if not n_named_rows and min(values.shape) == 1 and values.size == math.comb(len(names), 2):
        return _unlabelled_pairs(table, values, names)
    return _features(table, values, names)


def _unlabelled_pairs(table: Labelled, values: Array, names: list[str]) -> Reading:
    """Interpret one row or column with a number for each pair, in the order of `squareform`."""
    body = table.body
    is_row = len(values) == 1
    body.refuse_missing(values, [column + 1 for column in body.names])
    labels = table.columns if is_row else table.rows
    headers = table.rows if is_row else table.columns
    header = "".join(drop_default_index(headers, names) or [])
    # Three conditions have three pairs, so a column of three numbers may also be a feature.
    if len(names) == 3 and not is_row and not measure_of(header):
        column = Table(body.source, names=[0], cells=values.reshape(3, 1))
        reading = _features(Labelled(column, rows=labels, columns=headers), column.cells, names)
        advice = "If the three numbers are dissimilarities, put them in one row or name the pairs."
        warn(f"{body.source} is taken as {reading.description}. {advice}")
        return reading
    matrix = squareform(values.ravel()) + np.diag([np.nan] * len(names))
    hypothesis, kind = from_square(matrix, header, body.source)
    description = f"{kind}, pair by pair, {describe_order(None, body, names)}"
    if drop_default_index(labels, names):
        warn(f"{body.source}: no label names a condition, so the table is taken as {description}.")
    return Reading(hypothesis, description)


def _categories(table: Labelled, names: list[str]) -> Reading:
    """Interpret a column of words as each condition's category."""
    body = table.body
    labels = drop_default_index(table.rows, names)
    texts = body.texts(0)
    rows = condition_rows(labels, body, names)
    for row in rows:
        if is_missing(texts[row]):
            raise body.error(row, "the category is missing.")
    categories = [texts[row] for row in rows]
    if 2 * sum(map(is_word, categories)) < len(categories):
        body.numbers([0])  # These are numbers with a typing error, and this call reports it.
    _check_one_spelling(categories, texts, body)

    members = pd.Series(names).groupby(categories, sort=False).agg(", ".join)
    if len(members) in (1, len(names)):
        grouping = "the same category" if len(members) == 1 else "a category of its own"
        raise ValueError(
            f"{body.source} puts every condition in {grouping}, so it predicts no difference "
            "between pairs of conditions."
        )
    warn_of_partial_match(table.rows, body, names)
    listing = "; ".join(f"{category} ({conditions})" for category, conditions in members.items())
    return Reading(Hypothesis.from_categories(categories), f"categories: {listing}")


def _check_one_spelling(categories: list[str], texts: list[str], body: Table) -> None:
    """Refuse categories that differ only in case, in Unicode form or by a final full stop."""
    last_spellings = {
        unicodedata.normalize("NFKC", category).casefold().rstrip("."): category
        for category in categories
    }
    for category in categories:
        if category not in last_spellings.values():
            raise body.error(
                texts.index(category),
                f"{category!r} is also spelled in another way. Use one spelling for each category.",
            )


def _is_square(table: Labelled, values: Array, names: list[str]) -> bool:
    """Return whether both the rows and the columns are meant to be the conditions."""
    column_labels = drop_default_index(table.columns, names)
    n_named_columns = count_named(column_labels, names)
    if 2 * n_named_columns > len(names):
        return True
    row_labels = drop_default_index(table.rows, names)
    if column_labels and not n_named_columns and count_named(row_labels, names):
        return False  # The header names features.
    size = min(values.shape)
    top_left = values[:size, :size]
    is_symmetric = np.allclose(top_left, top_left.T, equal_nan=True)
    if values.shape[0] == values.shape[1]:
        return is_symmetric or not column_labels
    # A symmetric block suggests a matrix that has lost a row or a column, and not features.
    # Features of 0 and 1 are exempt, since they are easily symmetric by chance.
    return size > 2 and is_symmetric and not np.isin(values, (0, 1)).all()


def _matrix(table: Labelled, values: Array, names: list[str]) -> Reading:
    """Interpret a conditions x conditions table as similarities or as an RDM."""
    matrix, order = _in_order(table, values, names)
    is_blank = np.isnan(np.diag(matrix))
    source = table.body.source
    if is_blank.any() and not (is_blank.all() and measure_of(table.corner)):
        raise ValueError(
            f"{source} has no value on the diagonal for {names[is_blank.argmax()]!r}. Fill it in: "
            "the diagonal shows whether the table holds dissimilarities (0) or similarities."
        )
    try:
        hypothesis, kind = from_square(matrix, table.corner, source)
    except ValueError as error:
        has_header = drop_default_index(table.columns, names)
        if has_header or np.allclose(matrix, matrix.T, equal_nan=True):
            raise
        raise ValueError(f"{error} If its columns are features, name them in a header.") from None
    n_missing = int(np.triu(np.isnan(matrix), 1).sum())
    if n_missing:
        order += f", without {n_missing} pairs that have no value"
        warn(f"{source}: {n_missing} pairs have no value, and are left out.")
    return Reading(hypothesis, f"{kind}, {order}")


def _in_order(table: Labelled, values: Array, names: list[str]) -> tuple[Array, str]:
    """Return a square table in the order of `names`, and a phrase for how it was matched.

    An empty cell is filled from the other triangle.
    """
    body = table.body
    rows = drop_default_index(table.rows, names)
    columns = drop_default_index(table.columns, names)
    # R numbers the rows of a table whose columns are named, perhaps by other numbers.
    if rows and columns and is_default_index(rows) and count_named(rows, columns) < len(columns):
        rows = None
    n_rows, n_columns = values.shape
    if n_rows != n_columns and not (rows and columns):
        raise ValueError(
            f"{body.source} has {n_rows} rows and {n_columns} columns, but needs one row and one "
            "column for each condition."
        )
    row_order = condition_rows(rows or columns, body, names)
    column_order = condition_rows(columns or rows, body, names)
    matrix = values[np.ix_(row_order, column_order)]
    order = describe_order(rows or columns or table.rows or table.columns, body, names)
    return np.where(np.isnan(matrix), matrix.T, matrix), order


def _features(table: Labelled, values: Array, names: list[str]) -> Reading:
    """Interpret a table as conditions x features."""
    body = table.body
    labels = drop_default_index(table.rows, names)
    n_features = values.shape[1]
    rows = condition_rows(labels, body, names)
    features = values[rows]
    feature_names = table.columns or range(1, n_features + 1)
    body.take_rows(np.array(rows)).refuse_missing(features, feature_names)
    if n_features == 1 and 2 < len(np.unique(features)) < len(names) and not (features % 1).any():
        warn(
            f"{body.source}: the numbers are taken as amounts of a continuous feature. "
            "If they are codes of categories, write them as words."
        )
    if n_features > 1 and not labels:
        _warn_of_codes(body, names)
    kind = "one feature" if n_features == 1 else f"{n_features} features"
    order = describe_order(table.rows, body, names)
    return Reading(Hypothesis.from_features(features), f"{kind}, {order}")


def _warn_of_codes(body: Table, names: list[str]) -> None:
    """Warn if the first or last column of features looks like the conditions' numeric codes."""
    for column in (0, len(body.names) - 1):
        texts = body.raw_texts(column)
        if len(set(texts)) == len(texts) and 2 * count_named(texts, names) > len(names):
            advice = "If it names the conditions, give it the header 'condition'."
            warn(f"{body.source}: column {column + 1} is taken as a feature. {advice}")
