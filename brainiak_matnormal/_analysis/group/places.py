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

#: Spaces that are specific to a subject, so that voxels need not correspond across subjects.
_NATIVE_SPACES = ("T1w", "T2w", "anat", "individual", "fsnative", "func", "boldref")


@dataclass(frozen=True)
class Places:
    """The group's regions, which are matched by name, or the spheres that all subjects have.

    A "place" is a region of an atlas or a sphere of a searchlight.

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
        Why `neighbours` could not be computed.
    """

    rows: Array
    names: list[str] | None
    space: Space | None
    shown: Array
    neighbours: Any = None
    neighbours_failure: str = ""

    @classmethod
    def of(cls, cohort: GroupMembers) -> Self:
        """Match the members' spheres by their centres, or their regions by name."""
        spaces = [member.space() for member in cohort.members]
        if cohort.settings["atlas"] is None:
            shared = _shared_space(spaces, cohort.settings["space"])
            rows = np.array([np.flatnonzero(shared.mask[space.mask]) for space in spaces])
            return cls(rows=rows, names=None, space=shared, shown=np.arange(rows.shape[1]))
        by_member = [_numbered(member.statistic("regions").tolist()) for member in cohort.members]
        place_of = _numbered([name for row_of in by_member for name in row_of])
        names = list(place_of)
        rows = np.array([[row_of.get(name, -1) for name in names] for row_of in by_member])
        try:
            shared = _shared_space(spaces, "")
        except ValueError:
            warn("The subjects share no grid of voxels, so the regions' results get no brain maps.")
            return cls(rows=rows, names=names, space=None, shown=np.empty(0))
        shown = []
        for member, row_of, space in zip(cohort.members, by_member, spaces, strict=True):
            # The final -1 is what a voxel outside all regions, whose row is -1, looks up.
            place_of_row = np.array([*map(place_of.get, row_of), -1])
            place_of_voxel = place_of_row[member.statistic("shown")]
            shown.append(place_of_voxel[shared.mask[space.mask]])
        # A voxel is shown only if it is in the same region in every subject.
        agreed = np.where(np.ptp(shown, axis=0), -1, shown[0])
        return cls(rows=rows, names=names, space=shared, shown=agreed)

    def __len__(self) -> int:
        return self.rows.shape[1]

    def on(self, surfaces: Any) -> Self:
        """Return a copy with any given surface meshes and, for spheres, their neighbours."""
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
        """Return a saved statistic as subjects x places, for any named hypothesis or contrast."""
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
        """Turn a value for each place into one for each voxel, with NaN where no place is shown."""
        return np.where(self.shown >= 0, values[self.shown].T, np.nan)


def _numbered(names: list[str]) -> dict[str, int]:
    """Number the distinct names in the order of their first occurrence."""
    return {name: place for place, name in enumerate(dict.fromkeys(names))}


def _shared_space(spaces: list[Space], name: str) -> Space:
    """Return the voxels that all subjects have. `name` is the BIDS label of their space."""
    advice = "For a searchlight in a group, fit the subjects in a template space, using --space."
    try:
        shared = reduce(Space.shared_with, spaces)
    except ValueError as error:
        raise ValueError(f"{str(error).partition(': ')[0]}. {advice}") from error
    if not shared.mask.any():
        raise ValueError(f"The subjects' masks have no voxel in common. {advice}")
    if name.partition(":")[0] in _NATIVE_SPACES:
        warn(f"In the space {name}, voxels need not correspond across subjects. {advice}")
    return shared
