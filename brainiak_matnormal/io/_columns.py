"""Hypotheses and pairs from the columns that describe the conditions."""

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
    """Take words and whole numbers as categories, unless the name ends in ":amount"."""
    name, _, kind = column.rpartition(":") if column.endswith(_KINDS) else (column, "", "")
    values = _column(described, name)
    is_numeric = pd.api.types.is_numeric_dtype(values)
    n_lacking = int(values.isna().sum())
    if not is_numeric and kind != "category":
        _refuse_words_among_numbers(values.dropna(), kind == "amount")
    if n_lacking:
        warn(
            f"{n_lacking} conditions have no value in the column {name!r}, or their trials differ "
            f"in it; the first is {values.index[values.isna()][0]!r}."
        )
    if kind == "amount" or (is_numeric and not kind and (values.dropna() % 1).any()):
        lacking = f"; {n_lacking} without a value have the mean" * bool(n_lacking)
        numbers = values.astype(float)
        amounts = numbers.fillna(numbers.mean()).to_numpy()[:, None]
        return Reading(Hypothesis.from_features(amounts), f"the column's amounts{lacking}")
    warn_of_similar_names([] if is_numeric else values.dropna())
    codes = np.where(values.isna(), -1 - np.arange(len(values)), values.factorize()[0])
    if len(set(codes)) in (1, len(codes)):
        raise ValueError(f"In the column {name!r}, all conditions or none are alike.")
    lacking = f"; {n_lacking} without a value are like no other" * bool(n_lacking)
    advice = f" (for amounts, write {name}:amount)" * (is_numeric and not kind)
    words = f"the column's {values.nunique()} categories{advice}{lacking}"
    return Reading(Hypothesis.from_categories(codes), words)


def pairs_by_column(described: pd.DataFrame, rule: str) -> Array:
    """Return the pairs that differ in a column, as in "across=task", or agree, "within=task"."""
    relation, _, name = rule.partition("=")
    if relation not in ("across", "within") or not name:
        raise ValueError(f"Pairs are a file, across=COLUMN or within=COLUMN, got {rule!r}.")
    values = _column(described, name)
    warn_of_similar_names([] if pd.api.types.is_numeric_dtype(values) else values.dropna())
    codes = values.factorize()[0]
    counts = (codes[:, None] == codes) == (relation == "within")
    return (counts & np.outer(codes >= 0, codes >= 0)) | np.eye(len(codes), dtype=bool)


def _refuse_words_among_numbers(values: pd.Series, must_be_numbers: bool) -> None:
    """A typing error must not turn amounts into categories."""
    words = [text for text in map(str, values) if not is_number(text)]
    if words and (must_be_numbers or 2 * len(words) < len(values)):
        raise ValueError(
            f"The column {values.name!r} holds words, which are no amounts, such as {words[0]!r}. "
            f"For categories, write {values.name}:category."
        )


def _column(described: pd.DataFrame, name: str) -> pd.Series:
    values = described.iloc[:, Table.from_memory(described[:1], "The conditions' table").find(name)]
    if values.count() < 3:
        advice = "If a condition's trials differ in it, make single trials the conditions."
        raise ValueError(f"The column {name!r} gives too few conditions one value. {advice}")
    return values.infer_objects()
