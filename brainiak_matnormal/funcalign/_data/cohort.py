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
    """The subjects of one fit.

    Attributes
    ----------
    local_subjects : dict of int to Subject
        The subjects that this rank holds, by index. Missing runs are padded with zeros.
    voxel_counts : list of int
        The number of voxels of every subject, on all ranks.
    presence : ndarray of bool, shape (n_subjects, n_timepoints), or None
        Which time points each subject has. None if no subject is missing a run.
    unpadded : dict of int to Subject
        This rank's subjects without the padding. Empty if no subject is missing a run.
    """

    local_subjects: dict[int, Subject]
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
        """The smallest number of time points that any subject has."""
        return self.n_timepoints if self.presence is None else int(self.presence.sum(axis=1).min())

    @property
    def time_weights(self) -> Array | None:
        """For each time point, one over the square root of the fraction of subjects who have it."""
        return None if self.presence is None else self.presence.mean(axis=0) ** -0.5

    def in_order(self, values: dict[int, T]) -> list[T | None]:
        """List this rank's values by subject, with None for the other ranks' subjects."""
        return [values.get(index) for index in range(len(self))]

    def everyones(self, values: dict[int, Any]) -> Array:
        """Gather one number per subject from all ranks, in the order of the subjects."""
        return np.array(list(self.ranks.merge(values).values()))


def training_cohort(
    X: Any, features: Any, ranks: Ranks, center: bool = True, must_vary: bool = True
) -> Cohort:
    """Check the training data, and return them as a `Cohort`."""
    with ranks.together():
        sources = as_subject_list(X, "X", "voxels x time")
        check_count(features, "features")
        if len(sources) < 2:
            raise ValueError(
                f"There are not enough subjects ({len(sources)}): a shared response needs at "
                "least two."
            )
    return open_cohort(sources, features, ranks, center, must_vary)


def cohort_of_runs(X: Any, features: Any, ranks: Ranks) -> tuple[Cohort, Array | None]:
    """Like `training_cohort`, but a subject may be a list of runs.

    Also returns the length of each run, or None if the subjects are not lists of runs.
    """
    with ranks.together():
        entries = as_subject_list(X, "X", "voxels x time")
        sources = {
            index: as_source(entry, f"Subject {index}")
            for index, entry in enumerate(entries)
            if entry is not None
        }
    ranks.check_held_once(entries)
    lengths = run_lengths(sources, ranks)
    if lengths is None or len(entries) < 2:
        return training_cohort(entries, features, ranks), None
    presence = training_presence(lengths)
    if presence.all():
        return training_cohort(entries, features, ranks), lengths.max(axis=0)
    padded = [
        Padded(sources[index], presence[index]) if index in sources else None
        for index in range(len(entries))
    ]
    cohort = training_cohort(padded, features, ranks)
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
    """Open this rank's subjects, and check them against those of the other ranks.

    Each subject must be on exactly one rank and pass `open_subject`. With `are_equally_long`, all
    must have the same number of time points.
    """
    ranks.check_held_once(sources)
    with ranks.together():
        subjects = {
            index: open_subject(source, f"Subject {index}", features, center, must_vary, has_prior)
            for index, source in enumerate(sources)
            if source is not None
        }
    shapes = ranks.merge(
        {i: (subject.n_voxels, subject.n_timepoints) for i, subject in subjects.items()}
    )
    if are_equally_long:
        check_equal_lengths({index: shape[1] for index, shape in shapes.items()})
    return Cohort(
        local_subjects=subjects,
        voxel_counts=[shape[0] for shape in shapes.values()],
        n_timepoints=shapes[0][1],
        ranks=ranks,
    )


def open_subject(
    source: Any,
    name: str,
    features: int,
    center: bool,
    must_vary: bool = True,
    has_prior: bool = False,
) -> Subject:
    """Open one subject, and check that a map with this many `features` can be learned from it.

    If the map `has_prior`, the subject may have fewer time points than features.
    """
    subject = Subject(source, name, center)
    if not has_prior:
        check_room(subject, features)
    if must_vary and subject.is_constant:
        raise ValueError(f"{name} has only constant voxels. Check its mask, or leave it out.")
    return subject


def check_room(subject: Subject, features: int) -> None:
    """Refuse a subject who has fewer time points or voxels than `features`."""
    for count, unit in [(subject.n_timepoints, "time points"), (subject.n_voxels, "voxels")]:
        if count < features:
            raise ValueError(
                f"{subject.name} has {count} {unit}: not enough samples for features={features}. "
                "Use fewer features, and check that each subject is voxels x time."
            )
