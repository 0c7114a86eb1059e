"""Hypotheses as a regression on the products between runs.

If the patterns have the second moment G, the sum S of the products has the expectation

    E(G) = sum over r != s of A_r G A_s.

So ``<H, E(G)>`` is an inner product between structures. Every model holds the same nuisance: any
pattern that all conditions share in any amount, ``1 v' + v 1'``, and any value for each pair that
is left out.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...._core.linalg import pseudo_inverse
from ...._core.typing import Array
from ..._first_level.blocks import Blocks

#: A structure with less than this share of the design's information is not seen at all.
_UNSEEN = 1e-10


class MomentRegression:
    """The nuisance of one design, whose runs have the `information` ``A_r``."""

    def __init__(self, information: Blocks, left_out: Array | None = None) -> None:
        self.information = information
        self.left_out = left_out
        self._own = information.row_sums()
        self._others = self._own.sum(axis=0) - self._own
        self._least = _UNSEEN * information.overlaps.sum() / information.size

    @cached_property
    def tested(self) -> Array:
        """Whether each entry is a pair of two conditions that is not left out."""
        is_pair = ~np.eye(self.information.size, dtype=bool)
        return is_pair if self.left_out is None else is_pair & ~self.left_out

    def expected(self, moments: Array) -> Array:
        """Return E(G) for a stack of symmetric matrices."""
        return self.information.between(moments)

    def residuals(self, structures: Array) -> Array:
        """Return each structure of a stack, less its regression on the nuisance."""
        rest = self._without_shared(structures)
        return rest if self.left_out is None else rest - self._fit_pairs(self.expected(rest))

    def unexplained(self, between: Array) -> Array:
        """Return S less what the nuisance explains: its product with H is ``<residuals(H), S>``."""
        rest = between - self.expected(self._fit_shared(between.sum(axis=-1)))
        return rest if self.left_out is None else rest - self.expected(self._fit_pairs(rest))

    def is_seen(self, power: Array | float, lengths: Array) -> Array:
        """Whether residuals of this squared length exceed the structures' rounding."""
        return power > self._least * lengths

    def solve(self, between: Array) -> Array:
        """Return a symmetric G with ``E(G) == between``."""
        return conjugate_gradients(self.expected, between, self.information.inverse.around)

    def _without_shared(self, structures: Array) -> Array:
        columns = structures @ self._others.T
        row_sums = np.zeros(structures.shape[:-1])
        for run, (own, block) in enumerate(self.information):
            row_sums[..., own] += columns[..., own, run] @ block
        return structures - self._fit_shared(row_sums)

    def _fit_shared(self, row_sums: Array) -> Array:
        """Return the ``1 v' + v 1'`` whose expectation has these row sums."""
        shared = row_sums @ self._shared_inverse
        return shared[..., None] + shared[..., None, :]

    @cached_property
    def _shared_inverse(self) -> Array:
        gram = self._own.T @ self._others + self.information.total(self._others.sum(axis=1))
        return pseudo_inverse(gram, self._least)

    def _fit_pairs(self, target: Array) -> Array:
        """Return the nuisance whose expectation is `target` at the pairs that are left out."""

        def product(values: Array) -> Array:
            return self.left_out * self.expected(self._without_shared(values))

        def precondition(values: Array) -> Array:
            return self.left_out * self.information.inverse.around(values)

        scale = np.linalg.norm(target, axis=(-2, -1), keepdims=True)
        values = conjugate_gradients(product, self.left_out * target, precondition, scale)
        return self._without_shared(values)


def departures(moments: Array) -> Array:
    """Return a stack of second moments, centred and less their mean variance; zero if flat."""
    rest = centred(moments)
    size = moments.shape[-1]
    variance = np.trace(rest, 0, 1, 2)[:, None] / max(size - 1, 1)
    rest += variance[:, None] / size
    np.einsum("nii->ni", rest)[:] -= variance
    lengths = (np.linalg.norm(one, axis=(1, 2), keepdims=True) for one in (rest, moments))
    rest *= next(lengths) > 1e-6 * next(lengths)
    return rest


def centred(moments: Array) -> Array:
    """Return the second moments of patterns from which their mean was removed."""
    rows = moments - moments.mean(axis=-1, keepdims=True)
    rows -= rows.mean(axis=-2, keepdims=True)
    return rows


def filled(moments: Array, left_out: Array) -> Array:
    """Give the pairs that are left out the others' mean distance, to allow permutations."""
    variances = np.diagonal(moments, 0, -2, -1)
    sums = variances[..., None] + variances[..., None, :]
    is_pair = ~np.eye(len(left_out), dtype=bool)
    distances = (sums - 2 * moments)[..., is_pair & ~left_out]
    mean = distances.sum(axis=-1)[..., None, None] / max(distances.shape[-1], 1)
    return np.where(left_out & is_pair, (sums - mean) / 2, moments)


def conjugate_gradients(
    product: Callable[[Array], Array],
    targets: Array,
    precondition: Callable[[Array], Array],
    scale: Array | None = None,
) -> Array:
    """Solve for each symmetric matrix of a stack at once, which SciPy's ``cg`` cannot."""

    def dot(first: Array, second: Array) -> Array:
        return np.einsum("...ij,...ij->...", first, second)[..., None, None]

    solution = np.zeros(targets.shape)
    rest = targets.copy()
    direction = 0 * targets
    power = np.ones(())
    least = 1e-18 * (dot(targets, targets) if scale is None else scale**2)
    for _ in range(1000):
        if not (is_open := dot(rest, rest) > least).any():
            break
        step = precondition(rest)
        before = power
        power = np.where(is_open, dot(rest, step), 0) + 1e-300
        direction = is_open * ((step + step.swapaxes(-1, -2)) / 2 + power / before * direction)
        curvature = dot(direction, change := product(direction))
        length = power / np.where(curvature > 0, curvature, np.inf)
        solution += length * direction
        rest -= length * change
    return solution
