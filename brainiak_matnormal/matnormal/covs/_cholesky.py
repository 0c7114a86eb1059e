"""Covariances without structure, held as Cholesky factors."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import multigammaln

from ..._core.checks import check_positive_definite
from ..._core.typing import Array, Tensor
from .. import ops
from ..parameters import CholeskyFactor
from ._base import CovBase

#: The scale matrix of BrainIAK's Wishart prior is this multiple of the identity.
_WISHART_SCALE = 1e10


class _Factored(CovBase):
    def __init__(self, size: int | None, matrix: ArrayLike | None, name: str) -> None:
        factor = np.eye(0) if matrix is None else check_positive_definite(matrix, name)
        self.factor: Tensor = CholeskyFactor(factor)
        super().__init__(len(factor) or None)
        if size is not None:
            self._adopt_size(size)

    def _set_size(self, size: int) -> None:
        if not len(self.factor):
            self._own_parameters["factor"].free = np.zeros((size, size))
        super()._set_size(size)

    @property
    def _factor_logdet(self) -> Tensor:
        return 2 * ops.sum(ops.log(ops.diagonal(self.factor)) * np.ones(self._known_size))

    def _statistics(self, left: Array, right: Array) -> Array:
        return left @ right.T

    def _likeliest(self, scatter: Array) -> Array:
        """Return the floored scatter, or the present matrix rescaled if that is likelier."""
        floored = _floored(scatter)
        present = np.asarray(self.dense())
        present = present * np.trace(np.asarray(self.solve(scatter))) / len(scatter)
        return min(floored, present, key=lambda cov: _deviance(cov, scatter))


class CovUnconstrainedCholesky(_Factored):
    """Any covariance: ``L @ L.T``. Its parameter, `factor`, is L.

    Parameters
    ----------
    size : int, optional
    Sigma : array-like of shape (size, size), default the identity
    """

    def __init__(self, size: int | None = None, Sigma: ArrayLike | None = None) -> None:
        super().__init__(size, Sigma, "Sigma")

    @property
    def L(self) -> Tensor:
        """The lower Cholesky factor."""
        return self.factor

    def solve(self, X: Tensor) -> Tensor:
        operand = self._operand(X)
        return ops.cho_solve(self.factor, operand)

    @property
    def logdet(self) -> Tensor:
        return self._factor_logdet

    def dense(self) -> Tensor:
        return self.factor @ ops.transpose(self.factor) + np.zeros(self._known_size)

    def _fit_statistics(self, statistics: Array) -> None:
        self.factor = np.linalg.cholesky(self._likeliest(statistics))

    def _rescale(self, factor: float) -> bool:
        return self._multiply("factor", np.sqrt(factor))


class CovUnconstrainedCholeskyWishartReg(CovUnconstrainedCholesky):
    """Any covariance, with a weak Wishart prior that vanishes where the matrix is singular.

    The prior has ``size + 2`` degrees of freedom, after Chung et al. (2015) and as in BrainIAK.
    It applies to the correlations alone. On the variances it would reward any growth up to 1e10,
    which the other covariance of a matrix-normal model can cancel at no cost.

    Parameters
    ----------
    size : int, optional
    Sigma : array-like of shape (size, size), default the identity
    """

    @property
    def logp(self) -> Tensor:
        size = self._known_size
        half_dof = (size + 2) / 2
        constant = half_dof * size * np.log(2 * _WISHART_SCALE) + multigammaln(half_dof, size)
        log_variances = ops.log(ops.sum(self.factor**2, axis=1))
        return 0.5 * (self.logdet - ops.sum(log_variances) - size / _WISHART_SCALE) - constant


class CovUnconstrainedInvCholesky(_Factored):
    """Any covariance, held by its precision, so that `solve` is a product.

    Its parameter, `factor`, is the lower Cholesky factor of the precision.

    Parameters
    ----------
    size : int, optional
    invSigma : array-like of shape (size, size), default the identity
        The precision.
    """

    def __init__(self, size: int | None = None, invSigma: ArrayLike | None = None) -> None:
        super().__init__(size, invSigma, "invSigma")

    @property
    def Linv(self) -> Tensor:
        """The inverse of the covariance's lower Cholesky factor."""
        return ops.inv(ops.cholesky(self.dense()))

    def solve(self, X: Tensor) -> Tensor:
        operand = self._operand(X)
        return self.factor @ (ops.transpose(self.factor) @ operand)

    @property
    def logdet(self) -> Tensor:
        return -self._factor_logdet

    def _fit_statistics(self, statistics: Array) -> None:
        self.factor = np.linalg.cholesky(np.linalg.inv(self._likeliest(statistics)))

    def _rescale(self, factor: float) -> bool:
        return self._multiply("factor", factor**-0.5)


def _deviance(cov: Array, scatter: Array) -> float:
    return float(np.linalg.slogdet(cov)[1] + np.trace(np.linalg.solve(cov, scatter)))


def _floored(scatter: Array) -> Array:
    """Keep a little variance in the directions that fitted means have emptied."""
    sd = np.sqrt(np.maximum(np.diag(scatter), 1e-12 * np.diag(scatter).mean()))
    values, axes = np.linalg.eigh(scatter / np.outer(sd, sd))
    return (axes * np.maximum(values, 1e-6)) @ axes.T * np.outer(sd, sd)
