"""The subjects of one fit, checked against each other across all ranks."""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ..._core.checks import as_subject_list, check_count, check_equal_lengths
from ..._core.mpi import Ranks
from ..._core.typing import Array
from .subject import Subject

T = TypeVar("T")


@dataclass(frozen=True)
class Cohort:
    """This rank's subjects by index, and the voxel counts of all."""

    own: dict[int, Subject]
    voxel_counts: list[int]
    n_timepoints: int
    ranks: Ranks

    def __len__(self) -> int:
        return len(self.voxel_counts)

    @property
    def has_equal_voxels(self) -> bool:
        return len(set(self.voxel_counts)) == 1

    @property
    def is_wide(self) -> bool:
        """Whether any subject has more voxels than time points."""
        return max(self.voxel_counts) > self.n_timepoints

    def in_order(self, values: dict[int, T]) -> list[T | None]:
        """List this rank's values by subject, with None for the other ranks' subjects."""
        return [values.get(index) for index in range(len(self))]

    def everyones(self, values: dict[int, Any]) -> Array:
        """Return a number for each subject of all ranks, given those of this rank."""
        return np.array(list(self.ranks.merge(values).values()))


def training_cohort(
    X: Any, features: Any, ranks: Ranks, center: bool = True, must_vary: bool = True
) -> Cohort:
    """Check the data that a model is fitted to."""
    with ranks.together():
        sources = as_subject_list(X, "X", "voxels x time")
        check_count(features, "features")
        if len(sources) < 2:
            raise ValueError(
                f"There are not enough subjects ({len(sources)}): a shared response needs two."
            )
    return open_cohort(sources, features, ranks, center, must_vary)


def open_cohort(
    sources: list[Any],
    features: int,
    ranks: Ranks,
    center: bool = True,
    must_vary: bool = True,
    has_prior: bool = False,
) -> Cohort:
    """Check that each subject is held once, has room for the features, and is as long as all."""
    ranks.check_held_once(sources)
    with ranks.together():
        own = {
            index: open_subject(source, f"Subject {index}", features, center, must_vary, has_prior)
            for index, source in enumerate(sources)
            if source is not None
        }
    shapes = ranks.merge({i: (s.n_voxels, s.n_timepoints) for i, s in own.items()})
    check_equal_lengths({index: shape[1] for index, shape in shapes.items()})
    return Cohort(own, [shape[0] for shape in shapes.values()], shapes[0][1], ranks)


def open_subject(
    source: Any,
    name: str,
    features: int,
    center: bool,
    must_vary: bool = True,
    has_prior: bool = False,
) -> Subject:
    """Check one subject from which a map of `features` is to be learned.

    A map that `has_prior` needs no least number of time points.
    """
    subject = Subject(source, name, center)
    if not has_prior:
        check_room(subject, features)
    if must_vary and subject.is_constant:
        raise ValueError(f"{name} has only constant voxels.")
    return subject


def check_room(subject: Subject, features: int) -> None:
    """Refuse a subject whose data alone cannot determine a map of `features`."""
    for count, unit in [(subject.n_timepoints, "time points"), (subject.n_voxels, "voxels")]:
        if count < features:
            raise ValueError(
                f"{subject.name} has {count} {unit}: not enough samples for features={features}. "
                "Each subject must be voxels x time."
            )
