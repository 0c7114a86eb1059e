"""The default model's shared response: regularised multiset CCA with a common map.

With n subjects Z_i (voxels x T), their mean M and a weight a = `anatomy`, it maximises

    (1 - a) sum_i log p(Z_i | S, O_i) + a log p(sqrt(n) M | S, O_0) + log p(S)

over S (features x T) and one scale of all O. Each p is the paper's MN-SRM density (its
Appendix C) with the loadings integrated out, and O_0 is O at a = 1. The data enter through

    G = (1 - a) sum_i Z_i' inv(O_i) Z_i + a n M' inv(O_0) M,

and under white temporal noise S is G's top eigenvectors. A subject who lacks a run adds nothing to
that run's rows and columns of G, so G is then normalised by the fraction of subjects who have each
time point.
"""

from functools import cached_property
from typing import cast

import numpy as np

from ..._core.convergence import Stopping, Trace, iterate
from ..._core.solvers.eigen import krylov_eigenpairs, top_eigenpairs
from ..._core.typing import Array
from .._data.store import Store
from .paper.marginal import Marginal, feature_strengths
from .paper.spatial import MIN_NOISE_FRACTION, SpatialNoise
from .shrunk import Blend, NarrowCov
from .template import Training

#: Beyond this size, Lanczos finds the top eigenvectors sooner than LAPACK.
_LARGEST_DIRECT = 1000

#: The relative residual at which eigenvectors count as exact.
_EXACT = 1e-7

#: About how many Lanczos steps gain one digit.
_STEPS_PER_DIGIT = 3


class WhitenedGram:
    """The time x time matrix G of the module docstring, for one anatomy weight and shrinkage.

    Every rank must create it and call each method, because they communicate.
    """

    def __init__(self, training: Training, anatomy: float, shrinkage: float) -> None:
        self._training = training
        self._ranks = training.cohort.ranks
        self._anatomy = anatomy
        self._blend = Blend(training.pooled, anatomy, shrinkage)
        self._common = training.pooled.ridged(1 - shrinkage, shrinkage)
        weights = np.sqrt(anatomy * len(training.cohort) / self._common.variances)
        self._white_mean = weights[:, None] * training.mean
        if not anatomy:
            self._white_mean = self._white_mean[:0]  # The mean subject adds no rows.

    @cached_property
    def n_voxels(self) -> float:
        """The voxels in the likelihood, each counted by its weight."""
        return self._weighted(self._ranks.total(self._voxel_counts), self._training.n_voxels)

    @cached_property
    def logdet(self) -> float:
        """The weighted sum of the log-determinants of O."""
        terms = (cov.logdet(n) for cov, n in zip(self._covs, self._voxel_counts, strict=True))
        common = self._common.logdet(self._training.n_voxels)
        return self._weighted(self._ranks.total(terms), common)

    @cached_property
    def dense(self) -> Array:
        """G as an explicit matrix."""
        gram = self._white_mean.T @ self._white_mean
        if self._anatomy == 1:
            return gram
        of_subjects = self._ranks.total((cov.gram() for cov in self._covs), gram.shape)
        return gram + (1 - self._anatomy) * of_subjects

    def trace(self) -> float:
        if "dense" in vars(self):
            return float(np.trace(self.dense))
        of_subjects = self._ranks.total(cov.gram_trace() for cov in self._narrow_covs)
        return float(
            (1 - self._anatomy) * of_subjects + np.vdot(self._white_mean, self._white_mean)
        )

    def top(
        self, count: int, tol: float = _EXACT, start: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the leading eigenvalues and eigenvectors; a long scan's G is never formed."""
        weights = self._training.time_weights
        if weights is not None:
            return self._weighted_top(count, weights[:, None])
        cohort = self._training.cohort
        size = self._training.n_timepoints
        # Per data value, forming G costs T + V operations, and a product with G costs 4 per column.
        products_cost = 4 * count * _STEPS_PER_DIGIT * -np.log10(tol)
        is_formed = cohort.is_wide or size + max(cohort.voxel_counts) < products_cost
        is_direct_faster = size <= _LARGEST_DIRECT and (is_formed or tol <= _EXACT)
        if is_direct_faster or 4 * count > size:
            return self._ranks.agree(top_eigenpairs(self.dense, count))
        if start is None:
            start = np.random.default_rng(0).standard_normal((size, count))
        times = self.dense.__matmul__ if is_formed else self._times
        return self._ranks.agree(krylov_eigenpairs(times, start, tol, self._ranks.agree))

    def _weighted_top(self, count: int, weights: Array) -> tuple[Array, Array]:
        """Solve ``G s = value * D s``, with D the fraction of subjects at each time point."""
        values, vectors = self._ranks.agree(top_eigenpairs(weights * self.dense * weights.T, count))
        return values, weights * vectors

    def top_in_memory(self, count: int, tol: float) -> Array:
        """Return `top`'s eigenvectors for one small region, from all subjects' whitened rows."""
        cohort = self._training.cohort
        size = self._training.n_timepoints
        if cohort.is_wide or self._training.time_weights is not None:
            return self.top(count, tol)[1]
        if 4 * count > size:
            return self.top(count)[1]
        rows = self._white_rows()
        start = np.random.default_rng(0).standard_normal((size, count))

        def times(series: Array) -> Array:
            return (series.astype(np.float32).T @ rows.T @ rows).T.astype(float)

        return krylov_eigenpairs(times, start, tol)[1]

    def _white_rows(self) -> Array:
        """Return R in single precision, such that ``G = R' R``."""
        covs = list(self._narrow_covs) if self._anatomy < 1 else []
        stops = np.cumsum([len(self._white_mean), *(len(cov.data) for cov in covs)])
        rows = np.empty((stops[-1], self._training.n_timepoints), np.float32)
        mean_rows, *rows_by_subject = np.split(rows, stops[:-1])
        mean_rows[:] = self._white_mean
        for subject_rows, cov in zip(rows_by_subject, covs, strict=True):
            np.multiply(cov.white(np.float32), (1 - self._anatomy) ** 0.5, out=subject_rows)
        return rows

    def _times(self, series: Array) -> Array:
        """Return ``G @ series`` without forming G."""
        series = series.astype(self._training.mean.dtype)
        product = self._white_mean.T @ (self._white_mean @ series)
        if self._anatomy == 1:
            return product
        of_subjects = self._ranks.total(
            (cov.gram_times(series) for cov in self._narrow_covs), series.shape
        )
        return product + (1 - self._anatomy) * of_subjects

    @cached_property
    def _covs(self) -> Store:
        return self._training.subjects.map(self._blend.cov)

    @property
    def _narrow_covs(self) -> Store[NarrowCov]:
        return cast(Store[NarrowCov], self._covs)

    @cached_property
    def _voxel_counts(self) -> list[int]:
        """The number of voxels in the likelihood, for each of this rank's subjects."""
        subjects = self._training.cohort.local_subjects.values()
        if self._anatomy:
            # Through the pooled covariance, a voxel that varies in any subject has variance in all.
            return [self._training.n_voxels] * len(subjects)
        return [int(subject.varying.sum()) for subject in subjects]

    def _weighted(self, of_subjects: Array, of_mean: float) -> float:
        """Combine a sum over subjects with the mean subject's term, as the objective does."""
        return float((1 - self._anatomy) * of_subjects + self._anatomy * of_mean)


class ShrunkNoise(SpatialNoise):
    """All subjects' O, times one learned scale, for ECM with a learned temporal covariance."""

    def __init__(self, gram: WhitenedGram) -> None:
        self._gram = gram.dense
        self._logdet = gram.logdet
        self.n_voxels = gram.n_voxels
        self._n_values = self.n_voxels * len(self._gram)
        self._scale = np.trace(self._gram) / self._n_values
        self._floor = MIN_NOISE_FRACTION * self._scale

    def gram(self) -> Array:
        return self._gram / self._scale

    def logdet(self) -> float:
        return float(self._logdet + self.n_voxels * np.log(self._scale))

    def update(self, marginal: Marginal) -> None:
        self._scale = max(marginal.misfit(self._gram) / self._n_values, self._floor)


def fit_white(gram: WhitenedGram, features: int, stopping: Stopping) -> tuple[Array, Trace]:
    """Return S under white temporal noise, where ECM needs only G's top eigenpairs and trace."""
    values, directions = gram.top(features)
    total = gram.trace()
    logdet = gram.logdet
    n_voxels = gram.n_voxels
    n_timepoints = len(directions)
    n_values = n_voxels * n_timepoints
    scale = total / n_values
    strengths = np.zeros(features)

    def sweep() -> float:
        nonlocal scale, strengths
        strengths = feature_strengths(values / scale, n_voxels)
        misfit = total - float(values @ (strengths / (1 + strengths)))
        scale = max(misfit, MIN_NOISE_FRACTION * total) / n_values
        deviance = n_values * np.log(2 * np.pi * scale) + n_timepoints * logdet + misfit / scale
        deviance += n_voxels * np.log1p(strengths).sum()
        return -(deviance + strengths.sum() + directions.size * np.log(2 * np.pi)) / 2

    trace = iterate(sweep, stopping, n_values)
    return (directions * np.sqrt(strengths)).T, trace
