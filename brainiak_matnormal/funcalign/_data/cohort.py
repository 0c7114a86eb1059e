"""The subjects of one fit, checked against each other across all ranks."""

from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from ..._core.checks import as_subject_list, check_count, check_equal_lengths
from ..._core.mpi import Ranks
from ..._core.typing import Array
from .runs import Padded, as_source, run_lengths, training_presence
from .subject import Subject

T = TypeVar("T")


@dataclass(frozen=True)
class Cohort:
    """This rank's subjects by index, and the voxel counts of all.

    If some lack runs, `presence` marks each subject's time points, `own` are padded with zeros, and
    `unpadded` are this rank's subjects as they were given.
    """

    own: dict[int, Subject]
    voxel_counts: list[int]
    n_timepoints: int
    ranks: Ranks
    presence: Array | None = None
    unpadded: dict[int, Subject] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.voxel_counts)

    @property
    def has_equal_voxels(self) -> bool:
        return len(set(self.voxel_counts)) == 1

    @property
    def is_wide(self) -> bool:
        """Whether any subject has more voxels than time points."""
        return max(self.voxel_counts) > self.n_timepoints

    @property
    def least_timepoints(self) -> int:
        """Those of the subject who has the fewest."""
        return self.n_timepoints if self.presence is None else int(self.presence.sum(axis=1).min())

    @property
    def time_weights(self) -> Array | None:
        """The inverse root of the share of subjects who have each time point."""
        return None if self.presence is None else self.presence.mean(axis=0) ** -0.5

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


def cohort_of_runs(X: Any, features: Any, ranks: Ranks) -> tuple[Cohort, Array | None]:
    """Return `training_cohort` of subjects who may be lists of runs, and those runs' lengths."""
    with ranks.together():
        given = as_subject_list(X, "X", "voxels x time")
        sources = {i: as_source(x, f"Subject {i}") for i, x in enumerate(given) if x is not None}
    ranks.check_held_once(given)
    if (lengths := run_lengths(sources, ranks)) is None or len(given) < 2:
        return training_cohort(given, features, ranks), None
    if (presence := training_presence(lengths)).all():
        return training_cohort(given, features, ranks), lengths.max(axis=0)
    filled = [Padded(sources[i], presence[i]) if i in sources else None for i in range(len(given))]
    cohort = training_cohort(filled, features, ranks)
    with ranks.together():
        unpadded = {i: Subject(source, f"Subject {i}") for i, source in sources.items()}
    return replace(cohort, presence=presence, unpadded=unpadded), lengths.max(axis=0)


def open_cohort(
    sources: list[Any],
    features: int,
    ranks: Ranks,
    center: bool = True,
    must_vary: bool = True,
    has_prior: bool = False,
    are_equally_long: bool = True,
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
    if are_equally_long:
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
