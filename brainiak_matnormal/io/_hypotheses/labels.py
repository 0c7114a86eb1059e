"""Matching a table's labels to the conditions, however they were spelled."""

import re
from collections.abc import Callable, Iterator

from ..._core.warn import warn
from .._tables.cells import is_number
from .._tables.labelled import are_made_up, by_value
from .._tables.table import Table, key

Spelling = Callable[[str], str]


def spellings(names: list[str]) -> Iterator[Spelling]:
    """Yield the ways to spell a label that keep the conditions apart, from the strictest."""
    ways: list[Spelling] = [str, by_value, _loosely, _as_r_spells]
    return (way for way in ways if way is str or len(set(map(way, names))) == len(names))


def matches(labels: list[str] | None, names: list[str]) -> list[list[int]]:
    """Return each name's places among the labels, by the strictest spelling that finds most."""

    def found(spell: Spelling) -> list[list[int]]:
        by_label: dict[str, list[int]] = {}
        for place, label in enumerate(labels or []):
            by_label.setdefault(spell(label), []).append(place)
        return [by_label.get(spell(name), []) for name in names]

    return min(map(found, spellings(names)), key=lambda own: own.count([]))


def count_named(labels: list[str] | None, names: list[str]) -> int:
    return sum(map(bool, matches(labels, names)))


def real(labels: list[str] | None, names: list[str]) -> list[str] | None:
    """Drop labels that only count, unless the conditions have those very names."""
    return None if labels and are_made_up(labels) and [] in matches(labels, names) else labels


def places(labels: list[str] | None, body: Table, names: list[str]) -> list[int]:
    """Return each condition's row."""
    if labels is None:
        if len(body) != len(names):
            raise ValueError(
                f"{body.source} has {len(body)} rows without labels, but the conditions are "
                f"{names}. Give it a row for each, in that order, or label its rows."
            )
        return list(range(len(names)))
    found = dict(zip(names, matches(labels, names), strict=True))
    if twice := [name for name, own in found.items() if len(own) > 1]:
        raise ValueError(f"{body.source} names {twice[0]!r} twice.")
    if lacking := [name for name, own in found.items() if not own]:
        raise ValueError(
            f"{body.source} lacks the conditions {lacking}, and has {list(dict.fromkeys(labels))}. "
            "Add them, or rename its rows and columns."
        )
    return [found[name][0] for name in names]


def order_in_words(labels: list[str] | None, body: Table, names: list[str]) -> str:
    """Say how rows with these labels were matched."""
    if real(labels, names):
        return "matched by name"
    warn_of_partial(labels, body, names)
    return f"without labels, in the order {', '.join(names)}"


def warn_of_partial(labels: list[str] | None, body: Table, names: list[str]) -> None:
    """Labels that only count may have been meant as codes, if some conditions have them."""
    if not real(labels, names) and count_named(labels, names):
        cause = "its labels lack some conditions, so they are taken only to count"
        warn(f"{body.source}: {cause}, in the order {', '.join(names)}.")


def _loosely(label: str) -> str:
    """A number's sign and point are no punctuation."""
    return by_value(label) if is_number(label) else key(label)


def _as_r_spells(name: str) -> str:
    """R turns punctuation into dots, and puts an X before a name that starts with no letter."""
    return re.sub(r"\W", ".", name if name[:1].isalpha() else f"X{name}").casefold()
