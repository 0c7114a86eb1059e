"""A hypothesis's standard score, and the evidence that follows from it.

The score is ``<H*, S>`` over an estimate of its standard deviation that no run's sign affects. So
its mean is zero if the patterns have no structure, whatever the noise and the order of trials.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls
from scipy.special import log_ndtr

from ...._core.typing import Array
from ..._first_level.products import Products
from .terms import Term


@dataclass(frozen=True)
class Evidence:
    """What a stack of regions says of one hypothesis, which has one component or more.

    Attributes
    ----------
    raw_scores : ndarray of shape (n_regions, n_components)
        Each ``<H*, S>``, scaled to have the covariance `gram` under the null.
    gram : ndarray of shape (n_components, n_components)
    """

    raw_scores: Array
    gram: Array

    @classmethod
    def each(cls, terms: Sequence[Term], products: Products) -> list[Self]:
        bases = {id(term.basis): term.basis for term in terms}
        level = noise_level(products)[:, None]
        scores = {key: basis.scores(products.between) / level for key, basis in bases.items()}
        return [cls(scores[id(term.basis)] @ term.coefficients.T, term.gram) for term in terms]

    @property
    def equal_weights(self) -> Array:
        """The weights that give each component the same power. They are what is tested."""
        return _inverse_root(np.diag(self.gram))

    def score(self, weights: Array) -> Array:
        """Return each region's standard score of a weighted sum; NaN if it cannot be tested."""
        return np.sum(self.raw_scores * self.standardised(weights), axis=-1)

    def standardised(self, weights: Array) -> Array:
        """Scale `weights` so that their sum of scores has unit variance."""
        power = np.sum(weights @ self.gram * weights, axis=-1, keepdims=True)
        is_seen = power > 1e-9 * (weights**2 @ np.diag(self.gram))[..., None]
        return weights / np.sqrt(np.where(is_seen, power, np.nan))

    def tested(self) -> Array:
        """Return each region's standard score under `equal_weights`."""
        return self.score(self.equal_weights)

    def fitted(self) -> tuple[Array, Array]:
        """Return each region's best weights, and their score less what fitting noise would gain."""
        weights = best_weights(self.raw_scores, self.gram)
        scores = self.score(weights)
        n_fitted = max(np.count_nonzero(np.diag(self.gram)) - 1, 0)
        return weights, np.minimum(np.sqrt(np.maximum(scores**2 - n_fitted, 0)), scores)


def pooled_weights(subjects: Sequence[Evidence]) -> Array:
    """Return the `best_weights` for one region of all `subjects` together."""
    raw_scores, grams = zip(*((one.raw_scores, one.gram) for one in subjects), strict=True)
    return best_weights(np.sum(raw_scores, axis=0), np.sum(grams, axis=0))[0]


def best_weights(raw_scores: Array, gram: Array) -> Array:
    """Return non-negative least squares for each row; if that is nil, the best component alone."""
    scale = _inverse_root(np.diag(gram))
    scores = np.where(scale > 0, raw_scores * scale, -np.inf)
    weights = np.eye(len(gram))[scores.argmax(axis=1)]
    if len(gram) > 1:
        upper = cholesky(gram * np.outer(scale, scale) + 1e-8 * np.eye(len(gram)))
        targets = solve_triangular(upper, (raw_scores * scale).T, trans="T").T
        for row in np.flatnonzero(scores.max(axis=1) > 1e-6):
            weights[row] = nnls(upper, targets[row])[0]
    return weights * scale


def noise_level(products: Products) -> Array:
    """Return each region's standard deviation of ``<H*, S>`` for an H* of unit length.

    The products' traces give it, so it includes the variation between voxels of a real response.
    """
    with_others = (1 - np.eye(products.traces.shape[1])) @ np.abs(products.traces)
    sizes = np.trace(products.information.values, 0, 1, 2)
    per_voxel = 2 * np.einsum("nrs,nsr->n", with_others, with_others)
    pairs = max(sizes @ (sizes.sum() - sizes), 1e-300)
    return np.sqrt(np.maximum(per_voxel / pairs / products.n_effective, 1e-300))


def log_bayes_factor(scores: Array, n_effective: Array) -> Array:
    """Return that of a normal score whose mean has a half-normal prior, against a mean of zero.

    The prior holds as much information as one independent voxel (Kass and Wasserman, 1995).
    """
    shrunk = scores * np.sqrt(n_effective / (1 + n_effective))
    return np.log(2) + log_ndtr(shrunk) + (shrunk**2 - np.log1p(n_effective)) / 2


def _inverse_root(values: Array) -> Array:
    return 1 / np.sqrt(np.where(values > 0, values, np.inf))
