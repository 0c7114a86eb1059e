"""The group's means and tests in each region or sphere, corrected over the map."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from ..._core.memory import check_memory
from ..._core.statistics.descriptive import GroupMean
from ..._core.statistics.shares import Share
from ..._core.typing import Array
from ..._options import InferenceOptions
from ...io._images.formats.volumes import VolumeGrid
from ...reprsimil import GroupMap, group_map
from .cohort import GroupMembers
from .places import Places


@dataclass(frozen=True)
class RegionMeans:
    """Means over the subjects who have each region or sphere. `similarities` is places x pairs."""

    signal_fraction: Array
    pairs: list[tuple[str, str]]
    similarities: Array
    n_subjects: Array


@dataclass(frozen=True)
class HypothesisMaps:
    """One hypothesis's maps. A map is None if the subjects' saved results cannot give it."""

    log_bf: GroupMean
    test: GroupMap | None = None
    share: Array | None = None
    unique_test: GroupMap | None = None


@dataclass(frozen=True)
class ContrastMaps:
    """One contrast's distance in each place, and the test of the subjects' standard scores."""

    distance: GroupMean
    test: GroupMap


def region_means(cohort: GroupMembers, places: Places) -> RegionMeans:
    """Average the signal fraction and each pair's correlation over subjects, in each place."""
    signal_fraction = np.full(len(places), np.nan)
    if cohort.has_similarity or not cohort.is_of_patterns:  # Otherwise nothing was fitted.
        signal_fraction = GroupMean.of(places.stacked(cohort.members, "signal_fraction")).mean
    if not cohort.has_similarity:
        n_subjects = np.sum(places.rows >= 0, axis=0)
        return RegionMeans(
            signal_fraction=signal_fraction,
            pairs=[],
            similarities=np.empty((len(places), 0)),
            n_subjects=n_subjects,
        )
    pairs = list(combinations(cohort.conditions, 2))
    check_memory(32.0 * len(places) * len(pairs), f"The group's {len(pairs):,} maps of similarity")
    column_of = {frozenset(pair): column for column, pair in enumerate(pairs)}
    total, count = np.zeros((2, len(places), len(pairs)), np.float32)
    for index, member in enumerate(cohort.members):  # One at a time, to limit memory.
        columns = [column_of[frozenset(pair)] for pair in combinations(member.conditions, 2)]
        values = places.take(index, member.statistic("pairs"))
        total[:, columns] += np.nan_to_num(values)
        count[:, columns] += np.isfinite(values)
    mean = total / np.where(count > 0, count, np.nan)
    return RegionMeans(
        signal_fraction=signal_fraction,
        pairs=pairs,
        similarities=mean,
        n_subjects=count.max(axis=1),
    )


def hypothesis_maps(
    cohort: GroupMembers, places: Places, name: str, has_rivals: bool, tests: InferenceOptions
) -> HypothesisMaps:
    def stacked(statistic: str) -> Array:
        return places.stacked(cohort.members, statistic, name)

    log_bf = GroupMean.of(stacked("log_bf"))
    if cohort.outdated:
        return HypothesisMaps(log_bf)
    test = sign_flip_test(stacked("score"), places, tests)
    if not all(member.has_region_shares for member in cohort.members):
        return HypothesisMaps(log_bf, test)
    share = Share.over_subjects(stacked("explained"), stacked("total")).reportable
    unique_test = sign_flip_test(stacked("unique_score"), places, tests) if has_rivals else None
    return HypothesisMaps(log_bf, test, share, unique_test)


def contrast_maps(
    cohort: GroupMembers, places: Places, name: str, tests: InferenceOptions
) -> ContrastMaps:
    distances = places.stacked(cohort.members, "distance", contrast=name)
    scores = places.stacked(cohort.members, "distance_score", contrast=name)
    return ContrastMaps(GroupMean.of(distances), sign_flip_test(scores, places, tests))


def sign_flip_test(scores: Array, places: Places, tests: InferenceOptions) -> GroupMap:
    """Run a sign-flip permutation test on subjects x places, with TFCE for a searchlight."""
    clusters: dict[str, Any] = {}
    if places.space and places.neighbours is not None and tests.tfce is not False:
        extent_power = 0.5 if isinstance(places.space.grid, VolumeGrid) else 1
        clusters = {"neighbours": places.neighbours, "extent_power": extent_power}
    return group_map(scores, random_state=tests.seed, **clusters)
