"""A hypothesis's standard score, and the Bayes factor that is computed from it.

S is the sum of the products between runs, and H* is the hypothesis with the null model regressed
out (see `regression` and `terms`). The score is ``<H*, S>`` divided by an estimate of its standard
deviation that does not change if a run's sign is flipped. So its mean is zero if the patterns have
no structure, whatever the noise and the order of trials.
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
from .terms import Term, distinct_bases


@dataclass(frozen=True)
class Evidence:
    """The scores of one hypothesis's components in a stack of regions.

    Attributes
    ----------
    raw_scores : ndarray of shape (n_regions, n_components)
        Each component's ``<H*, S>``, divided by the region's `noise_level`.
    gram : ndarray of shape (n_components, n_components)
        The covariance of `raw_scores` under the null hypothesis.
    """

    raw_scores: Array
    gram: Array

    @classmethod
    def of_terms(cls, terms: Sequence[Term], products: Products) -> list[Self]:
        """Return the evidence for each term. A basis that several terms use is scored only once."""
        noise_sd = noise_level(products)[:, None]
        scores_by_basis = {
            id(basis): basis.scores(products.between) / noise_sd for basis in distinct_bases(terms)
        }
        return [
            cls(raw_scores=scores_by_basis[id(term.basis)] @ term.coefficients.T, gram=term.gram)
            for term in terms
        ]

    @property
    def n_components(self) -> int:
        return len(self.gram)

    @property
    def equal_weights(self) -> Array:
        """The weights that give each component the same variance. The p-values use these."""
        return _inverse_root(np.diag(self.gram))

    def score(self, weights: Array) -> Array:
        """Return each region's standard score for a weighted sum of the components.

        It is NaN if the design cannot test that sum.
        """
        return np.sum(self.raw_scores * self.standardised(weights), axis=-1)

    def standardised(self, weights: Array) -> Array:
        """Scale `weights` so that the weighted sum of scores has unit variance under the null."""
        variance = np.sum(weights @ self.gram * weights, axis=-1, keepdims=True)
        is_testable = variance > 1e-9 * (weights**2 @ np.diag(self.gram))[..., None]
        return weights / np.sqrt(np.where(is_testable, variance, np.nan))

    def test_score(self) -> Array:
        """Return each region's standard score under `equal_weights`, which involves no fitting."""
        return self.score(self.equal_weights)

    def fitted(self) -> tuple[Array, Array]:
        """Return each region's fitted weights, and their score corrected for overfitting.

        Fitting to noise would raise the squared score by about one for each further component.
        """
        weights = best_weights(self.raw_scores, self.gram)
        scores = self.score(weights)
        n_free_weights = max(np.count_nonzero(np.diag(self.gram)) - 1, 0)
        corrected = np.sqrt(np.maximum(scores**2 - n_free_weights, 0))
        return weights, np.minimum(corrected, scores)  # A negative score stays as it is.


def pooled_weights(subjects: Sequence[Evidence]) -> Array:
    """Return the `best_weights` for one region, fitted to all `subjects` together."""
    raw_scores = np.sum([subject.raw_scores for subject in subjects], axis=0)
    gram = np.sum([subject.gram for subject in subjects], axis=0)
    return best_weights(raw_scores, gram)[0]


def best_weights(raw_scores: Array, gram: Array) -> Array:
    """Fit the components' weights to each row of `raw_scores` by non-negative least squares.

    If no component has a positive score, all weights would be zero. Then the component with the
    highest score gets all the weight instead.
    """
    n_components = len(gram)
    scale = _inverse_root(np.diag(gram))
    scores = np.where(scale > 0, raw_scores * scale, -np.inf)
    weights = np.eye(n_components)[scores.argmax(axis=1)]
    if n_components > 1:
        correlation = gram * np.outer(scale, scale)
        factor = cholesky(correlation + 1e-8 * np.eye(n_components))
        targets = solve_triangular(factor, (raw_scores * scale).T, trans="T").T
        for row in np.flatnonzero(scores.max(axis=1) > 1e-6):
            weights[row] = nnls(factor, targets[row])[0]
    return weights * scale


def noise_level(products: Products) -> Array:
    """Return each region's standard deviation of ``<H*, S>`` for an H* of unit length.

    It is estimated from the traces of the products, so it includes the variation of a real response
    between voxels.
    """
    n_runs = products.traces.shape[1]
    traces_of_other_runs = (1 - np.eye(n_runs)) @ np.abs(products.traces)
    variance_per_voxel = 2 * np.einsum("nrs,nsr->n", traces_of_other_runs, traces_of_other_runs)
    run_information = np.trace(products.information.values, axis1=1, axis2=2)
    pair_information = max(run_information @ (run_information.sum() - run_information), 1e-300)
    variance = variance_per_voxel / pair_information / products.n_effective
    return np.sqrt(np.maximum(variance, 1e-300))


def log_bayes_factor(scores: Array, n_effective: Array) -> Array:
    """Return the log Bayes factor for a positive against a zero mean of a standard normal score.

    The positive mean has a half-normal prior with as much information as one independent voxel
    (Kass and Wasserman, 1995).
    """
    shrunk = scores * np.sqrt(n_effective / (1 + n_effective))
    return np.log(2) + log_ndtr(shrunk) + (shrunk**2 - np.log1p(n_effective)) / 2


def _inverse_root(values: Array) -> Array:
    """Return ``1 / sqrt(values)``, with zero where a value is not positive."""
    return 1 / np.sqrt(np.where(values > 0, values, np.inf))
