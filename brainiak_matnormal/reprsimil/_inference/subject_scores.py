"""One subject's scores for all hypotheses, small enough to keep in memory for a large group."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._core.statistics.shares import Share
from ..._core.typing import Array
from .._first_level.products import Products, WhiteEffects
from .asked.question import HypothesisSet
from .crossvalidation import CrossValidation
from .score.evidence import Evidence
from .score.permuted import item_scores
from .score.terms import Term, Terms


@dataclass(frozen=True)
class SubjectRegression:
    """One subject's between-run products in one metric, and the terms that should explain them."""

    products: Products
    terms: Terms

    @classmethod
    def of(cls, subject: CrossValidation, question: HypothesisSet) -> tuple[Self, Self]:
        """Return the regressions for the tests (in the question's metric) and for the shares."""
        terms = question.terms(subject._products.information)
        test_products = subject._in_metric(question.metric)
        share_products = subject._for_shares
        if question.has_amplitude:
            test_products = test_products.without_amplitude()
            share_products = share_products.without_amplitude()
        for_tests = cls(products=test_products, terms=terms.for_tests(question.metric))
        for_shares = cls(products=share_products, terms=terms)
        return for_tests, for_shares


@dataclass(frozen=True)
class SubjectScores:
    """One subject's evidence and explained variance for each hypothesis.

    Attributes
    ----------
    flat : ndarray of bool
        As in `HypothesisSet`.
    alone, unique : list of Evidence
        For each hypothesis given the controls, and given the other hypotheses as well.
    euclidean : list of Evidence
        Like `alone`, but in the Euclidean metric, in which shares and weights are fitted.
    variances : ndarray of shape (2, n_hypotheses, 2)
        The axes are (alone, unique) x hypotheses x (explained, total).
    covariances : ndarray of shape (n_hypotheses,)
        The variance that each hypothesis explains. Unlike `variances`, it is defined even if the
        total cannot be separated from noise.
    observed_variance : float
        The variance of one run's patterns, including their noise.
    item_scores : ndarray of shape (n_conditions, n_hypotheses)
        As in `Comparison`.
    n_effective : float
        The effective number of independent voxels.
    """

    flat: Array
    alone: list[Evidence]
    unique: list[Evidence]
    euclidean: list[Evidence]
    variances: Array
    covariances: Array
    observed_variance: float
    item_scores: Array
    n_effective: float

    @classmethod
    def of(cls, for_tests: SubjectRegression, for_shares: SubjectRegression, flat: Array) -> Self:
        terms = for_tests.terms
        products = for_tests.products
        alone = Evidence.of_terms(terms.alone, products)
        by_condition = [
            item_scores(products, term, evidence.equal_weights)
            for term, evidence in zip(terms.alone, alone, strict=True)
        ]
        share_terms = for_shares.terms
        share_products = for_shares.products
        alone_variances = variances(share_terms.alone, share_products)[0]
        unique_variances = variances(share_terms.unique, share_products)[0]
        between = share_products.between
        covariances = [
            term.basis.scores(between)[0] @ term.explained_weights() for term in share_terms.alone
        ]
        return cls(
            flat=flat,
            alone=alone,
            unique=Evidence.of_terms(terms.unique, products),
            euclidean=Evidence.of_terms(share_terms.alone, share_products),
            variances=np.array([alone_variances, unique_variances]),
            covariances=np.array(covariances),
            observed_variance=observed_variance(share_products),
            item_scores=np.column_stack(by_condition),
            n_effective=float(products.n_effective[0]),
        )


def variances(terms: list[Term], products: Products) -> Array:
    """Return the variances behind the shares, as regions x terms x (explained, total)."""
    by_term = [term.basis.scores(products.between) @ term.share_weights().T for term in terms]
    return np.stack(by_term, axis=1)


def observed_variance(products: Products) -> float:
    """Return the variance of one run's centred, noisy patterns in the first region.

    It is in the same units as `variances`.
    """
    information = products.information.values
    observed = _centred_trace(products.within[0])
    of_unit_variance = _centred_trace(information @ information)
    return float(observed / of_unit_variance) if of_unit_variance > 0 else np.nan


def subject_shares(terms: list[Term], white: WhiteEffects) -> Share:
    """Return one subject's shares, regions x terms, with limits from the spread over voxels."""
    by_term = [
        [_variance_by_voxel(term, weights, white) for weights in term.share_weights()]
        for term in terms
    ]
    explained, total = np.transpose(by_term, (1, 2, 0, 3))
    return Share.over_voxels(explained, total, white.n_effective[:, None])


def subject_correlations(terms: list[Term], white: WhiteEffects, observed: float) -> Share:
    """Return each term's explained variance in the first region, over the `observed` variance.

    The confidence limits come from the spread over voxels.
    """
    explained = np.array(
        [_variance_by_voxel(term, term.explained_weights(), white)[0] for term in terms]
    )
    n_voxels = explained.shape[1]
    observed_per_voxel = np.full(explained.shape, observed / n_voxels)
    return Share.over_voxels(explained, observed_per_voxel, white.n_effective)


def _centred_trace(matrices: Array) -> float:
    """Return the sum of the traces that the matrices would have after double centring."""
    return np.trace(matrices, axis1=1, axis2=2).sum() - matrices.sum() / matrices.shape[1]


def _variance_by_voxel(term: Term, weights: Array, white: WhiteEffects) -> Array:
    """Return each voxel's contribution to the variance that `weights` on the basis estimate."""
    return white.by_voxel(np.tensordot(weights, term.basis.residuals, 1))
