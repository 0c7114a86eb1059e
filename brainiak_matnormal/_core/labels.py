"""Match the columns of data frames by their labels, and check the order of their rows."""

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
    """Return `table` with its columns in the order of `labels`.

    The table is returned unchanged if either side has no labels. If the labels differ and one side
    has pandas' default labels 0, 1, 2, ..., that side counts as having none.
    """
    actual = column_labels(table)
    if actual is None or labels is None:
        return table
    expected = list(map(str, labels))
    if actual == expected:
        return table
    if Counter(actual) == Counter(expected):
        positions = {label: position for position, label in enumerate(actual)}
        if len(positions) < len(actual):
            raise ValueError(
                f"{name} has its {unit} in another order than expected, and they cannot be matched "
                "because some labels repeat. Reorder them, or make the labels unique."
            )
        return np.asarray(table)[:, [positions[label] for label in expected]]
    if _are_default_labels(actual) or _are_default_labels(expected):
        return table
    extra = Counter(actual) - Counter(expected)
    lacking = Counter(expected) - Counter(actual)
    raise ValueError(
        f"{name} has {unit} other than those expected. Not expected: {_first_few(extra)}. "
        f"Lacking: {_first_few(lacking)}."
    )


def check_same_rows(tables: dict[str, Any]) -> None:
    """Refuse data frames or series, given by name, that hold the same rows in different orders.

    Rows are not reordered to match, because a table that was sorted on purpose keeps its old index.
    """
    labelled = [
        (name, table.index.tolist()) for name, table in tables.items() if hasattr(table, "iloc")
    ]
    for name, rows in labelled[1:]:
        first, first_rows = labelled[0]
        if _contradict(rows, first_rows):
            raise ValueError(
                f"{name} and {first} have their rows in different orders, according to their "
                "indexes. Put them in the same order, for example with .loc, or pass .to_numpy() "
                "to pair the rows by position."
            )


def warn_of_similar_names(names: Iterable[Any], kind: str = "conditions") -> None:
    """Warn of names such as "face", "Face" and "face.", which probably mean the same thing."""
    spellings = defaultdict(list)
    for name in sorted(set(map(str, names))):
        spellings[_normalised(name)].append(name)
    similar = [variants for variants in spellings.values() if len(variants) > 1]
    if similar:
        warn(
            "Some names differ only in letter case, character width or a trailing mark, and are "
            f"taken as different {kind}: {_first_few(similar)}. If they mean the same, spell them "
            "the same."
        )


def _normalised(name: str) -> str:
    """Drop a name's case, character width, invisible characters and trailing punctuation."""
    characters = [
        character
        for character in unicodedata.normalize("NFKC", name)
        if unicodedata.category(character) != "Cf"  # Invisible formatting characters.
    ]
    # Unicode's categories P and Z are punctuation and spaces.
    while len(characters) > 1 and unicodedata.category(characters[-1])[0] in "PZ":
        characters.pop()
    return "".join(characters).casefold()


def _are_default_labels(labels: list[str]) -> bool:
    return labels == [str(position) for position in range(len(labels))]


def _contradict(first: list[Any], second: list[Any]) -> bool:
    """Tell whether two lists of row labels have the same rows in different orders."""
    if len(set(first)) < len(first) or len(set(second)) < len(second):  # As after pandas.concat.
        return first != second and Counter(first) == Counter(second)
    common = set(first) & set(second)
    return [row for row in first if row in common] != [row for row in second if row in common]


def _first_few(labels: Iterable[Any]) -> str:
    listed = list(map(repr, labels))
    if len(listed) > 5:
        listed = [*listed[:5], "..."]
    return ", ".join(listed) or "none"
