"""Match a table's labels to the conditions' names, allowing for differences in spelling."""

import re
from collections.abc import Callable, Iterator

from ..._core.warn import warn
from .._tables.cells import is_number
from .._tables.labelled import by_value, is_default_index
from .._tables.table import Table, key

Spelling = Callable[[str], str]

#: How the description of a table says that its rows were not matched by name.
UNLABELLED = "without labels, in the order"


def spellings(names: list[str]) -> Iterator[Spelling]:
    """Yield functions that normalise a label, from the strictest to the loosest.

    A function is skipped if it would make two of the conditions' `names` equal.
    """
    yield str
    for spell in (by_value, _loosely, _as_r_spells):
        if len(set(map(spell, names))) == len(names):
            yield spell


def matches(labels: list[str] | None, names: list[str]) -> list[list[int]]:
    """Return, for each condition, the indices of the labels that name it.

    The spelling that matches the most conditions is used; in a tie, the strictest.
    """

    def matches_under(spell: Spelling) -> list[list[int]]:
        indices_by_label: dict[str, list[int]] = {}
        for index, label in enumerate(labels or []):
            indices_by_label.setdefault(spell(label), []).append(index)
        return [indices_by_label.get(spell(name), []) for name in names]

    return min(map(matches_under, spellings(names)), key=lambda indices: indices.count([]))


def count_named(labels: list[str] | None, names: list[str]) -> int:
    """Return how many of the conditions occur among the labels."""
    return sum(map(bool, matches(labels, names)))


def drop_default_index(labels: list[str] | None, names: list[str]) -> list[str] | None:
    """Return the labels, or None if they are a default index such as 0, 1, 2.

    A default index is kept if it names every condition.
    """
    if labels and is_default_index(labels) and count_named(labels, names) < len(names):
        return None
    return labels


def condition_rows(labels: list[str] | None, body: Table, names: list[str]) -> list[int]:
    """Return the index of each condition's row. Rows without labels are taken in order."""
    if labels is None:
        if len(body) != len(names):
            raise ValueError(
                f"{body.source} has {len(body)} rows without labels, but the conditions are "
                f"{names}. Give it a row for each, in that order, or label its rows."
            )
        return list(range(len(names)))
    rows_by_name = dict(zip(names, matches(labels, names), strict=True))
    if repeated := [name for name, rows in rows_by_name.items() if len(rows) > 1]:
        raise ValueError(f"{body.source} names {repeated[0]!r} twice. List each condition once.")
    if missing := [name for name, rows in rows_by_name.items() if not rows]:
        raise ValueError(
            f"{body.source} lacks the conditions {missing}; its labels are "
            f"{list(dict.fromkeys(labels))}. Add the conditions, or rename its rows and columns."
        )
    return [rows_by_name[name][0] for name in names]


def describe_order(labels: list[str] | None, body: Table, names: list[str]) -> str:
    """Return a phrase that says whether rows were matched to conditions by name or by order."""
    if drop_default_index(labels, names):
        return "matched by name"
    warn_of_partial_match(labels, body, names)
    return f"{UNLABELLED} {', '.join(names)}"


def warn_of_partial_match(labels: list[str] | None, body: Table, names: list[str]) -> None:
    """Warn if a default index names some conditions, since it may have been meant as codes."""
    if not drop_default_index(labels, names) and count_named(labels, names):
        warn(
            f"{body.source}: its labels match only some of the conditions, so they are treated as "
            f"row numbers. The rows are taken to be in the order {', '.join(names)}."
        )


def _loosely(label: str) -> str:
    """Normalise a label by dropping case and punctuation, except a number's sign and point."""
    return by_value(label) if is_number(label) else key(label)


def _as_r_spells(name: str) -> str:
    """Normalise a name as R does: dots for punctuation, and an X unless a letter comes first."""
    return re.sub(r"\W", ".", name if name[:1].isalpha() else f"X{name}").casefold()
