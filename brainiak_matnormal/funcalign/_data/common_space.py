"""Whether voxels correspond anatomically between subjects, and the mean subject's patterns."""

from collections.abc import Iterator

import numpy as np

from ..._core.linalg import column_blocks, column_power, descending_eigh
from ..._core.typing import Array
from .cohort import Cohort
from .subject import Subject

#: The critical z-score of a one-sided test at p = 0.01.
_CRITICAL_Z = 2.33

#: A pattern with less than this fraction of the largest pattern's variance is rounding error.
_MIN_VARIANCE_FRACTION = 1e-8


def voxels_correspond(cohort: Cohort) -> bool:
    """Test whether a voxel covaries more with the same voxel in other subjects than by chance."""
    return cohort.ranks.agree(exceeds_chance(correspondence(cohort)))


def exceeds_chance(by_voxel: Array) -> bool:
    """Test whether the mean over voxels of `correspondence` is significantly above zero."""
    return bool(by_voxel.mean() > _CRITICAL_Z * by_voxel.std() / np.sqrt(len(by_voxel)))


def correspondence(cohort: Cohort) -> Array:
    """Return each voxel's between-subject covariance, after removing the global signal.

    The result is not normalised: it is a sum over time points and pairs of subjects.
    """
    subjects = cohort.local_subjects.values()
    # The global signal would be shared even if the voxels were shuffled, so it is no evidence.
    global_signals = {
        subject: subject.project(subject.varying[:, None] / subject.varying.sum())
        for subject in subjects
    }

    def series_and_power(subject: Subject, span: slice) -> Array:
        """Return a block of scaled time courses, with their sums of squares as a last column."""
        scale = subject.varying[span, None] / subject.rms
        block = (subject.block(span) - global_signals[subject]) * scale
        return np.column_stack([block, column_power(block.T)])

    covariances = []
    for span in column_blocks(cohort.n_timepoints, cohort.voxel_counts[0]):
        terms = (series_and_power(subject, span) for subject in subjects)
        total = cohort.ranks.total(terms, (span.stop - span.start, cohort.n_timepoints + 1))
        # The square of the sum, minus the sum of the squares, leaves the cross-subject products.
        covariances.append(column_power(total[:, :-1].T) - total[:, -1])
    return np.concatenate(covariances)


def common_axes(cohort: Cohort) -> Array:
    """Return orthonormal columns that span the mean subject's patterns."""
    if cohort.voxel_counts[0] <= cohort.n_timepoints:
        return np.eye(cohort.voxel_counts[0])
    return span_of(np.vstack(list(_summed_blocks(cohort))), cohort)


def span_of(patterns: Array, cohort: Cohort) -> Array:
    """Return an orthonormal basis of the columns of tall `patterns`, the same on all ranks."""
    variances, eigenvectors = descending_eigh(patterns.T @ patterns)
    is_kept = variances > _MIN_VARIANCE_FRACTION * variances[0]
    return patterns @ cohort.ranks.agree(eigenvectors[:, is_kept] / np.sqrt(variances[is_kept]))


def count_varying(cohort: Cohort) -> int:
    """Count the voxels that vary in any subject."""
    varying = (subject.varying for subject in cohort.local_subjects.values())
    return int(np.count_nonzero(cohort.ranks.total(varying, cohort.voxel_counts[0])))


def _summed_blocks(cohort: Cohort) -> Iterator[Array]:
    """Yield the sum over subjects of their scaled data, a block of voxels at a time."""
    for span in column_blocks(cohort.n_timepoints, cohort.voxel_counts[0]):
        terms = (subject.block(span) / subject.rms for subject in cohort.local_subjects.values())
        yield cohort.ranks.total(terms, (span.stop - span.start, cohort.n_timepoints))
