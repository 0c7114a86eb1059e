"""Hypotheses as a regression on the products between runs.

If the patterns have the second moment G, the sum S of the products has the expectation

    E(G) = sum over r != s of A_r G A_s.

So ``<H, E(G)>`` is an inner product between structures. The null hypothesis holds independent
patterns, and any pattern that all conditions share in any amount: ``I`` and ``1 v' + v 1'``.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import pinvh
from scipy.sparse.linalg import LinearOperator, cg

from ...._core.linalg import descending_eigh
from ...._core.typing import Array

#: A structure with less than this share of the design's information is not seen at all.
_UNSEEN = 1e-10


class MomentRegression:
    """The regression of one design, whose runs have the `information` ``A_r``."""

    def __init__(self, information: Array) -> None:
        self._own, self._others = information, information.sum(axis=0) - information
        self._least = _UNSEEN * np.sum(information.sum(axis=0) ** 2) / information.shape[1]

    def expected(self, moments: Array) -> Array:
        """Return E(G) for a stack of matrices."""
        return np.sum(
            [own @ moments @ rest for own, rest in zip(self._own, self._others, strict=True)], 0
        )

    def residuals(self, structures: Array) -> Array:
        """Return H*: each H of a stack, less its regression on the null's structures."""
        of_identity, inverse = self._null
        with_rows = np.tensordot(
            structures @ self._others.sum(axis=2).T, self._own, ((-1, -2), (0, 1))
        )
        with_identity = np.tensordot(structures, of_identity)[..., None]
        weights = np.concatenate([with_identity, 2 * with_rows], axis=-1) @ inverse
        shared = weights[..., 1:, None] + weights[..., None, 1:]
        return structures - weights[..., :1, None] * np.eye(len(of_identity)) - shared

    def gram(self, residuals: Array) -> Array:
        """Return the inner products of a stack of `residuals`."""
        return np.tensordot(residuals, self.expected(residuals), ((1, 2), (1, 2)))

    def is_seen(self, power: Array | float, structures: Array) -> Array:
        """Whether structures whose residuals have this squared length can be told from the null."""
        return power > self._least * np.sum(structures**2, axis=(-2, -1))

    def solve(self, between: Array) -> Array:
        """Return a symmetric G with ``E(G) == between``, by conjugate gradients."""
        values, axes = descending_eigh(self._own.sum(axis=0))
        is_seen = values > _UNSEEN * values[0]
        # In these coordinates a balanced design makes E a multiple of the identity.
        basis = axes[:, is_seen] / np.sqrt(values[is_seen])
        white, size = MomentRegression(basis.T @ self._own @ basis), basis.shape[1]
        operator = LinearOperator(
            (size**2, size**2), lambda x: white.expected(x.reshape(size, size)).ravel(), dtype=float
        )
        solution = cg(operator, (basis.T @ between @ basis).ravel(), rtol=1e-9, maxiter=1000)[0]
        moment = basis @ solution.reshape(size, size) @ basis.T
        return (moment + moment.T) / 2

    @cached_property
    def _null(self) -> tuple[Array, Array]:
        """Return E(I), and the inverse of the inner products of the null's structures."""
        of_identity = self.expected(np.eye(self._own.shape[1]))
        own, others = self._own.sum(axis=2), self._others.sum(axis=2)
        shared = 2 * (own.T @ others + np.tensordot(others.sum(axis=1), self._own, 1))
        cross = 2 * of_identity.sum(axis=1, keepdims=True)
        gram = np.block([[np.trace(of_identity), cross.T], [cross, shared]])
        return of_identity, pinvh(gram, atol=self._least, rtol=0)


def departures(moments: Array) -> Array:
    """Return a stack of second moments, centred and less their mean variance; zero if flat."""
    size = moments.shape[-1]
    centring = np.eye(size) - 1 / size
    centred = centring @ moments @ centring
    rest = centred - np.trace(centred, 0, 1, 2)[:, None, None] / max(size - 1, 1) * centring
    lengths = (np.linalg.norm(one, axis=(1, 2), keepdims=True) for one in (rest, 1e-6 * moments))
    return rest * np.greater(*lengths)
