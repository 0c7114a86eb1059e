"""Each run's least-squares patterns, whitened in space, with what is known of their noise."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..._core.linalg import pseudo_inverse
from ..._core.typing import Array
from .blocks import Blocks


@dataclass(frozen=True)
class NoiseShape:
    """How a contrast's noise is spread over directions in voxel space, for a stack of regions.

    Attributes
    ----------
    moments : ndarray of shape (n_regions, 3)
        The sums of the second, third and fourth powers of the noise covariance's eigenvalues,
        scaled to sum to one. The inverse of the first is the effective number of voxels.
    n_products : int
        The number of pairs of null effects that `moments` were estimated from.
    along_pattern : ndarray of shape (n_regions, n_conditions)
        The fraction of each condition's noise that lies along its own pattern, as the response
        varies in height from trial to trial.
    white_variance : ndarray of shape (n_regions,)
        The variance of a voxel's whitened time series, which is the unit of distances.
    """

    moments: Array
    n_products: int
    along_pattern: Array
    white_variance: Array

    @classmethod
    def of(
        cls,
        null_effects: Array,
        labels: Array,
        patterns: Array,
        precision: Blocks,
        white_variance: Array,
    ) -> Self:
        """Estimate the noise's shape from `null_effects`, of shape (n_regions, n_voxels, n_null).

        Null effects with the same label are not independent.
        """
        if len(set(labels)) < 2:  # Beta images of single trials have no repeats and no residuals.
            null_effects, labels = _random_contrasts(patterns, precision)
        return cls(
            moments=spectral_moments(null_effects, labels),
            n_products=int(np.sum(labels[:, None] != labels)) // 2,
            along_pattern=_along_pattern(patterns, precision),
            white_variance=white_variance,
        )


@dataclass(frozen=True)
class RunPatterns:
    """Each run's betas for a stack of regions, from which crossnobis distances are tested.

    Attributes
    ----------
    patterns : ndarray of shape (n_regions, n_dimensions, n_runs, width)
        For each run's `Blocks.present` conditions. A squared length is a mean over voxels, in
        units of the whitened noise's variance.
    precision : Blocks
        Each run's ``X' X``, for its whitened design X.
    """

    patterns: Array
    precision: Blocks
    noise: NoiseShape

    @cached_property
    def covariances(self) -> Array:
        """The sampling covariance of each run's betas, in white noise of unit variance."""
        return np.array([pseudo_inverse(block) for block in self.precision.values])

    def compressed(self) -> Self:
        """Return one region's patterns in no more dimensions than there are patterns."""
        columns = self.patterns[0].reshape(self.patterns.shape[1], -1)
        if len(columns) > columns.shape[1]:
            columns = np.linalg.qr(columns, mode="r")
        return replace(self, patterns=columns.reshape(1, -1, *self.patterns.shape[2:]))


def spectral_moments(null_effects: Array, labels: Array) -> Array:
    """Return `NoiseShape.moments` from the cosines between effects with different labels."""
    cosines, is_pair = _cosines(null_effects, labels)
    return _cycle_sums(cosines) / np.maximum(_cycle_sums(is_pair[None]), 1)


def mean_squared_cosine(null_effects: Array, labels: Array) -> Array:
    """Return the first of the `spectral_moments`."""
    cosines, is_pair = _cosines(null_effects, labels)
    return np.einsum("nij,nij->n", cosines, cosines) / max(is_pair.sum(), 1)


def _cosines(null_effects: Array, labels: Array) -> tuple[Array, Array]:
    """Return the cosines between null effects, and a mask of the pairs with different labels.

    The cosines of all other pairs are set to zero.
    """
    products = null_effects.swapaxes(1, 2) @ null_effects
    lengths = np.sqrt(np.diagonal(products, 0, 1, 2))
    scale = 1 / np.where(lengths > 0, lengths, np.inf)
    is_pair = 1.0 * (labels[:, None] != labels)
    return products * is_pair * scale[:, None] * scale[..., None], is_pair


def _cycle_sums(matrices: Array) -> Array:
    """Sum the products of entries around cycles of two, three and four different indices."""
    squares = matrices @ matrices
    diagonal = np.diagonal(squares, 0, 1, 2)
    closed_walks = np.sum(squares**2, axis=(1, 2))
    retraced = 2 * np.sum(diagonal**2, axis=1) - np.sum((matrices**2) ** 2, axis=(1, 2))
    triangles = np.sum(squares * matrices, axis=(1, 2))
    return np.column_stack([diagonal.sum(axis=1), triangles, closed_walks - retraced])


def _random_contrasts(patterns: Array, precision: Blocks) -> tuple[Array, Array]:
    """Return random contrasts of each run's betas and their labels, to stand in for null effects.

    Signal that the runs have in common makes them look correlated, which is conservative.
    """
    n_runs, width = precision.present.shape
    count = min(math.ceil(32 / n_runs), max(width - 1, 1))
    draws = np.random.default_rng(0).standard_normal((n_runs, width, count))
    weights = np.linalg.qr(precision.values @ draws)[0]
    effects = np.einsum("nvrk,rkc->nvrc", patterns, weights)
    return effects.reshape(*patterns.shape[:2], -1), np.repeat(np.arange(n_runs), count)


def _along_pattern(patterns: Array, precision: Blocks) -> Array:
    """Return the fraction of each condition's noise that lies along its mean pattern.

    The noise is each run's deviation from the mean pattern, less the run's mean deviation.
    """
    n_regions = len(patterns)
    if precision.is_disjoint:
        return np.zeros((n_regions, precision.size))
    variances = np.array([np.diag(pseudo_inverse(block)) for block in precision.values])
    is_seen = np.diagonal(precision.values, 0, 1, 2) > 0
    weights = is_seen / np.where(is_seen & (variances > 0), variances, np.inf)
    runs = list(zip(precision.present, weights, np.moveaxis(patterns, 2, 0), strict=True))
    means = _condition_means(runs, precision.size)
    power_along = np.zeros((n_regions, precision.size))
    total_power = np.zeros((n_regions, precision.size))
    for present, weight, run in runs:
        present_means = means[..., present]
        deviations = run - present_means
        deviations -= deviations @ (weight / (weight.sum() or 1))[:, None]
        power_along[:, present] += weight * np.einsum("nvk,nvk->nk", deviations, present_means) ** 2
        total_power[:, present] += weight * np.einsum("nvk,nvk->nk", deviations, deviations)
    scale = total_power * np.einsum("nvk,nvk->nk", means, means)
    is_repeated = np.bincount(precision.present[weights > 0], minlength=precision.size) > 1
    return power_along / np.where((scale > 0) & is_repeated, scale, np.inf)


def _condition_means(runs: list[tuple[Array, Array, Array]], size: int) -> Array:
    """Fit a pattern to each condition, beside offsets for the runs that average zero.

    A run that lacks a condition has another baseline, which would otherwise look like a deviation.
    Each entry of `runs` holds the run's conditions, their weights, and its betas of shape
    (n_regions, n_voxels, n_conditions).
    """
    gram = np.zeros((size, size))
    targets = np.zeros((*runs[0][2].shape[:2], size))
    totals = np.zeros(size)
    overall = 0.0
    for present, weight, run in runs:
        within = np.diag(weight) - np.outer(weight, weight) / (weight.sum() or 1)
        gram[np.ix_(present, present)] += within
        targets[..., present] += run @ within
        totals[present] += weight
        overall = overall + run @ weight
    centred = targets @ pseudo_inverse(gram)
    return centred + ((overall - centred @ totals) / (totals.sum() or 1))[..., None]
