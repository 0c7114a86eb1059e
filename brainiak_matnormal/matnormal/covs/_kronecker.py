"""Covariances that factor over the axes of a grid."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._core.checks import check_count
from ..._core.typing import Array, Tensor
from .. import ops
from .._algebra.masked_solve import masked_solve
from .._algebra.solves import implicit_solve
from ._base import CovBase
from ._cholesky import CovUnconstrainedCholesky


class CovKroneckerFactored(CovBase):
    """The Kronecker product of one covariance for each axis of a grid, flattened in C order.

    With a mask m the matrix is ``L[m, m] @ L[m, m].T``, where L is the Kronecker product of the
    factors' Cholesky factors. That is a valid covariance, but it is not the full matrix's
    ``[m, m]`` block, and it depends on the order of the axes.

    Parameters
    ----------
    sizes : list of int, or of CovBase
        The length of each axis, or the factors themselves.
    Sigmas : list of (array-like or CovBase), optional
        The factors. A matrix is the start of an unconstrained one; the default is the identity.
    mask : array-like of zeros and ones, optional
        Which grid points exist, flat or in the grid's shape. `size` is their number. As in
        BrainIAK, `solve` also takes a row for every grid point, and gives zeros outside the mask.

    Attributes
    ----------
    factors : list of CovBase
    """

    def __init__(
        self,
        sizes: Sequence[Any],
        Sigmas: Sequence[Any] | None = None,
        mask: ArrayLike | None = None,
    ) -> None:
        if not isinstance(sizes, list | tuple) or not sizes:
            raise TypeError(f"sizes must be a list with an entry for each axis, got {sizes!r}.")
        if Sigmas is not None and len(Sigmas) != len(sizes):
            raise ValueError(f"Sigmas has {len(Sigmas)} factors but sizes has {len(sizes)}.")
        self.factors = list(map(_factor, sizes, [None] * len(sizes) if Sigmas is None else Sigmas))
        self.sizes = [factor._known_size for factor in self.factors]
        self.mask = None if mask is None else _check_mask(mask, self.sizes)
        super().__init__(math.prod(self.sizes) if self.mask is None else int(self.mask.sum()))

    @property
    def L(self) -> list[Tensor]:
        """Each factor's lower Cholesky factor."""
        return [ops.cholesky(factor.dense()) for factor in self.factors]

    @property
    def logp(self) -> Tensor:
        return sum(factor.logp for factor in self.factors)

    @property
    def logdet(self) -> Tensor:
        if self.mask is None:
            return sum(self._known_size // f._known_size * f.logdet for f in self.factors)
        logs = (ops.log(ops.diagonal(lower)) for lower in self.L)
        places = np.nonzero(self.mask)
        return 2 * sum(ops.sum(ops.take(log, at)) for log, at in zip(logs, places, strict=True))

    def solve(self, X: Tensor) -> Tensor:
        if self.mask is None:
            return _along_axes([f.solve for f in self.factors], self.sizes, self._operand(X))
        if np.shape(X)[:1] == (self.mask.size,) != (self.size,):
            return _to_grid(self.mask, self.solve(_from_grid(self.mask, ops.as_float(X))))
        operands = [self._operand(X), *self.L]
        if not any(map(ops.is_tensor, operands)):
            return masked_solve(self.mask, *map(np.asarray, operands))
        solver = partial(masked_solve, self.mask)
        product = partial(_masked_product, self.mask)
        return implicit_solve(solver, product, *operands)

    def _rescale(self, factor: float) -> bool:
        return any(one._rescale(factor) for one in self.factors)


def _factor(size: Any, start: Any) -> CovBase:
    if isinstance(size, CovBase) and start is None:
        return size
    if not isinstance(start, CovBase):
        return CovUnconstrainedCholesky(check_count(size, "Each of sizes"), start)
    start._adopt_size(check_count(size, "Each of sizes"))
    return start


def _check_mask(mask: ArrayLike, sizes: list[int]) -> Array:
    values = np.asarray(mask)
    if values.shape not in [(math.prod(sizes),), tuple(sizes)]:
        raise ValueError(f"mask has shape {values.shape}, which does not fit sizes {sizes}.")
    if not np.isin(values, (0, 1)).all() or not values.any():
        raise ValueError("mask must hold only zeros and ones, and at least one 1.")
    return values.astype(bool).reshape(sizes)


def _along_axes(maps: list[Callable[[Tensor], Tensor]], sizes: Sequence[int], X: Tensor) -> Tensor:
    """Apply each linear map along its axis. Every step rotates the next axis to the front."""
    n_rows, n_columns = X.shape
    for linear_map, size in zip(maps, sizes, strict=True):
        X = ops.transpose(linear_map(ops.reshape(X, (size, n_rows // size * n_columns))))
    return ops.transpose(ops.reshape(X, (n_columns, n_rows)))


def _masked_product(mask: Array, X: Tensor, *factors: Tensor) -> Tensor:
    """Return ``L[m, m] @ L[m, m].T @ X``."""
    for matrices in (map(ops.transpose, factors), factors):
        maps = [matrix.__matmul__ for matrix in matrices]
        X = _from_grid(mask, _along_axes(maps, mask.shape, _to_grid(mask, X)))
    return X


def _from_grid(mask: Array, grid: Tensor) -> Tensor:
    return ops.take(grid, np.flatnonzero(mask))


def _to_grid(mask: Array, X: Tensor) -> Tensor:
    padded = ops.concatenate([np.zeros((1, X.shape[1])), X])
    return ops.take(padded, np.cumsum(mask) * mask.ravel())
