"""Covariances without correlations."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ..._core.checks import check_positive
from ..._core.typing import Array, Tensor
from .. import ops
from ..parameters import Positive
from ._base import CovBase

#: BrainIAK's default scale of the inverse-gamma prior.
_VAGUE_SCALE = 1e-10


class CovIdentity(CovBase):
    """The identity matrix.

    Parameters
    ----------
    size : int, optional
    """

    def solve(self, X: Tensor) -> Tensor:
        return self._operand(X)

    @property
    def logdet(self) -> Tensor:
        return np.float64(0)


class CovIsotropic(CovBase):
    """One variance times the identity.

    Parameters
    ----------
    size : int, optional
    var : float, default 1
    """

    def __init__(self, size: int | None = None, var: float | None = None) -> None:
        self.var: Tensor = Positive(1.0 if var is None else check_positive(var, "var"))
        super().__init__(size)

    def solve(self, X: Tensor) -> Tensor:
        return self._operand(X) / self.var

    @property
    def logdet(self) -> Tensor:
        return self._known_size * ops.log(self.var)

    def _statistics(self, left: Array, right: Array) -> Array:
        return np.sum(left * right)

    def _fit_statistics(self, statistics: Array) -> None:
        self.var = statistics / self._known_size

    def _rescale(self, factor: float) -> bool:
        return self._multiply("var", factor)

    @property
    def log_var(self) -> Tensor:
        """The logarithm of the variance."""
        return ops.log(self.var)


class CovDiagonal(CovBase):
    """A variance for each row.

    Parameters
    ----------
    size : int, optional
    diag_var : float or array-like of shape (size,), default 1
    """

    def __init__(self, size: int | None = None, diag_var: ArrayLike | None = None) -> None:
        self.diag_var: Tensor = Positive(1.0 if diag_var is None else diag_var, name="diag_var")
        shape = self.parameters["diag_var"].free.shape
        super().__init__(size if size is not None or not shape else shape[0])

    def _set_size(self, size: int) -> None:
        variances = self._own_parameters["diag_var"]
        if variances.free.shape not in [(), (size,)]:
            raise ValueError(f"diag_var has shape {variances.free.shape}, but size is {size}.")
        variances.free = np.full(size, variances.free)
        super()._set_size(size)

    def solve(self, X: Tensor) -> Tensor:
        return self._operand(X) / self.diag_var[:, None]

    @property
    def logdet(self) -> Tensor:
        return ops.sum(ops.log(self.diag_var) * np.ones(self._known_size))

    def _statistics(self, left: Array, right: Array) -> Array:
        return np.einsum("ij,ij->i", left, right)

    def _fit_statistics(self, statistics: Array) -> None:
        self.diag_var = np.maximum(statistics, 1e-12 * statistics.mean())

    def _rescale(self, factor: float) -> bool:
        return self._multiply("diag_var", factor)

    @property
    def logprec(self) -> Tensor:
        """The logarithms of the precisions."""
        return -ops.log(self.diag_var)


class CovDiagonalGammaPrior(CovDiagonal):
    """A variance for each row, with an inverse-gamma prior on each precision, as in BrainIAK.

    Parameters
    ----------
    size : int, optional
    sigma : float or array-like of shape (size,), default 1
        The variances.
    alpha, beta : float
        The prior's shape and scale. It favours variances of ``(alpha + 1) / beta``, and they will
        go there if the other covariance has a free scale too. The default `beta` stands for no
        knowledge of the variances: the prior is then constant, and `alpha` has no effect.
    """

    def __init__(
        self,
        size: int | None = None,
        sigma: ArrayLike | None = None,
        alpha: float = 1.5,
        beta: float = 1e-10,
    ) -> None:
        super().__init__(size, sigma)
        self.alpha = check_positive(alpha, "alpha")
        self.beta = check_positive(beta, "beta")

    @property
    def logp(self) -> Tensor:
        constant = self._known_size * (self.alpha * math.log(self.beta) - math.lgamma(self.alpha))
        if self.beta == _VAGUE_SCALE:
            return np.float64(constant - self.beta * self._known_size)
        return constant + (self.alpha + 1) * self.logdet - self.beta * ops.sum(self.diag_var)
