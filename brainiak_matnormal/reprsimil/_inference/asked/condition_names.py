"""Match a hypothesis to the data's conditions: by name where both have names, else by position."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ...._core.typing import Array

#: Alternative lists of a matrix's conditions, of which it may have none.
Names = list[list[str]]


def as_text(labels: Iterable[Any]) -> list[str]:
    """Write labels so that 1, 1.0 and "1" agree."""
    texts = (label.decode() if isinstance(label, bytes) else str(label) for label in labels)
    return [text.removesuffix(".0") if _is_whole(text[:-2]) else text for text in texts]


def row_labels(table: Any) -> list[str]:
    """Return those of a data frame or a series, the keys of a mapping, and of all else none."""
    if isinstance(table, Mapping):
        return as_text(table)
    return as_text(table.index) if hasattr(table, "iloc") else []


def are_names(labels: list[str]) -> bool:
    """Whether there are labels other than the 0, 1, 2, ... that stand for none."""
    return labels != list(map(str, range(len(labels))))


def row_names(table: Any) -> Names:
    """Return the `row_labels` if they are names, as a mapping's keys always are."""
    labels = row_labels(table)
    return [labels] if isinstance(table, Mapping) or are_names(labels) else []


def described_names(descriptors: Mapping[str, Any]) -> Names:
    """Return those of rsatoolbox's descriptors that could be the conditions' names."""
    lists = [as_text(values) for key, values in descriptors.items() if key != "index"]
    return [names for names in lists if len(set(names)) == len(names)]


def for_conditions(matrix: Array, alternatives: Names, conditions: list[str]) -> Array:
    """Return the rows and columns of `conditions`, in their order."""
    for names in alternatives:
        if len(set(names)) < len(names):
            raise ValueError(f"It names a condition twice: {names}.")
        if set(names) >= set(conditions):
            place_of = {name: place for place, name in enumerate(names)}
            places = [place_of[condition] for condition in conditions]
            return matrix[np.ix_(places, places)]
    if alternatives and (are_names(conditions) or all(map(_are_shuffled_numbers, alternatives))):
        lacking = [name for name in conditions if name not in alternatives[0]]
        raise ValueError(
            f"It lacks the conditions {lacking}, and has {alternatives[0]}. Add them, or rename "
            "its rows and columns."
        )
    if len(matrix) != len(conditions):
        raise ValueError(
            f"It has {len(matrix)} conditions but the data have {len(conditions)}. Give it one "
            "for each, or name the conditions on both sides."
        )
    return matrix


def _are_shuffled_numbers(names: list[str]) -> bool:
    """Whether taking these by position would contradict their own order."""
    return all(map(_is_whole, names)) and names != sorted(names, key=int)


def _is_whole(text: str) -> bool:
    return text.removeprefix("-").isdecimal()
