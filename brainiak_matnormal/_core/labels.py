"""The labels of data frames: columns are matched by them, and rows must not contradict them."""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from .checks import column_names
from .warn import warn


def column_labels(table: Any) -> list[str] | None:
    """Return a data frame's column labels as text, which can be saved; None for an array."""
    names = column_names(table)
    return None if names is None else list(map(str, names))


def in_order(table: Any, labels: Iterable[Any] | None, name: str, unit: str) -> Any:
    """Return `table` with its columns in the order of `labels`, or as it is if either has none.

    Against names, the labels 0, 1, 2, ... that pandas makes up count as none.
    """
    given = column_labels(table)
    if given is None or labels is None or given == (wanted := list(map(str, labels))):
        return table
    if Counter(given) == Counter(wanted):
        places = {label: place for place, label in enumerate(given)}
        if len(places) < len(given):
            raise ValueError(f"{name} has its {unit} in another order, and their labels repeat.")
        return np.asarray(table)[:, [places[label] for label in wanted]]
    if any(one == list(map(str, range(len(one)))) for one in (given, wanted)):
        return table
    extra = Counter(given) - Counter(wanted)
    lacking = Counter(wanted) - Counter(given)
    raise ValueError(
        f"{name} has {unit} other than those expected. Not expected: {_first_few(extra)}. "
        f"Lacking: {_first_few(lacking)}."
    )


def check_same_rows(tables: dict[str, Any]) -> None:
    """Refuse data frames or series, given by name, that hold the same rows in different orders.

    They are not matched: a table that was sorted on purpose keeps its old labels too.
    """
    labelled = [(name, x.index.tolist()) for name, x in tables.items() if hasattr(x, "iloc")]
    for name, rows in labelled[1:]:
        first, first_rows = labelled[0]
        if _contradict(rows, first_rows):
            raise ValueError(
                f"{name} and {first} have their rows in different orders, by their labels. Give "
                "them one order, as with .loc, or pass .to_numpy() to pair the rows by position."
            )


def warn_of_similar_names(names: Iterable[Any], kind: str = "conditions") -> None:
    """Warn of conditions such as "face", "Face" and "face.", which are likely to be one."""
    spellings = defaultdict(list)
    for name in sorted(set(map(str, names))):
        plain = [x for x in unicodedata.normalize("NFKC", name) if unicodedata.category(x) != "Cf"]
        while len(plain) > 1 and unicodedata.category(plain[-1])[0] in "PZ":
            plain.pop()
        spellings["".join(plain).casefold()].append(name)
    if alike := [own for own in spellings.values() if len(own) > 1]:
        cause = "differ only in letter case, character width or a trailing mark"
        warn(f"Some names {cause}, and are taken as different {kind}: {_first_few(alike)}.")


def _contradict(first: list[Any], second: list[Any]) -> bool:
    if len(set(first)) < len(first) or len(set(second)) < len(second):  # As after pandas.concat.
        return first != second and Counter(first) == Counter(second)
    common = set(first) & set(second)
    return [row for row in first if row in common] != [row for row in second if row in common]


def _first_few(labels: Iterable[Any]) -> str:
    listed = list(map(repr, labels))
    return ", ".join(listed[:5] + ["..."] * (len(listed) > 5)) or "none"
