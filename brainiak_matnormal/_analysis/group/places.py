"""Which regions or spheres of the subjects correspond, and where the group's maps show them."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Self

import numpy as np

from ..._core.typing import Array
from ..._core.warn import warn
from ...io._images.spaces import Space
from ..regions import place_name
from .cohort import GroupMembers, Member

_OWN_SPACES = ("T1w", "T2w", "anat", "individual", "fsnative", "func", "boldref")


@dataclass(frozen=True)
class Places:
    """The group's regions, which are matched by name, or the spheres that all subjects have.

    Attributes
    ----------
    rows : ndarray of shape (n_subjects, n_places)
        Each place's row in a subject's statistics, or -1.
    names : list of str, or None for spheres
    space : Space, or None if the subjects share no grid
    shown : ndarray of shape (n_voxels,)
        The place that a map shows at each voxel of `space`, or -1.
    neighbours : sparse matrix of shape (n_places, n_places), or None
        Which spheres touch, if that is known.
    neighbours_failure : str
        Why it is not known.
    """

    rows: Array
    names: list[str] | None
    space: Space | None
    shown: Array
    neighbours: Any = None
    neighbours_failure: str = ""

    @classmethod
    def of(cls, cohort: GroupMembers) -> Self:
        spaces = [member.space() for member in cohort.members]
        if cohort.settings["atlas"] is None:
            shared = _shared(spaces, cohort.settings["space"])
            rows = np.array([np.flatnonzero(shared.mask[own.mask]) for own in spaces])
            return cls(rows, None, shared, np.arange(rows.shape[1]))
        theirs = [_numbered(member.statistic("regions").tolist()) for member in cohort.members]
        names = _numbered([name for own in theirs for name in own])
        rows = np.array([[own.get(name, -1) for name in names] for own in theirs])
        try:
            shared = _shared(spaces, "")
        except ValueError:
            warn("The subjects share no grid, so regions get no maps.")
            return cls(rows, list(names), None, np.empty(0))
        shown = []
        for member, own_names, space in zip(cohort.members, theirs, spaces, strict=True):
            place_of_region = np.array([*map(names.get, own_names), -1])
            shown.append(place_of_region[member.statistic("shown")][shared.mask[space.mask]])
        agreed = np.where(np.ptp(shown, axis=0), -1, shown[0])
        return cls(rows, list(names), shared, agreed)

    def __len__(self) -> int:
        return self.rows.shape[1]

    def on(self, surfaces: Any) -> Self:
        """Add the meshes, if any are given, and which spheres touch."""
        if self.space is None:
            return self
        space = self.space.on(surfaces)
        if self.names:
            return replace(self, space=space)
        try:
            return replace(self, space=space, neighbours=space.neighbours())
        except ValueError as error:
            return replace(self, space=space, neighbours_failure=str(error))

    def name_of(self, place: int) -> str:
        """Return a region's name, or where a sphere is."""
        return place_name(place, self.names, self.space)

    def take(self, subject: int, values: Array) -> Array:
        """Return a subject's rows in the group's order; NaN for a place that it lacks."""
        rows = self.rows[subject]
        return np.where(rows >= 0, values[rows].T, np.nan).T

    def stacked(
        self, members: list[Member], statistic: str, hypothesis: str = "", contrast: str = ""
    ) -> Array:
        """Return subjects x places."""
        rows = []
        for index, member in enumerate(members):
            values = member.statistic(statistic)
            if hypothesis:
                values = values[:, list(member.hypotheses).index(hypothesis)]
            if contrast:
                values = values[:, list(member.question.contrasts).index(contrast)]
            rows.append(self.take(index, values))
        return np.array(rows)

    def paint(self, values: Array) -> Array:
        return np.where(self.shown >= 0, values[self.shown].T, np.nan)


def _numbered(names: list[str]) -> dict[str, int]:
    return {name: place for place, name in enumerate(dict.fromkeys(names))}


def _shared(spaces: list[Space], name: str) -> Space:
    advice = "For a searchlight in a group, fit the subjects in a template's --space."
    try:
        shared = reduce(Space.shared_with, spaces)
    except ValueError as error:
        raise ValueError(f"{str(error).partition(': ')[0]}. {advice}") from error
    if not shared.mask.any():
        raise ValueError(f"The subjects' masks have no voxel in common. {advice}")
    if name.partition(":")[0] in _OWN_SPACES:
        warn(f"In the space {name}, voxels need not correspond. {advice}")
    return shared
