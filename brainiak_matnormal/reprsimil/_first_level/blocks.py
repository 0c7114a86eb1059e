"""A conditions x conditions matrix for each run, stored only for the conditions in that run.

With thousands of single trials, the whole matrices would not fit in memory.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._core.linalg import pseudo_inverse
from ..._core.typing import Array


@dataclass(frozen=True)
class Blocks:
    """Symmetric matrices of `size` conditions, each zero outside its `present` rows and columns.

    Attributes
    ----------
    values : ndarray of shape (n_runs, width, width)
    present : ndarray of shape (n_runs, width)
        The indices of each run's conditions, ascending. A run with fewer than `width` is padded
        with conditions that it lacks, whose values are zero.
    """

    values: Array
    present: Array
    size: int

    def __iter__(self) -> Iterator[tuple[Array, Array]]:
        return zip(self.present, self.values, strict=True)

    @property
    def is_full(self) -> bool:
        """Whether every block covers all conditions."""
        return self.present.shape[1] == self.size

    @cached_property
    def is_disjoint(self) -> bool:
        """Whether no condition occurs in two runs."""
        used = self.present[np.diagonal(self.values, 0, 1, 2) != 0]
        return len(np.unique(used)) == len(used)

    def total(self, weights: Array | None = None) -> Array:
        """Return the weighted sum of the blocks, as a matrix over all conditions."""
        weights = np.ones(len(self.values)) if weights is None else weights
        if self.is_full:
            return np.tensordot(weights, self.values, 1)
        total = np.zeros((self.size, self.size))
        for (present, block), weight in zip(self, weights, strict=True):
            total[np.ix_(present, present)] += weight * block
        return total

    def times(self, matrices: Array) -> Array:
        """Return the sum of the blocks times each of a stack of matrices."""
        if self.is_full:
            return self.values.sum(axis=0) @ matrices
        product = np.zeros(matrices.shape)
        for present, block in self:
            product[..., present, :] += block @ matrices[..., present, :]
        return product

    def around(self, matrices: Array) -> Array:
        """Return ``A G A`` for symmetric matrices G, where A is the sum of the blocks."""
        return self.times(self.times(matrices).swapaxes(-1, -2))

    def between(self, matrices: Array) -> Array:
        """Return the sum of ``A_r G A_s`` over r != s, for symmetric matrices G."""
        product = self.around(matrices)
        for present, block in self:
            place = ... if self.is_full else (..., present[:, None], present)
            product[place] -= block @ matrices[place] @ block
        return product

    def row_sums(self) -> Array:
        """Return the row sums of each block, of shape (n_runs, size)."""
        sums = np.zeros((len(self.values), self.size))
        np.put_along_axis(sums, self.present, self.values.sum(axis=2), axis=1)
        return sums

    @cached_property
    def overlaps(self) -> Array:
        """The trace of each ``A_r A_s``."""
        if self.is_disjoint or self.is_full:
            traces = np.tensordot(self.values, self.values, ((1, 2), (1, 2)))
            return np.diag(np.diag(traces)) if self.is_disjoint else traces
        overlaps = []
        for only_this_run in np.eye(len(self.values)):
            expanded = self.total(only_this_run)
            overlaps.append(
                [np.vdot(expanded[np.ix_(present, present)], block) for present, block in self]
            )
        return np.array(overlaps)

    @cached_property
    def inverse(self) -> "Blocks":
        """The pseudo-inverse of the sum."""
        if self.is_disjoint:
            return Blocks(np.array(list(map(pseudo_inverse, self.values))), self.present, self.size)
        return Blocks(pseudo_inverse(self.total())[None], np.arange(self.size)[None], self.size)


def present_conditions(designs: list[Array]) -> Array:
    """Return `Blocks.present` for the runs' designs."""
    is_present = np.array([design.any(axis=0) for design in designs])
    width = max(int(is_present.sum(axis=1).max()), 1)
    return np.sort(np.argsort(~is_present, axis=1, kind="stable")[:, :width])
