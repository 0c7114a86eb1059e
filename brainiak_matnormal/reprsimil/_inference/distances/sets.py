"""The argument `groups`: named sets of conditions."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...._core.checks import naming
from ...._core.typing import Array
from ..asked.condition_names import as_text


def condition_sets(
    groups: Any, conditions: Array, may_be_empty: bool = False
) -> dict[Any, list[str]]:
    """Return each set's conditions as text, having checked that they exist and do not overlap."""
    known = as_text(conditions)
    is_known = set(known).__contains__
    sets = {name: as_text(members) for name, members in _members(groups, known).items()}
    if len(sets) < 2:
        raise ValueError(f"groups needs two sets of conditions or more, got {list(sets)}.")
    owners: dict[str, Any] = {}
    for name, members in sets.items():
        if not (members or may_be_empty):
            raise ValueError(f"The group {name!r} has no conditions.")
        if unknown := [member for member in members if not is_known(member)]:
            shown = known if len(known) <= 20 else [*known[:20], "..."]
            raise ValueError(f"The group {name!r} names {unknown}, but the conditions are {shown}.")
        for member in members:
            if owners.setdefault(member, name) != name:
                raise ValueError(
                    f"The condition {member!r} is in the groups {owners[member]!r} and {name!r}: "
                    "keep it in one."
                )
    return sets


def contrast_places(contrasts: Any, conditions: Array) -> list[list[Array]]:
    """Return the places of each contrast's two sets among the conditions."""
    if not isinstance(contrasts, Mapping) or not contrasts:
        raise ValueError("contrasts must be a dict such as {'faces': ('face', 'house')}.")
    places = []
    for name, sides in contrasts.items():
        with naming(f"Contrast {name!r}"):
            if not isinstance(sides, list | tuple) or len(sides) != 2:
                raise ValueError("It must be two conditions, or two lists of conditions.")
            first, second = (np.ravel(side).tolist() for side in sides)
            sets = condition_sets({"first": first, "second": second}, conditions)
        places.append([places_of(members, conditions) for members in sets.values()])
    return places


def places_of(members: list[str], conditions: Array) -> Array:
    return np.flatnonzero(np.isin(as_text(conditions), members))


def _members(groups: Any, known: list[str]) -> dict[Any, list[Any]]:
    """Read sets of conditions by name, or a label for each condition."""
    import pandas as pd

    if isinstance(groups, pd.Series):
        is_labelled = set(as_text(groups.index)) <= set(known)
        groups = groups.to_dict() if is_labelled or len(groups) != len(known) else list(groups)
    if not isinstance(groups, Mapping):
        if np.ndim(groups) != 1 or len(groups) != len(known):
            raise ValueError(
                "groups must be a dict from names to lists of conditions, or a label for each of "
                f"the {len(known)} conditions."
            )
        groups = dict(zip(known, groups, strict=True))
    is_list = {name: pd.api.types.is_list_like(value) for name, value in groups.items()}
    if any(is_list.values()) or not set(as_text(groups)) & set(known):
        return {name: list(value) if is_list[name] else [value] for name, value in groups.items()}
    sets = defaultdict(list)
    for condition, label in groups.items():
        if not pd.isna(label):
            sets[label].append(condition)
    return sets
