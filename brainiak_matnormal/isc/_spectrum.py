"""The likeliest C and Q, given the temporal covariance and the subjects' noise variances.

The subjects' weighted mean has spatial covariance ``C + Q / weight``, and their deviations from
it have Q. Diagonalising the two together leaves one small problem for each direction.
"""

from dataclasses import dataclass

import numpy as np

from .._core.linalg import descending_eigh
from .._core.typing import Array

#: With few subjects and many regions, some directions show no noise at all; they get this much.
LEAST_NOISE = 1e-8


@dataclass(frozen=True)
class Spectrum:
    """C and Q in a basis that makes both diagonal.

    Attributes
    ----------
    to_basis, from_basis : ndarray of shape (n_regions, n_directions)
    noise : ndarray of shape (n_directions,)
        Q's variances.
    of_mean : ndarray of shape (n_directions,)
        Those of the subjects' weighted mean, times the total weight: ``weight * C + Q``.
    weight : float
    logdet, misfit : float
        The spatial covariance's log-determinant, and the quadratic form of the scatters that
        were fitted, both over all subjects.
    """

    to_basis: Array
    from_basis: Array
    noise: Array
    of_mean: Array
    weight: float
    logdet: float
    misfit: float

    def shared_cov(self) -> Array:
        root = self.from_basis * np.sqrt((self.of_mean - self.noise) / self.weight)
        return root @ root.T

    def noise_cov(self) -> Array:
        root = self.from_basis * np.sqrt(self.noise)
        return root @ root.T


def best_spectrum(total: Array, of_mean: Array, weights: Array, rank: int | None) -> Spectrum:
    """Fit two scatters, regions x regions: the subjects' weighted sum, and their mean's part."""
    n_subjects = len(weights)
    sizes, axes = descending_eigh(total)
    kept = sizes > 1e-10 * sizes[0]  # More regions than samples, or repeated regions.
    sizes = np.sqrt(sizes[kept])
    axes = axes[:, kept]
    share, rotation = descending_eigh((axes / sizes).T @ of_mean @ (axes / sizes))

    is_shared = (share > 1 / n_subjects) & (np.arange(len(share)) < (rank or len(share)))
    of_deviations = np.maximum((1 - share) / (n_subjects - 1), LEAST_NOISE)
    noise = np.where(is_shared, of_deviations, 1 / n_subjects)
    variance = np.where(is_shared, share, noise)
    logdet = (n_subjects - 1) * np.log(noise) + np.log(variance) + 2 * n_subjects * np.log(sizes)
    logdet -= np.log(weights).sum()
    misfit = share / variance + np.maximum(1 - share, 0) / noise
    bases = (axes / sizes) @ rotation, (axes * sizes) @ rotation
    return Spectrum(*bases, noise, variance, weights.sum(), logdet.sum(), misfit.sum())
