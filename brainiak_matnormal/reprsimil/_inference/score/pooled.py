"""The permuted statistics of a searchlight, computed as one matrix product.

Computing each permutation's variance in each region would cost more than everything else. So
overlapping regions use a common variance, from the mean of their within-run products after each
region's are scaled to unit trace. This still allows for conditions that are measured with different
precision, because that is a property of the design and not of a region.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...._core.linalg import column_blocks
from ...._core.typing import Array
from ..._first_level.products import Products
from .evidence import Evidence
from .permuted import permuted_scores, relabelled_products
from .terms import Term

#: The permuted residuals of one hypothesis are stored if they have at most this many values.
_MOST_STORED = 2**24


@dataclass(frozen=True)
class PooledPermutations:
    """One hypothesis under every permutation of the labels, with pooled standard deviations.

    Attributes
    ----------
    deviations : ndarray of shape (n_permutations,)
        The standard deviation of ``<H*, S>`` in a region whose within-run products have a trace of
        one.
    residuals : ndarray of shape (n_permutations, n_pairs + n_conditions), or None if too large
        The upper triangle of each permutation's H*, with the entries off the diagonal doubled.
    """

    term: Term
    structure: Array
    permutations: Array
    deviations: Array
    residuals: Array | None

    @classmethod
    def of(cls, term: Term, pooled: Products, permutations: Array) -> Self:
        [evidence] = Evidence.of_terms([term], pooled)
        weights = evidence.equal_weights
        _, covariances = permuted_scores(pooled, [term], [weights], permutations)
        variances = covariances[0, :, 0, 0]
        structure = term.structure(np.nan_to_num(weights))
        return cls(
            term=term,
            structure=structure,
            permutations=permutations,
            deviations=np.sqrt(np.maximum(variances, 1e-300)),
            residuals=_permuted_residuals(term, structure, permutations),
        )

    def statistics(self, products: Products) -> Array:
        """Return the studentised statistics, as regions x permutations."""
        if self.residuals is None:
            unexplained = self.term.unexplained(products.between)
            scores = relabelled_products(self.structure, unexplained, self.permutations)
        else:
            scores = products.upper_between @ self.residuals.T
        return scores / self.deviations / _within_trace(products)[:, None]


def pooled_products(stacks: list[Products]) -> Products:
    """Average the within-run products of all regions, after scaling each region's to unit trace.

    The result has a single region, whose other fields are those of the first.
    """
    sums = [np.tensordot(1 / _within_trace(stack), stack.within, 1) for stack in stacks]
    n_regions = sum(len(stack.within) for stack in stacks)
    within = np.sum(sums, axis=0) / n_regions
    first = stacks[0]
    return replace(
        first,
        within=within[None],
        ordered=first.ordered[:1],
        traces=first.traces[:1],
        n_effective=first.n_effective[:1],
    )


def _permuted_residuals(term: Term, structure: Array, permutations: Array) -> Array | None:
    """Return `PooledPermutations.residuals`."""
    rows, columns = np.triu_indices(len(structure))
    if len(permutations) * len(rows) > _MOST_STORED:
        return None
    multiplicity = np.where(rows == columns, 1, 2)
    triangles = []
    for block in column_blocks(structure.size, len(permutations), least=1):
        permuted = structure[permutations[block, :, None], permutations[block, None, :]]
        triangles.append(term.residuals(permuted)[:, rows, columns] * multiplicity)
    return np.vstack(triangles)


def _within_trace(products: Products) -> Array:
    """Return each region's trace of the within-run products, summed over runs."""
    return np.maximum(np.trace(products.traces, axis1=1, axis2=2), 1e-300)
