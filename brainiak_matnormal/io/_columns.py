"""Build hypotheses, and select pairs of conditions, from a table that describes the conditions."""

import numpy as np
import pandas as pd

from .._core.labels import warn_of_similar_names
from .._core.typing import Array
from .._core.warn import warn
from ..reprsimil import Hypothesis
from ._hypotheses import Reading
from ._tables.cells import is_number
from ._tables.table import Table

_KINDS = ":amount", ":category"


def from_column(described: pd.DataFrame, column: str) -> Reading:
    """Build a hypothesis from one column of the conditions' table.

    Words and whole numbers are taken as categories, and other numbers as a continuous feature.
    A suffix ":amount" or ":category" on `column` overrides that.
    """
    name = column
    kind = ""
    if column.endswith(_KINDS):
        name, _, kind = column.rpartition(":")
    values = _column(described, name)
    is_numeric = pd.api.types.is_numeric_dtype(values)
    n_missing = int(values.isna().sum())
    if not is_numeric and kind != "category":
        _refuse_words_among_numbers(values.dropna(), must_be_numbers=kind == "amount")
    if n_missing:
        warn(
            f"{n_missing} conditions have no value in the column {name!r}, or their trials differ "
            f"in it; the first is {values.index[values.isna()][0]!r}."
        )

    if kind == "amount" or (is_numeric and not kind and (values.dropna() % 1).any()):
        numbers = values.astype(float)
        amounts = numbers.fillna(numbers.mean()).to_numpy()[:, None]
        description = "the column's amounts"
        if n_missing:
            description += f"; {n_missing} without a value have the mean"
        return Reading(Hypothesis.from_features(amounts), description)

    warn_of_similar_names([] if is_numeric else values.dropna())
    # Each condition without a value gets a negative code of its own.
    codes = np.where(values.isna(), -1 - np.arange(len(values)), values.factorize()[0])
    if len(set(codes)) in (1, len(codes)):
        raise ValueError(
            f"In the column {name!r}, either all conditions have the same value or no two do, so "
            "its categories predict no difference between pairs of conditions."
        )
    description = f"the column's {values.nunique()} categories"
    if is_numeric and not kind:
        description += f" (for amounts, write {name}:amount)"
    if n_missing:
        description += f"; {n_missing} without a value are like no other"
    return Reading(Hypothesis.from_categories(codes), description)


def pairs_by_column(described: pd.DataFrame, rule: str) -> Array:
    """Select pairs of conditions that differ in a column ("across=task") or agree ("within=task").

    The result is a boolean matrix with a true diagonal. A condition without a value is in no pair.
    """
    relation, _, name = rule.partition("=")
    if relation not in ("across", "within") or not name:
        raise ValueError(f"Pairs must be a file, across=COLUMN or within=COLUMN, got {rule!r}.")
    values = _column(described, name)
    warn_of_similar_names([] if pd.api.types.is_numeric_dtype(values) else values.dropna())
    codes = values.factorize()[0]
    is_same = codes[:, None] == codes
    is_selected = is_same if relation == "within" else ~is_same
    both_have_values = np.outer(codes >= 0, codes >= 0)
    return (is_selected & both_have_values) | np.eye(len(codes), dtype=bool)


def _refuse_words_among_numbers(values: pd.Series, must_be_numbers: bool) -> None:
    """Refuse words in a numeric column, so that a typing error cannot turn it into categories."""
    words = [text for text in map(str, values) if not is_number(text)]
    if words and (must_be_numbers or 2 * len(words) < len(values)):
        raise ValueError(
            f"The column {values.name!r} holds text that is not a number, such as {words[0]!r}. "
            f"Correct it, or write {values.name}:category to use the values as categories."
        )


def _column(described: pd.DataFrame, name: str) -> pd.Series:
    """Return the column of this name, which must have a value for at least three conditions."""
    header = Table.from_memory(described[:1], "The conditions' table")
    values = described.iloc[:, header.find(name)]
    if values.count() < 3:
        raise ValueError(
            f"The column {name!r} gives too few conditions one value for all their trials: "
            f"{values.count()}, where at least 3 are needed. If it varies between a condition's "
            "trials, make single trials the conditions."
        )
    return values.infer_objects()
