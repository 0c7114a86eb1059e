"""Match a hypothesis to the data's conditions: by name where both have names, else by position."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ...._core.typing import Array

#: The candidate lists of names for a matrix's rows. It is empty if the rows have no names, and may
#: hold several lists for rsatoolbox RDMs, which can have several pattern descriptors.
Names = list[list[str]]


def as_text(labels: Iterable[Any]) -> list[str]:
    """Convert labels to strings in such a way that 1, 1.0 and "1" become equal."""
    texts = (label.decode() if isinstance(label, bytes) else str(label) for label in labels)
    return [text.removesuffix(".0") if _is_integer(text[:-2]) else text for text in texts]


def row_labels(table: Any) -> list[str]:
    """Return the index of a data frame or series, or the keys of a mapping; otherwise []."""
    if isinstance(table, Mapping):
        return as_text(table)
    return as_text(table.index) if hasattr(table, "iloc") else []


def are_names(labels: list[str]) -> bool:
    """Return whether the labels are real names, and not just the default index 0, 1, 2, ..."""
    return labels != list(map(str, range(len(labels))))


def row_names(table: Any) -> Names:
    """Return the `row_labels` if they are real names. A mapping's keys always count as names."""
    labels = row_labels(table)
    return [labels] if isinstance(table, Mapping) or are_names(labels) else []


def described_names(descriptors: Mapping[str, Any]) -> Names:
    """Return the rsatoolbox pattern descriptors that have no repeats, and so could be names."""
    candidates = [as_text(values) for key, values in descriptors.items() if key != "index"]
    return [names for names in candidates if len(set(names)) == len(names)]


def for_conditions(matrix: Array, candidates: Names, conditions: list[str]) -> Array:
    """Return the rows and columns of `matrix` that belong to `conditions`, in their order.

    The caller puts the name of the hypothesis or argument before any error message.
    """
    for names in candidates:
        if len(set(names)) < len(names):
            raise ValueError(f"It names a condition twice: {names}. Each name must be unique.")
        if set(names) >= set(conditions):
            index_of = {name: index for index, name in enumerate(names)}
            indices = [index_of[condition] for condition in conditions]
            return matrix[np.ix_(indices, indices)]
    if candidates and (are_names(conditions) or all(map(_are_shuffled_numbers, candidates))):
        missing = [name for name in conditions if name not in candidates[0]]
        raise ValueError(
            f"It lacks the conditions {missing}, which are in the data; its conditions are "
            f"{candidates[0]}. Add the missing ones, or rename its rows and columns."
        )
    if len(matrix) != len(conditions):
        raise ValueError(
            f"It has {len(matrix)} conditions but the data have {len(conditions)}. Give it one row "
            "for each condition, or name the conditions both in it and in the data."
        )
    return matrix


def _are_shuffled_numbers(names: list[str]) -> bool:
    """Return whether the names are unsorted integers, which matching by position would mix up."""
    return all(map(_is_integer, names)) and names != sorted(names, key=int)


def _is_integer(text: str) -> bool:
    return text.removeprefix("-").isdecimal()
