"""What one subject says of a question, in few enough numbers to keep for a large group."""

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
class Regressed:
    """A question's terms and the products that they are regressed on, in one metric."""

    products: Products
    terms: Terms

    @classmethod
    def of(cls, subject: CrossValidation, question: HypothesisSet) -> tuple[Self, Self]:
        """Return the regression for the tests, in the question's metric, and that for shares."""
        terms = question.terms(subject._products.information)
        tested = subject._in_metric(question.metric)
        euclidean = subject._for_shares
        if question.has_amplitude:
            tested = tested.without_amplitude()
            euclidean = euclidean.without_amplitude()
        return cls(tested, terms.for_tests(question.metric)), cls(euclidean, terms)


@dataclass(frozen=True)
class SubjectScores:
    """Lists with an entry for each hypothesis.

    Attributes
    ----------
    flat : ndarray of bool
        As in `HypothesisSet`.
    alone, unique : list of Evidence
    euclidean : list of Evidence
        Alone, in the metric of shares and of fitted weights.
    variances : ndarray of shape (2, n_hypotheses, 2)
        Alone and beside the others: the variance that each explains, and the total.
    covariances : ndarray of shape (n_hypotheses,)
        The variance that each explains, also where the total cannot be told from noise.
    observed_variance : float
        That of one run's patterns, with their noise.
    items : ndarray of shape (n_conditions, n_hypotheses)
    """

    flat: Array
    alone: list[Evidence]
    unique: list[Evidence]
    euclidean: list[Evidence]
    variances: Array
    covariances: Array
    observed_variance: float
    items: Array
    n_effective: float

    @classmethod
    def of(cls, tested: Regressed, sized: Regressed, flat: Array) -> Self:
        terms = tested.terms
        products = tested.products
        alone = Evidence.each(terms.alone, products)
        items = (
            item_scores(products, term, evidence.equal_weights)
            for term, evidence in zip(terms.alone, alone, strict=True)
        )
        both = sized.terms.alone, sized.terms.unique
        between = sized.products.between
        covariances = [
            x.basis.scores(between)[0] @ x.explained_weights() for x in sized.terms.alone
        ]
        return cls(
            flat=flat,
            alone=alone,
            unique=Evidence.each(terms.unique, products),
            euclidean=Evidence.each(sized.terms.alone, sized.products),
            variances=np.array([variances(own, sized.products)[0] for own in both]),
            covariances=np.array(covariances),
            observed_variance=observed_variance(sized.products),
            items=np.column_stack(list(items)),
            n_effective=float(products.n_effective[0]),
        )


def variances(terms: list[Term], products: Products) -> Array:
    """Return regions x terms x 2: the variance that each term explains, and the total."""
    each = [term.basis.scores(products.between) @ term.share_weights().T for term in terms]
    return np.stack(each, axis=1)


def observed_variance(products: Products) -> float:
    """Return the first region's variance of a run's centred patterns, in the units of shares."""
    within = products.within[0]
    information = products.information.values
    pairs = (within, information @ information)
    observed, unit = (np.trace(x, 0, 1, 2).sum() - x.sum() / x.shape[1] for x in pairs)
    return float(observed / unit) if unit > 0 else np.nan


def own_shares(terms: list[Term], white: WhiteEffects) -> Share:
    """Return one subject's shares, regions x terms, with limits from the spread over voxels."""
    parts = [[_by_voxel(term, row, white) for row in term.share_weights()] for term in terms]
    explained, total = np.transpose(parts, (1, 2, 0, 3))
    return Share.over_voxels(explained, total, white.n_effective[:, None])


def own_correlations(terms: list[Term], white: WhiteEffects, observed: float) -> Share:
    """Return the first region's explained over `observed` variance, with limits likewise."""
    explained = np.array([_by_voxel(term, term.explained_weights(), white)[0] for term in terms])
    of_voxel = np.full(explained.shape, observed / explained.shape[1])
    return Share.over_voxels(explained, of_voxel, white.n_effective)


def _by_voxel(term: Term, weights: Array, white: WhiteEffects) -> Array:
    return white.by_voxel(np.tensordot(weights, term.basis.residuals, 1))
