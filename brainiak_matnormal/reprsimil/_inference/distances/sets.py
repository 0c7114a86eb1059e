"""Check the arguments `groups` and `contrasts`, which name sets of conditions."""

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
    """Return each set's conditions as strings, after checking that they exist and are disjoint."""
    condition_names = as_text(conditions)
    known = set(condition_names)
    sets = {name: as_text(members) for name, members in _members(groups, condition_names).items()}
    if len(sets) < 2:
        raise ValueError(f"groups needs two sets of conditions or more, got {list(sets)}.")
    set_of_condition: dict[str, Any] = {}
    for name, members in sets.items():
        if not members and not may_be_empty:
            raise ValueError(f"The group {name!r} has no conditions.")
        unknown = [member for member in members if member not in known]
        if unknown:
            shown = condition_names[:20]
            if len(condition_names) > 20:
                shown.append("...")
            raise ValueError(
                f"The group {name!r} names {unknown}, but the data's conditions are {shown}."
            )
        for member in members:
            first_set = set_of_condition.setdefault(member, name)
            if first_set != name:
                raise ValueError(
                    f"The condition {member!r} is in both the groups {first_set!r} and {name!r}: "
                    "keep it in one of them only."
                )
    return sets


def contrast_places(contrasts: Any, conditions: Array) -> list[list[Array]]:
    """Return for each contrast the indices of the conditions on each of its two sides."""
    if not isinstance(contrasts, Mapping) or not contrasts:
        raise ValueError("contrasts must be a dict such as {'faces': ('face', 'house')}.")
    indices = []
    for name, sides in contrasts.items():
        with naming(f"Contrast {name!r}"):
            if not isinstance(sides, list | tuple) or len(sides) != 2:
                raise ValueError("It must be two conditions, or two lists of conditions.")
            first, second = (np.ravel(side).tolist() for side in sides)
            sets = condition_sets({"first": first, "second": second}, conditions)
        indices.append([indices_of(members, conditions) for members in sets.values()])
    return indices


def indices_of(members: list[str], conditions: Array) -> Array:
    """Return the indices of the `conditions` that are among `members`."""
    return np.flatnonzero(np.isin(as_text(conditions), members))


def _members(groups: Any, condition_names: list[str]) -> dict[Any, list[Any]]:
    """Return each set's conditions, whether `groups` lists them or labels each condition."""
    import pandas as pd

    n_conditions = len(condition_names)
    if isinstance(groups, pd.Series):
        is_indexed_by_condition = set(as_text(groups.index)) <= set(condition_names)
        if is_indexed_by_condition or len(groups) != n_conditions:
            groups = groups.to_dict()
        else:
            groups = list(groups)
    if not isinstance(groups, Mapping):
        if np.ndim(groups) != 1 or len(groups) != n_conditions:
            raise ValueError(
                "groups must be a dict from names to lists of conditions, or a label for each of "
                f"the {n_conditions} conditions."
            )
        groups = dict(zip(condition_names, groups, strict=True))

    is_list = {name: pd.api.types.is_list_like(value) for name, value in groups.items()}
    keys_are_conditions = bool(set(as_text(groups)) & set(condition_names))
    if any(is_list.values()) or not keys_are_conditions:
        # The mapping is from each set's name to its conditions.
        return {name: list(value) if is_list[name] else [value] for name, value in groups.items()}
    # The mapping is from each condition to its label.
    sets = defaultdict(list)
    for condition, label in groups.items():
        if not pd.isna(label):
            sets[label].append(condition)
    return sets
