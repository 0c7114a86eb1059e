"""Covariances without correlations."""

import numpy as np
from numpy.typing import ArrayLike

from ..._checks import check_positive
from ..._typing import Array, Tensor
from .. import ops
from ..parameters import Positive
from .base import CovBase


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

    def _statistics(self, root: Array) -> Array:
        return np.zeros(())

    def _fit_statistics(self, statistics: Array) -> None:
        """There is nothing to fit."""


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

    def _statistics(self, root: Array) -> Array:
        return np.sum(root**2)

    def _fit_statistics(self, statistics: Array) -> None:
        self.var = statistics / self._known_size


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

    def _statistics(self, root: Array) -> Array:
        return np.einsum("ij,ij->i", root, root)

    def _fit_statistics(self, statistics: Array) -> None:
        self.diag_var = np.maximum(statistics, 1e-12 * statistics.mean())
