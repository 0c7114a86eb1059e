"""The default model's training set: the subjects' moments, mean and pooled covariance."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from ..._core.linalg import descending_eigh
from ..._core.typing import Array
from .._data.cohort import Cohort
from .._data.common_space import common_axes, count_varying, span_of
from .._data.moments import Moments
from .._data.store import Store


@dataclass(frozen=True)
class AxesCov:
    """A covariance with `variances` along orthonormal `axes`, and `rest` in other directions.

    Attributes
    ----------
    axes : ndarray of shape (n_rows, n_axes)
    variances : ndarray of shape (n_axes,)
    rest : float
    """

    axes: Array = field(default_factory=lambda: np.empty((0, 0)))
    variances: Array = field(default_factory=lambda: np.empty(0))
    rest: float = 0.0

    def ridged(self, weight: float, ridge: float) -> Self:
        """Return `weight` times this covariance, plus `ridge` times the identity."""
        variances = weight * self.variances + ridge
        rest = weight * self.rest + ridge
        return replace(self, variances=variances, rest=rest)

    def logdet(self, n_voxels: int) -> float:
        outside = (n_voxels - len(self.variances)) * np.log(self.rest)
        return float(np.log(self.variances).sum() + outside)


@dataclass(frozen=True)
class Training:
    """This rank's subjects, and what all subjects have in common if their voxels correspond.

    Attributes
    ----------
    subjects : Store of Moments
    pooled : AxesCov
        The mean of their covariances. It is exact on the patterns of the mean subject, and
        white elsewhere, so that it is never larger than one subject's data.
    mean : ndarray of shape (n_axes, n_timepoints)
        The mean subject, on the axes of `pooled`.
    n_voxels : int
        The number of voxels that vary in any subject, or zero if anatomy is not used.
    time_weights
        As in `Cohort`.
    """

    cohort: Cohort
    subjects: Store[Moments]
    pooled: AxesCov
    mean: Array
    n_voxels: int = 0
    time_weights: Array | None = None

    @property
    def has_anatomy(self) -> bool:
        return self.n_voxels > 0

    @property
    def n_timepoints(self) -> int:
        return self.mean.shape[1]

    def without(self, left_out: slice, dtype: DTypeLike) -> "Training":
        """Return the training set without the time points `left_out`.

        Its pooled covariance is estimated again, with axes that are given in the current axes.
        """
        subjects = self.subjects.map(lambda moments: moments.without(left_out, dtype))
        mean = np.delete(self.mean, left_out, axis=1).astype(dtype)
        weights = None if self.time_weights is None else np.delete(self.time_weights, left_out)
        return _pool(replace(self, subjects=subjects, mean=mean, time_weights=weights))


def training_set(cohort: Cohort, has_anatomy: bool) -> Training:
    """Summarise the cohort, with the axes of `pooled` in voxels."""
    axes = common_axes(cohort) if has_anatomy else np.empty((0, 0))
    subjects = cohort.local_subjects.values()
    on_disk = any(subject.on_disk for subject in subjects)
    moments = Store((Moments.of(subject, axes) for subject in subjects), cohort.ranks, on_disk)
    unpooled = Training(
        cohort=cohort,
        subjects=moments,
        pooled=AxesCov(),
        mean=np.empty((axes.shape[1], cohort.n_timepoints)),
        n_voxels=count_varying(cohort) if has_anatomy else 0,
        time_weights=cohort.time_weights,
    )
    training = _pool(unpooled)
    pooled_in_voxels = replace(training.pooled, axes=axes @ training.pooled.axes)
    return replace(training, pooled=pooled_in_voxels)


def _pool(training: Training) -> Training:
    """Compute `pooled` and `mean`. Of the old `mean`, only the shape and dtype are used."""
    if not training.has_anatomy:
        return training
    cohort = training.cohort
    subjects = training.subjects
    n_rows, n_timepoints = training.mean.shape
    ranks = cohort.ranks
    n_samples = len(cohort) * n_timepoints
    dtype = training.mean.dtype
    mean = ranks.total((subject.rows for subject in subjects), (n_rows, n_timepoints)) / len(cohort)
    cov = ranks.total((subject.scatter for subject in subjects), (n_rows, n_rows)) / n_samples
    total_variance = ranks.total(subject.power for subject in subjects) / n_samples
    # Held-out time points must not leave their patterns among the axes.
    span = span_of(mean, cohort) if n_rows >= n_timepoints and cohort.is_wide else np.eye(n_rows)
    variances, rotation = ranks.agree(descending_eigh(span.T @ cov @ span))
    axes = (span @ rotation).astype(dtype)
    n_others = training.n_voxels - len(variances)
    rest = max(total_variance - variances.sum(), 0) / n_others if n_others > 0 else 0
    return replace(
        training,
        subjects=subjects.map(lambda moments: moments.on(axes)),
        pooled=AxesCov(axes, variances.astype(dtype), float(rest)),
        mean=(axes.T @ mean).astype(dtype),
    )
