"""What one subject says of a question, in few enough numbers to keep for a large group."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._core.typing import Array
from .._first_level.products import Products, WhiteEffects
from .asked.question import Question
from .crossvalidation import CrossValidation
from .score.evidence import Evidence
from .score.permuted import item_scores
from .score.shares import interval_of_share
from .score.terms import Term, Terms


@dataclass(frozen=True)
class Regressed:
    """A subject's products, for tests and for sizes, with the terms of a question."""

    products: Products
    for_sizes: Products
    terms: Terms

    @classmethod
    def of(cls, subject: CrossValidation, question: Question) -> Self:
        both = subject._products, subject._for_sizes
        products, sizes = (x.without_amplitude() if question.has_amplitude else x for x in both)
        return cls(products, sizes, question.terms(products.information))


@dataclass(frozen=True)
class SubjectScores:
    """Lists with an entry for each hypothesis.

    Attributes
    ----------
    flat : ndarray of bool
        As in `Question`.
    alone, unique, for_sizes : list of Evidence
    variances : ndarray of shape (2, n_hypotheses, 2)
        Alone and beside the others: the variance that each explains, and the total.
    items : ndarray of shape (n_conditions, n_hypotheses)
    """

    flat: Array
    alone: list[Evidence]
    unique: list[Evidence]
    for_sizes: list[Evidence]
    variances: Array
    items: Array
    n_effective: float

    @classmethod
    def of(cls, subject: Regressed, flat: Array) -> Self:
        terms, products = subject.terms, subject.products
        alone, unique = (Evidence.each(own, products) for own in (terms.alone, terms.unique))
        pairs = zip(terms.alone, alone, strict=True)
        return cls(
            flat,
            alone,
            unique,
            Evidence.each(terms.alone, subject.for_sizes),
            np.array([variances(own, subject.for_sizes)[0] for own in (terms.alone, terms.unique)]),
            np.column_stack([item_scores(products, x, own.equal_weights) for x, own in pairs]),
            float(products.n_effective[0]),
        )


def variances(terms: list[Term], products: Products) -> Array:
    """Return regions x terms x 2: the variance that each term explains, and the total."""
    each = [term.basis.scores(products.between) @ term.share_weights().T for term in terms]
    return np.stack(each, axis=1)


def own_interval(term: Term, white: WhiteEffects) -> tuple[float, float, float]:
    """Return one subject's share and its limits, from the spread of the voxels' parts in it."""
    structures = np.tensordot(term.share_weights(), term.basis.residuals, 1)
    explained, total = (len(x) * x for x in map(white.by_voxel, structures))
    count, mean = float(white.n_effective[0]), float(total.mean())
    rest = explained - explained.mean() / (mean or 1) * total
    errors = rest.std() / np.sqrt(count) / (abs(mean) or 1), total.std() / np.sqrt(count)
    return interval_of_share(explained.mean(), mean, errors, max(count - 1, 1))
