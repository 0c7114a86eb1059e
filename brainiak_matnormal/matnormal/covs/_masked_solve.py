"""Solve with ``L[m, m] @ L[m, m].T``, where L is a Kronecker product of triangular factors."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dtrtri

from ..._typing import Array

#: Columns are taken in batches whose grid holds about this many numbers.
_GRID_ENTRIES = 2**20


def masked_solve(mask: Array, X: Array, *factors: Array) -> Array:
    """Solve for `X` of shape (mask.sum(), n_columns); `mask` has an axis for each factor."""
    # Planes without a voxel take no part in L[m, m].
    used = [np.unique(index) for index in np.nonzero(mask)]
    mask = mask[np.ix_(*used)]
    lower = [factor[np.ix_(index, index)] for factor, index in zip(factors, used, strict=True)]
    # Reversing every axis makes the transposed system lower triangular too.
    flipped = [np.ascontiguousarray(factor.T[::-1, ::-1]) for factor in lower]
    forward, backward = _Substitution(lower, mask), _Substitution(flipped, np.flip(mask))
    solution = np.empty(X.shape)
    width = max(16, _GRID_ENTRIES // mask.size)
    for start in range(0, X.shape[1], width):
        columns = slice(start, start + width)
        solution[:, columns] = backward.solve(forward.solve(X[:, columns])[::-1])[::-1]
    return solution


class _Substitution:
    """Forward substitution along each axis in turn (Appendix D of Shvartsman et al.)."""

    def __init__(self, factors: Sequence[Array], mask: Array) -> None:
        self._mask = mask
        self._diagonals = [np.diag(factor) for factor in factors[:-1]]
        # With unit diagonals on the outer axes, the loops need no division.
        self._outer = [factor / np.diag(factor) for factor in factors[:-1]]
        self._last = factors[-1]
        self._lines: dict[bytes, Array] = {}
        self._plan = self._plan_for(mask)

    def solve(self, rhs: Array) -> Array:
        grid = np.zeros((*self._mask.shape, rhs.shape[1]))
        grid[self._mask] = rhs
        self._sweep(0, self._plan, grid, np.empty(grid.shape))
        solution = grid[self._mask]
        for diagonal, index in zip(self._diagonals, np.nonzero(self._mask), strict=False):
            solution /= diagonal[index, None]
        return solution

    def _plan_for(self, mask: Array) -> Array | list:
        """Return a line's masked inverse, or each occupied slice's index and plan."""
        if mask.ndim > 1:
            occupied = np.flatnonzero(mask.reshape(len(mask), -1).any(axis=1))
            return [(index, self._plan_for(mask[index])) for index in occupied.tolist()]
        key = mask.tobytes()
        if key not in self._lines:
            inside = np.outer(mask, mask)
            padded = np.where(inside, self._last, np.diag(~mask))
            self._lines[key] = dtrtri(padded, lower=True)[0] * inside
        return self._lines[key]

    def _sweep(self, axis: int, plan: Array | list, grid: Array, product: Array) -> None:
        """Turn `grid` from right-hand side into solution x, and write ``L @ x`` to `product`."""
        if not isinstance(plan, list):
            grid[...] = plan @ grid
            np.matmul(self._last, grid, out=product)
            return
        factor, inner = self._outer[axis], np.zeros(grid.shape)
        flat_grid, flat_inner = grid.reshape(len(grid), -1), inner.reshape(len(grid), -1)
        first = plan[0][0]
        for index, part in plan:
            flat_grid[index] -= factor[index, first:index] @ flat_inner[first:index]
            self._sweep(axis + 1, part, grid[index], inner[index])
        if axis:  # Nothing reads the outermost product.
            np.matmul(factor, flat_inner, out=product.reshape(flat_inner.shape))
