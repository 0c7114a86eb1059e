"""Which events are conditions. All others are set aside, and modelled as nuisance."""

import operator
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any, NamedTuple, Self

import numpy as np

from ..._core.typing import Array
from ..._core.warn import warn
from .._tables.cells import is_missing, is_number, to_number
from .._tables.table import Table

_ORDERS = {"<=": operator.le, ">=": operator.ge, "<": operator.lt, ">": operator.gt}
_CRITERION = re.compile(r"(.+?)\s*(<=|>=|!=|==?|<|>)\s*(.+)")
_TRUTH = {"true": "1", "false": "0"}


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

    def is_met(self, table: Table) -> Array:
        column = table.find(self.column)
        if self.relation in _ORDERS:
            return _ORDERS[self.relation](table.numbers([column])[:, 0], to_number(self.values[0]))
        wanted = [_plain(value) for value in self.values]
        is_listed = [is_among(_plain(text), wanted) for text in table.texts(column)]
        return np.array(is_listed, bool) != (self.relation == "!=")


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

    def meets_criteria(self, table: Table) -> Array:
        return np.all(
            [np.ones(len(table), bool), *(x.is_met(table) for x in self.criteria)], axis=0
        )

    def check_found(self, names: set[str], chosen: set[str]) -> None:
        """`names` are those of all events of all runs. One subject may lack a condition."""
        absent = [x for x in self.conditions if not any(is_among(name, [x]) for name in names)]
        listing = ", ".join(sorted(names)[:30]) + ", ..." * (len(names) > 30)
        if absent and len(absent) == len(self.conditions):
            raise ValueError(f"No event is named {absent}. The names are: {listing}.")
        if names and not chosen and self.criteria:
            asked = ", ".join(f"{x.column}{x.relation}{','.join(x.values)}" for x in self.criteria)
            raise ValueError(f"No trial of any condition has {asked}.")
        if absent:
            warn(f"No event is named {absent}. The names are: {listing}.")
        if lost := sorted(name for name in names - chosen if self.is_wanted([name])[0]):
            warn(f"No trial of {lost} was chosen, so they are no conditions.")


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


def _plain(text: str) -> str:
    folded = text.strip().casefold()
    return "n/a" if is_missing(folded) else _TRUTH.get(folded, folded)
