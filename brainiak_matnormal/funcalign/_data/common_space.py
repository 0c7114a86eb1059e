"""Whether voxel j is the same place in every subject, and the patterns of the subjects' mean."""

from collections.abc import Iterator

import numpy as np

from ..._core.linalg import column_blocks, column_power, descending_eigh
from ..._core.typing import Array
from .cohort import Cohort

#: The normal deviate that chance exceeds once in a hundred times.
_BEYOND_CHANCE = 2.33

#: Patterns with a smaller share of the largest one's variance are rounding error.
_LEAST_SHARE = 1e-8


def voxels_correspond(cohort: Cohort) -> bool:
    """Test whether a voxel covaries more with itself in other subjects than with any voxel."""
    return cohort.ranks.agree(exceeds_chance(correspondence(cohort)))


def exceeds_chance(by_voxel: Array) -> bool:
    return bool(by_voxel.mean() > _BEYOND_CHANCE * by_voxel.std() / np.sqrt(len(by_voxel)))


def correspondence(cohort: Cohort) -> Array:
    """Return each voxel's covariance with itself in other subjects, beyond any voxel's."""
    ranks = cohort.ranks
    own = cohort.own.values()
    # What all voxels share would survive any shuffling of them.
    overall = {s: s.project(s.varying[:, None] / s.varying.sum()) for s in own}
    covariances = []
    for span in column_blocks(cohort.n_timepoints, cohort.voxel_counts[0]):
        blocks = ((s.block(span) - overall[s]) * (s.varying[span, None] / s.rms) for s in own)
        terms = (np.column_stack([block, column_power(block.T)]) for block in blocks)
        total = ranks.total(terms, (span.stop - span.start, cohort.n_timepoints + 1))
        covariances.append(column_power(total[:, :-1].T) - total[:, -1])
    return np.concatenate(covariances)


def common_axes(cohort: Cohort) -> Array:
    """Return orthonormal columns that span the mean subject's patterns."""
    if cohort.voxel_counts[0] <= cohort.n_timepoints:
        return np.eye(cohort.voxel_counts[0])
    return span_of(np.vstack(list(_summed_blocks(cohort))), cohort)


def span_of(patterns: Array, cohort: Cohort) -> Array:
    """Return orthonormal columns, alike on all ranks, that span those of tall `patterns`."""
    variances, mix = descending_eigh(patterns.T @ patterns)
    kept = variances > _LEAST_SHARE * variances[0]
    return patterns @ cohort.ranks.agree(mix[:, kept] / np.sqrt(variances[kept]))


def count_varying(cohort: Cohort) -> int:
    """Count the voxels that vary in any subject."""
    varying = (subject.varying for subject in cohort.own.values())
    return int(np.count_nonzero(cohort.ranks.total(varying, cohort.voxel_counts[0])))


def _summed_blocks(cohort: Cohort) -> Iterator[Array]:
    for span in column_blocks(cohort.n_timepoints, cohort.voxel_counts[0]):
        terms = (subject.block(span) / subject.rms for subject in cohort.own.values())
        yield cohort.ranks.total(terms, (span.stop - span.start, cohort.n_timepoints))
