"""Orthonormal maps for the classical SRM, found without an SVD of any tall matrix."""

import numpy as np

from ..._core.linalg import nearest_orthonormal, psd_root
from ..._core.typing import Array
from .._data.subject import Subject

#: BrainIAK adds this to the diagonal of ``X S'``. Matching its results needs the same.
_JITTER = 1e-3

#: Beyond this condition number, an inverse square root loses too many digits.
_MAX_CONDITION = 1e8


class Procrustes:
    """One subject's map ``W = A (A'A)^(-1/2)``, where ``A = X S'`` plus `_JITTER` on its diagonal.

    An iteration needs only ``W' X``, which the time x time Gram matrix gives.
    """

    def __init__(self, subject: Subject, features: int, n_iter: int) -> None:
        self.subject = subject
        self._n_drawn = features
        self._first_rows = subject.rows(min(features, subject.n_voxels))
        self._latest: tuple[Array, Array] | None = None
        n_timepoints = subject.n_timepoints
        # The Gram matrix costs as much as n_timepoints / (4 * features) iterations without it.
        is_gram_faster = n_timepoints < min(subject.n_voxels, 4 * features * n_iter)
        self._gram = subject.gram() if is_gram_faster and subject.can_keep_summary else None
        self.power = float(subject.power.sum() if self._gram is None else np.trace(self._gram))

    def random_map(self, seed: int) -> Array:
        """Return Q from the QR decomposition of a uniform random matrix."""
        return np.linalg.qr(self._uniform(seed))[0]

    def random_projection(self, seed: int) -> Array:
        """Return ``Q' X`` for the Q of `random_map`, without forming it."""
        features = len(self._first_rows)
        uniform = self._uniform(seed)
        # Rotating the lower rows changes neither R nor the signs that Householder's QR gives it.
        lower = psd_root(uniform[features:].T @ uniform[features:])
        triangle = np.linalg.qr(np.vstack([uniform[:features], lower]))[1]
        return np.linalg.inv(triangle).T @ self.subject.project(uniform)

    def projection(self, shared: Array) -> Array:
        """Return ``W' X`` for the W that best maps `shared` to the data."""
        if self._gram is not None:
            cross = shared @ self._gram + _JITTER * self._first_rows
            jitter_term = shared @ self._first_rows.T + _JITTER * np.eye(len(shared))
            inverse_root = _inverse_root(shared @ cross.T + _JITTER * jitter_term.T)
            if inverse_root is not None:
                return inverse_root @ cross
        return self.subject.project(self.best_map(shared))

    def best_map(self, shared: Array) -> Array:
        """Return the W that best maps `shared` to the data. The latest result is cached."""
        if self._latest is None or self._latest[0] is not shared:
            target = self.subject.times(shared.T)
            target[: len(shared)] += _JITTER * np.eye(len(shared))
            root = _inverse_root(target.T @ target)
            orthonormal = nearest_orthonormal(target) if root is None else target @ root
            self._latest = (shared, orthonormal)
        return self._latest[1]

    def _uniform(self, seed: int) -> Array:
        drawn = np.random.RandomState(seed).random_sample((self.subject.n_voxels, self._n_drawn))
        return drawn[:, : len(self._first_rows)]


def _inverse_root(square: Array) -> Array | None:
    """Return the inverse square root of a symmetric matrix, or None if it is ill-conditioned."""
    values, vectors = np.linalg.eigh(square)
    if values[0] * _MAX_CONDITION <= values[-1]:
        return None
    return (vectors / np.sqrt(values)) @ vectors.T
