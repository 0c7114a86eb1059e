"""Solve with ``L[m, m] @ L[m, m].T``, where L is a Kronecker product of triangular factors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtri

from ..._core.typing import Array

#: Columns are taken in batches whose grid holds about this many numbers.
_GRID_ENTRIES = 2**21
_SLICES_AT_ONCE = 5


class _Line(NamedTuple):
    """Which of a line's points are voxels, the inverse of their block, and the factor's columns."""

    voxels: slice | Array
    inverse: Array
    columns: Array


def masked_solve(mask: Array, X: Array, *factors: Array) -> Array:
    """Solve for `X` of shape (mask.sum(), n_columns); `mask` has an axis for each factor."""
    # Planes without a voxel take no part in L[m, m].
    used = [np.unique(index) for index in np.nonzero(mask)]
    mask = mask[np.ix_(*used)]
    lower = [factor[np.ix_(index, index)] for factor, index in zip(factors, used, strict=True)]
    # Reversing every axis makes the transposed system lower triangular too.
    flipped = [np.ascontiguousarray(factor.T[::-1, ::-1]) for factor in lower]
    forward = _Substitution(lower, mask)
    backward = _Substitution(flipped, np.flip(mask))
    solution = np.empty(X.shape)
    width = max(16, _GRID_ENTRIES // mask.size)
    for start in range(0, X.shape[1], width):
        columns = slice(start, start + width)
        half = forward.solve(X[:, columns].copy())
        solution[:, columns] = backward.solve(half[::-1].copy())[::-1]
    return solution


class _Substitution:
    """Forward substitution along each axis in turn (Appendix D of Shvartsman et al.).

    A line is the voxels along the last axis. Its masked inverse depends only on its mask.
    """

    def __init__(self, factors: Sequence[Array], mask: Array) -> None:
        self._shape = mask.shape
        self._last = factors[-1]
        # With unit diagonals on the outer axes, the loops need no division.
        self._outer = [factor / np.diag(factor) for factor in factors[:-1]]
        self._gain = np.ones((int(mask.sum()), 1))
        for factor, index in zip(factors[:-1], np.nonzero(mask), strict=False):
            self._gain /= np.diag(factor)[index, None]
        self._lines: dict[bytes, _Line] = {}
        self._plan = self._plan_for(mask)

    def solve(self, rhs: Array) -> Array:
        """Solve in place."""
        self._sweep(0, self._plan, rhs, 0, np.zeros((*self._shape, rhs.shape[1])))
        rhs *= self._gain
        return rhs

    def _plan_for(self, mask: Array) -> "_Line | list":
        """Return a line, or each occupied slice's index and plan."""
        if mask.ndim > 1:
            occupied = np.flatnonzero(mask.reshape(len(mask), -1).any(axis=1))
            return [(index, self._plan_for(mask[index])) for index in occupied.tolist()]
        key = mask.tobytes()
        if key not in self._lines:
            at = np.flatnonzero(mask)
            columns = self._last[:, at]
            is_unbroken = at[-1] - at[0] < len(at)
            voxels = slice(at[0], at[-1] + 1) if is_unbroken else at
            self._lines[key] = _Line(voxels, dtrtri(columns[at], lower=True)[0], columns)
        return self._lines[key]

    def _sweep(self, axis: int, plan: "_Line | list", rhs: Array, row: int, grid: Array) -> int:
        """Solve for a slice's voxels, which start at `row`, and return the row after them.

        `grid` comes with what earlier slices add to this one, and leaves with this slice's
        solution times the factors from `axis` on.
        """
        if not isinstance(plan, list):
            solution = rhs[row : row + len(plan.inverse)]
            np.matmul(plan.inverse, solution - grid[plan.voxels], out=solution)
            np.matmul(plan.columns, solution, out=grid)
            return row + len(solution)
        factor = self._outer[axis]
        flat = grid.reshape(len(grid), -1)
        first = done = added = limit = plan[0][0]
        for index, part in plan:
            flat[done:index] = 0
            if index >= limit:
                # One matrix product adds all earlier slices to the next few, reading them once.
                added = index
                limit = index + _SLICES_AT_ONCE
                if index > first:
                    flat[index:limit] += factor[index:limit, first:index] @ flat[first:index]
            else:
                flat[index] += factor[index, added:index] @ flat[added:index]
            row = self._sweep(axis + 1, part, rhs, row, grid[index])
            done = index + 1
        if axis:  # Nothing reads the outermost product.
            flat[:] = factor[:, first:done] @ flat[first:done]
        return row
