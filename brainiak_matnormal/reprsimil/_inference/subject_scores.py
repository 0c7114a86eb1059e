"""What one subject says of a question, in few enough numbers to keep for a large group."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._core.statistics.shares import Share
from ..._core.typing import Array
from .._first_level.products import Products, WhiteEffects
from .asked.question import Question
from .crossvalidation import CrossValidation
from .score.evidence import Evidence
from .score.permuted import item_scores
from .score.terms import Term, Terms


@dataclass(frozen=True)
class Regressed:
    """A question's terms, with the products for their tests, their unique tests and their sizes."""

    products: Products
    for_unique: list[Products]
    for_sizes: Products
    terms: Terms

    @classmethod
    def of(cls, subject: CrossValidation, question: Question) -> Self:
        both = subject._products, subject._for_sizes
        products, sizes = (x.without_amplitude() if question.has_amplitude else x for x in both)
        terms = question.terms(products.information)
        if not subject._has_whole_sizes:
            return cls(products, [products] * len(terms.unique), sizes, terms)
        return cls.choose(terms, products, sizes)

    @classmethod
    def choose(cls, terms: Terms, products: Products, sizes: Products) -> Self:
        """Test by the products for sizes where `Term.needs_geometry`."""
        alone = sizes if any(term.needs_geometry for term in terms.alone) else products
        unique = [sizes if term.needs_geometry else products for term in terms.unique]
        return cls(alone, unique, sizes, terms)

    def unique_evidence(self) -> list[Evidence]:
        """The terms share a basis, so it is scored once for each whitening that is in use."""
        in_use = {id(products): products for products in self.for_unique}
        under = {key: Evidence.each(self.terms.unique, own) for key, own in in_use.items()}
        return [under[id(products)][place] for place, products in enumerate(self.for_unique)]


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
        alone = Evidence.each(terms.alone, products)
        pairs = zip(terms.alone, alone, strict=True)
        return cls(
            flat,
            alone,
            subject.unique_evidence(),
            Evidence.each(terms.alone, subject.for_sizes),
            np.array([variances(own, subject.for_sizes)[0] for own in (terms.alone, terms.unique)]),
            np.column_stack([item_scores(products, x, own.equal_weights) for x, own in pairs]),
            float(products.n_effective[0]),
        )


def variances(terms: list[Term], products: Products) -> Array:
    """Return regions x terms x 2: the variance that each term explains, and the total."""
    each = [term.basis.scores(products.between) @ term.share_weights().T for term in terms]
    return np.stack(each, axis=1)


def own_shares(terms: list[Term], white: WhiteEffects) -> Share:
    """Return one subject's shares, regions x terms, with limits from the spread over voxels."""
    parts = []
    for term in terms:
        structures = np.tensordot(term.share_weights(), term.basis.residuals, 1)
        parts.append([white.by_voxel(structure) for structure in structures])
    explained, total = np.transpose(parts, (1, 2, 0, 3))
    return Share.over_voxels(explained, total, white.n_effective[:, None])
