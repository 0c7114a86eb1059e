"""The default model's spatial noise covariance O: a subject's shrunk sample covariance.

For data Z (voxels x T) of unit mean variance, and the subjects' pooled covariance C,

    O = (1 - shrinkage) ((1 - anatomy) Z Z' / T + anatomy C) + shrinkage I.

O is not learned: maximum likelihood would favour each subject's private signals. Systems in O are
solved with voxels x voxels or with time x time matrices, whichever are smaller.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import cho_solve, cholesky, get_lapack_funcs

from ..._core.typing import Array
from .._data.moments import Moments
from .template import AxesCov


class Weights(NamedTuple):
    """A map in voxels, ``Z @ of_timepoints + of_rows``; either part may be empty."""

    of_timepoints: Array
    of_rows: Array


@dataclass(frozen=True)
class Blend:
    """The settings of O, which are the same for all subjects."""

    pooled: AxesCov
    anatomy: float
    shrinkage: float

    @cached_property
    def target(self) -> AxesCov:
        """The shrinkage target: the terms of O that do not depend on the subject's data."""
        return self.pooled.ridged((1 - self.shrinkage) * self.anatomy, self.shrinkage)

    @cached_property
    def _target_above_rest(self) -> Array | float:
        """The target as a matrix, minus its isotropic part ``rest * I``."""
        axes = self.target.axes
        excess = self.target.variances - self.target.rest
        return (axes * excess) @ axes.T if self.anatomy else 0.0

    def cov(self, subject: Moments) -> "NarrowCov | WideCov":
        """Return a subject's O, factored."""
        sample_weight = (1 - self.shrinkage) * (1 - self.anatomy) / subject.rows.shape[1]
        if subject.is_wide:
            return WideCov(subject, sample_weight, self.target)
        cov = sample_weight * subject.products + self._target_above_rest
        return NarrowCov(subject.rows, _ridged_cholesky(cov, self.target.rest), self.target.rest)

    def solve(self, subject: Moments, data_weights: Array, axes_weights: Array) -> Weights:
        """Return ``inv(O) @ (Z @ data_weights + axes @ axes_weights)``."""
        cov = self.cov(subject)
        axes = self.pooled.axes
        if isinstance(cov, WideCov):
            of_timepoints, of_axes = cov.solve(data_weights, axes_weights)
            return Weights(of_timepoints=of_timepoints, of_rows=axes @ of_axes)
        loadings = subject.rows @ data_weights + (axes @ axes_weights if self.anatomy else 0)
        return Weights(of_timepoints=data_weights[:0], of_rows=_solve(cov.factor, loadings))


@dataclass(frozen=True)
class NarrowCov:
    """O as a voxels x voxels Cholesky factor."""

    data: Array
    factor: Array
    rest: float

    def gram(self) -> Array:
        """Return ``Z' inv(O) Z``."""
        white = self.white()
        return white.T @ white

    def white(self, dtype: DTypeLike | None = None) -> Array:
        """Return the whitened data, by default in their own precision."""
        # A product with the inverse is quicker than a triangular solve, and uses NumPy's threads.
        inverse = get_lapack_funcs("trtri", [self.factor])(self.factor, lower=True)[0]
        return np.matmul(inverse, self.data, dtype=dtype)

    def gram_times(self, series: Array) -> Array:
        """Return ``Z' inv(O) Z @ series``."""
        # BLAS is quickest when the product is wide.
        return (_solve(self.factor, (series.T @ self.data.T).T).T @ self.data).T

    def gram_trace(self) -> float:
        """Return the trace of ``Z' inv(O) Z``."""
        return float(np.trace(_solve(self.factor, self.data @ self.data.T)))

    def logdet(self, n_voxels: int) -> float:
        """Return the log-determinant of O, over the `n_voxels` that vary."""
        return _logdet(self.factor) + (n_voxels - len(self.factor)) * np.log(self.rest)


class WideCov:
    """``O = sample_weight Z Z' + target``, in time x time matrices by Woodbury's identity."""

    def __init__(self, subject: Moments, sample_weight: float, target: AxesCov) -> None:
        self._rows = subject.rows
        self._sample_weight = sample_weight
        self._target = target
        self._excess = 1 / target.variances[:, None] - 1 / target.rest
        # Z' inv(target) Z
        self._gram = subject.products / target.rest
        if self._excess.any():
            self._gram += self._rows.T @ (self._excess * self._rows)
        self._factor = _ridged_cholesky(sample_weight * self._gram, 1.0)

    def gram(self) -> Array:
        """Return ``Z' inv(O) Z``."""
        return _solve(self._factor, self._gram)

    def logdet(self, n_voxels: int) -> float:
        """Return the log-determinant of O, over the `n_voxels` that vary."""
        return _logdet(self._factor) + self._target.logdet(n_voxels)

    def solve(self, data_weights: Array, axes_weights: Array) -> tuple[Array, Array]:
        """Return ``inv(O) @ (Z @ data_weights + axes @ axes_weights)`` as weights of Z and axes."""
        on_axes = axes_weights / self._target.variances[:, None]
        overlap = (self._rows.T @ on_axes).astype(data_weights.dtype)
        on_data = _solve(self._factor, data_weights - self._sample_weight * overlap)
        return on_data / self._target.rest, on_axes + self._excess * (self._rows @ on_data)


def _ridged_cholesky(matrix: Array, ridge: float) -> Array:
    """Factor a symmetric matrix plus a multiple of the identity, in place."""
    matrix.flat[:: len(matrix) + 1] += ridge
    return cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)


def _solve(factor: Array, right: Array) -> Array:
    return cho_solve((factor, True), right, check_finite=False)


def _logdet(factor: Array) -> float:
    return float(2 * np.log(np.diag(factor)).sum())
