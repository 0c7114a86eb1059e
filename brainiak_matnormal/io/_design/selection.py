"""Which events are conditions. All others are set aside, and modelled as nuisance."""

import operator
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any, NamedTuple, Self

import numpy as np

from ..._core.labels import warn_of_similar_names
from ..._core.typing import Array
from ..._core.warn import warn
from .._tables.cells import TRUTH, is_missing, is_number, to_number
from .._tables.table import Table

_ORDERS = {"<=": operator.le, ">=": operator.ge, "<": operator.lt, ">": operator.gt}
_CRITERION = re.compile(r"(.+?)\s*(<=|>=|!=|==?|<|>)\s*(.+)")


class Criterion(NamedTuple):
    """What a trial must have in one column, such as ``correct=1`` or ``response_time>0.2``."""

    column: str
    relation: str
    values: list[str]

    @classmethod
    def of(cls, text: str) -> Self:
        found = _CRITERION.fullmatch(str(text).strip())
        if not found or (found[2] in _ORDERS and not is_number(found[3])):
            examples = "correct=1, block!=practice, side=left,right or response_time>0.2"
            raise ValueError(f"Trials are chosen as in {examples}, but got {text!r}.")
        return cls(found[1], found[2], [found[3]] if found[2] in _ORDERS else found[3].split(","))

    def __str__(self) -> str:
        return f"{self.column}{self.relation}{','.join(self.values)}"

    def is_met(self, table: Table, among: Array) -> Array:
        """Only the rows `among` are judged, so the other events may hold anything."""
        if not among.any():
            return among
        if self.relation in _ORDERS:
            values = amounts(table, self.column, among)
            return among & _ORDERS[self.relation](values, to_number(self.values[0]))
        wanted = list(map(_plain, self.values))
        texts = table.texts(table.find(self.column))
        is_listed = np.array([is_among(_plain(text), wanted) for text in texts], bool)
        return among & (is_listed != (self.relation == "!="))

    def warn_of_typing_errors(self, tables: Sequence[Table]) -> None:
        """A misspelling, in the criterion or in a cell, would choose other trials in silence."""
        having = (table for table in tables if table.has(self.column))
        found = {_plain(x) for table in having for x in table.raw_texts(table.find(self.column))}
        if self.relation in _ORDERS or not found:
            return
        warn_of_similar_names(found)
        asked = (value for value in self.values if not is_missing(value))
        if absent := [x for x in asked if not any(is_among(own, [_plain(x)]) for own in found)]:
            warn(f"No event has {absent} in {self.column}. The values are: {_listing(found)}.")


@dataclass(frozen=True)
class Selection:
    """The arguments of `load_study` that say what the events stand for."""

    columns: tuple[str, ...] = ("trial_type",)
    conditions: tuple[str, ...] = ()
    criteria: tuple[Criterion, ...] = ()
    modulators: tuple[str, ...] = ()

    #: Whether an event without a condition is set aside under its trial_type, or left out.
    keeps_unnamed: bool = False

    @classmethod
    def of(cls, columns: Any, conditions: Any, trials: Any, modulators: Any) -> Self:
        if isinstance(trials, Mapping):
            criteria = [Criterion(str(k), "=", list(as_texts(v))) for k, v in trials.items()]
        else:
            criteria = list(map(Criterion.of, as_texts(trials)))
        if not as_texts(columns):
            raise ValueError("condition_column must name one column or more.")
        return cls(
            as_texts(columns), as_texts(conditions), tuple(criteria), as_texts(modulators), True
        )

    def is_wanted(self, names: Iterable[str]) -> Array:
        return np.array([not self.conditions or is_among(x, self.conditions) for x in names], bool)

    def meets_criteria(self, table: Table, among: Array | None = None) -> Array:
        is_met = np.ones(len(table), bool) if among is None else among
        for criterion in sorted(self.criteria, key=lambda x: x.relation in _ORDERS):
            is_met = criterion.is_met(table, is_met)
        return is_met

    def check_found(self, names: set[str], chosen: set[str]) -> None:
        """`names` are those of all events of all runs. One subject may lack a condition."""
        absent = [x for x in self.conditions if not any(is_among(name, [x]) for name in names)]
        listing = _listing(names)
        if absent and len(absent) == len(self.conditions):
            raise ValueError(f"No event is named {absent}. The names are: {listing}.")
        if names and not chosen and self.criteria:
            asked = ", ".join(map(str, self.criteria))
            raise ValueError(f"No trial of any condition has {asked}.")
        if absent:
            warn(f"No event is named {absent}. The names are: {listing}.")
        if lost := sorted(name for name in names - chosen if self.is_wanted([name])[0]):
            warn(f"No trial of {lost} was chosen, so they are no conditions.")


def amounts(table: Table, name: str, needed: Array) -> Array:
    """Return a column's numbers. A word is refused in the rows `needed`, and is NaN in others."""
    values = np.full(len(table), np.nan)
    if needed.any() or table.has(name):
        texts = np.array(table.raw_texts(column := table.find(name)), object)
        is_numeric = np.array([is_number(x) or x.lower() in TRUTH for x in texts], bool)
        is_read = is_numeric | (needed & (texts != "None"))  # PsychoPy's trial without a response.
        values[is_read] = table.take_rows(is_read).numbers([column])[:, 0]
    return values


def as_texts(given: Any) -> tuple[str, ...]:
    """Take nothing, one value or several."""
    is_one = isinstance(given, str) or not np.iterable(given)
    return () if given is None else tuple(map(str, [given] if is_one else given))


def is_among(name: str, wanted: Iterable[str]) -> bool:
    """Match text exactly, a number by its value, or a shell pattern."""
    return any(
        name == one
        or fnmatchcase(name, one)
        or (is_number(name) and to_number(name) == to_number(one))
        for one in wanted
    )


def _listing(names: set[str]) -> str:
    return (", ".join(sorted(names)[:30]) or "none") + ", ..." * (len(names) > 30)


def _plain(text: str) -> str:
    folded = text.strip().casefold()
    return "n/a" if is_missing(folded) else TRUTH.get(folded, folded)
