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

_INEQUALITIES = {"<=": operator.le, ">=": operator.ge, "<": operator.lt, ">": operator.gt}
_CRITERION = re.compile(r"(.+?)\s*(<=|>=|!=|==?|<|>)\s*(.+)")


class Criterion(NamedTuple):
    """What a trial must have in one column, such as ``correct=1`` or ``response_time>0.2``."""

    column: str
    relation: str
    values: list[str]

    @classmethod
    def of(cls, text: str) -> Self:
        match = _CRITERION.fullmatch(str(text).strip())
        if not match or (match[2] in _INEQUALITIES and not is_number(match[3])):
            raise ValueError(
                f"Cannot read the criterion {text!r}. Trials are chosen as in correct=1, "
                "block!=practice, side=left,right or response_time>0.2."
            )
        column, relation, value = match.groups()
        values = [value] if relation in _INEQUALITIES else value.split(",")
        return cls(column, relation, values)

    def __str__(self) -> str:
        return f"{self.column}{self.relation}{','.join(self.values)}"

    def is_met(self, table: Table, among: Array) -> Array:
        """Mark the rows within the mask `among` that meet the criterion.

        The other rows are not judged, so they may hold anything.
        """
        if not among.any():
            return among
        if self.relation in _INEQUALITIES:
            values = amounts(table, self.column, among)
            return among & _INEQUALITIES[self.relation](values, to_number(self.values[0]))
        wanted = list(map(_plain, self.values))
        texts = table.texts(table.find(self.column))
        is_listed = np.array([is_among(_plain(text), wanted) for text in texts], bool)
        if self.relation == "!=":
            return among & ~is_listed
        return among & is_listed

    def warn_of_typing_errors(self, tables: Sequence[Table]) -> None:
        """Warn of likely typos in the criterion or its column, which would select other trials."""
        in_column: set[str] = set()
        for table in tables:
            if table.has(self.column):
                in_column.update(map(_plain, table.raw_texts(table.find(self.column))))
        if self.relation in _INEQUALITIES or not in_column:
            return
        warn_of_similar_names(in_column)
        absent = [
            value
            for value in self.values
            if not is_missing(value)
            and not any(is_among(text, [_plain(value)]) for text in in_column)
        ]
        if absent:
            warn(f"No event has {absent} in {self.column}. The values are: {_listing(in_column)}.")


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
            criteria = [
                Criterion(str(column), "=", list(as_texts(values)))
                for column, values in trials.items()
            ]
        else:
            criteria = list(map(Criterion.of, as_texts(trials)))
        if not as_texts(columns):
            raise ValueError("condition_column must name one column or more.")
        return cls(
            columns=as_texts(columns),
            conditions=as_texts(conditions),
            criteria=tuple(criteria),
            modulators=as_texts(modulators),
            keeps_unnamed=True,
        )

    def is_wanted(self, names: Iterable[str]) -> Array:
        """Mark the names that are among `conditions`, or all names if none were listed."""
        is_wanted = [not self.conditions or is_among(name, self.conditions) for name in names]
        return np.array(is_wanted, bool)

    def meets_criteria(self, table: Table, among: Array | None = None) -> Array:
        """Mark the rows that meet every criterion, within the mask `among` if it is given."""
        is_met = np.ones(len(table), bool) if among is None else among
        # Inequalities come last, so that only the rows that pass the others need to hold numbers.
        ordered = sorted(self.criteria, key=lambda criterion: criterion.relation in _INEQUALITIES)
        for criterion in ordered:
            is_met = criterion.is_met(table, is_met)
        return is_met

    def check_found(self, names: set[str], chosen: set[str]) -> None:
        """Check that the requested conditions occur, and still have trials after the selection.

        `names` are those of all events of all runs, and `chosen` those of the selected trials. A
        subject may lack some conditions, so it is an error only if all are missing.
        """
        absent = [
            condition
            for condition in self.conditions
            if not any(is_among(name, [condition]) for name in names)
        ]
        listing = _listing(names)
        if absent and len(absent) == len(self.conditions):
            raise ValueError(f"No event is named {absent}. The names are: {listing}.")
        if names and not chosen and self.criteria:
            asked = ", ".join(map(str, self.criteria))
            raise ValueError(f"No trial of any condition has {asked}.")
        if absent:
            warn(f"No event is named {absent}. The names are: {listing}.")
        lost = sorted(name for name in names - chosen if self.is_wanted([name])[0])
        if lost:
            warn(f"No trial of {lost} was chosen, so these are not modelled as conditions.")


def amounts(table: Table, name: str, needed: Array) -> Array:
    """Return a column as numbers. Other text is an error in the rows `needed`, and else NaN."""
    values = np.full(len(table), np.nan)
    if needed.any() or table.has(name):
        column = table.find(name)
        texts = np.array(table.raw_texts(column), object)
        is_numeric = np.array([is_number(text) or text.lower() in TRUTH for text in texts], bool)
        # PsychoPy writes "None" for a trial without a response.
        is_read = is_numeric | (needed & (texts != "None"))
        values[is_read] = table.take_rows(is_read).numbers([column])[:, 0]
    return values


def as_texts(values: Any) -> tuple[str, ...]:
    """Convert None, a single value or an iterable of values to a tuple of strings."""
    if values is None:
        return ()
    if isinstance(values, str) or not np.iterable(values):
        return (str(values),)
    return tuple(map(str, values))


def is_among(name: str, wanted: Iterable[str]) -> bool:
    """Whether `name` matches any of `wanted`: as text, as a shell pattern, or as a number."""
    return any(
        name == candidate
        or fnmatchcase(name, candidate)
        or (is_number(name) and to_number(name) == to_number(candidate))
        for candidate in wanted
    )


def _listing(names: set[str]) -> str:
    listing = ", ".join(sorted(names)[:30]) or "none"
    if len(names) > 30:
        listing += ", ..."
    return listing


def _plain(text: str) -> str:
    """Normalise a value for comparison: its case, and its spelling of n/a, true and false."""
    folded = text.strip().casefold()
    return "n/a" if is_missing(folded) else TRUTH.get(folded, folded)
