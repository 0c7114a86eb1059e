"""The default spatial noise of one subject, solved on its smaller side.

For data Z (voxels x T) of unit mean variance, and the subjects' pooled covariance C,

    O = (1 - shrinkage) ((1 - anatomy) Z Z' / T + anatomy C) + shrinkage I.

O is not learned: maximum likelihood would favour each subject's private signals.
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
        """The part of O that is not the subject's own."""
        return self.pooled.ridged((1 - self.shrinkage) * self.anatomy, self.shrinkage)

    @cached_property
    def _target_above_rest(self) -> Array | float:
        axes = self.target.axes
        excess = self.target.variances - self.target.rest
        return (axes * excess) @ axes.T if self.anatomy else 0.0

    def cov(self, subject: Moments) -> "NarrowCov | WideCov":
        own = (1 - self.shrinkage) * (1 - self.anatomy) / subject.rows.shape[1]
        if subject.is_wide:
            return WideCov(subject, own, self.target)
        cov = own * subject.products + self._target_above_rest
        return NarrowCov(subject.rows, _ridged_cholesky(cov, self.target.rest), self.target.rest)

    def solve(self, subject: Moments, own: Array, common: Array) -> Weights:
        """Return ``inv(O) @ (Z @ own + axes @ common)``."""
        cov = self.cov(subject)
        axes = self.pooled.axes
        if isinstance(cov, WideCov):
            of_timepoints, of_axes = cov.solve(own, common)
            return Weights(of_timepoints, axes @ of_axes)
        loadings = subject.rows @ own + (axes @ common if self.anatomy else 0)
        return Weights(own[:0], _solve(cov.factor, loadings))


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
        # BLAS is quickest when the product is wide.
        return (_solve(self.factor, (series.T @ self.data.T).T).T @ self.data).T

    def gram_trace(self) -> float:
        return float(np.trace(_solve(self.factor, self.data @ self.data.T)))

    def logdet(self, n_voxels: int) -> float:
        """Return O's, over the `n_voxels` that vary."""
        return _logdet(self.factor) + (n_voxels - len(self.factor)) * np.log(self.rest)


class WideCov:
    """``O = own Z Z' + target`` by Woodbury's identity, in time x time matrices."""

    def __init__(self, subject: Moments, own: float, target: AxesCov) -> None:
        self._rows = subject.rows
        self._own = own
        self._target = target
        self._excess = 1 / target.variances[:, None] - 1 / target.rest
        # Z' inv(target) Z
        self._gram = subject.products / target.rest
        if self._excess.any():
            self._gram += self._rows.T @ (self._excess * self._rows)
        self._factor = _ridged_cholesky(own * self._gram, 1.0)

    def gram(self) -> Array:
        """Return ``Z' inv(O) Z``."""
        return _solve(self._factor, self._gram)

    def logdet(self, n_voxels: int) -> float:
        """Return O's, over the `n_voxels` that vary."""
        return _logdet(self._factor) + self._target.logdet(n_voxels)

    def solve(self, own: Array, common: Array) -> tuple[Array, Array]:
        """Return ``inv(O) @ (Z @ own + axes @ common)`` in the same two parts."""
        common = common / self._target.variances[:, None]
        own = _solve(self._factor, own - self._own * (self._rows.T @ common).astype(own.dtype))
        return own / self._target.rest, common + self._excess * (self._rows @ own)


def _ridged_cholesky(matrix: Array, ridge: float) -> Array:
    """Factor a symmetric matrix plus a multiple of the identity, in place."""
    matrix.flat[:: len(matrix) + 1] += ridge
    return cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)


def _solve(factor: Array, right: Array) -> Array:
    return cho_solve((factor, True), right, check_finite=False)


def _logdet(factor: Array) -> float:
    return float(2 * np.log(np.diag(factor)).sum())
