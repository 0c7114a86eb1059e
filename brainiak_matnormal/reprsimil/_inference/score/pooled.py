"""The permuted statistics of a searchlight, as one matrix product.

Each permutation's variance would cost more than all else. So overlapping regions share one: that of
their mean within-run products, each region's scaled by its trace. It still allows for conditions
that are measured with different precision, which is a property of the design and not of a region.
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
    """One hypothesis under every order of the labels.

    Attributes
    ----------
    deviations : ndarray of shape (n_orders,)
        The standard deviation of ``<H*, S>`` in a region whose within-run products have a trace of
        one.
    residuals : ndarray of shape (n_orders, n_pairs + n_conditions), or None if it is too large
        The upper triangle of each H*, with the entries off the diagonal doubled.
    """

    term: Term
    structure: Array
    orders: Array
    deviations: Array
    residuals: Array | None

    @classmethod
    def of(cls, term: Term, pooled: Products, orders: Array) -> Self:
        weights = Evidence.each([term], pooled)[0].equal_weights
        variances = permuted_scores(pooled, [term], [weights], orders)[1][0, :, 0, 0]
        structure = term.structure(np.nan_to_num(weights))
        deviations = np.sqrt(np.maximum(variances, 1e-300))
        rows, columns = np.triu_indices(len(structure))
        if len(orders) * len(rows) > _MOST_STORED:
            return cls(term, structure, orders, deviations, None)
        blocks = []
        for span in column_blocks(structure.size, len(orders), least=1):
            relabelled = structure[orders[span, :, None], orders[span, None, :]]
            blocks.append(term.residuals(relabelled)[:, rows, columns] * (2 - (rows == columns)))
        return cls(term, structure, orders, deviations, np.vstack(blocks))

    def statistics(self, products: Products) -> Array:
        """Return regions x orders."""
        if self.residuals is None:
            unexplained = self.term.unexplained(products.between)
            scores = relabelled_products(self.structure, unexplained, self.orders)
        else:
            scores = products.upper_between @ self.residuals.T
        return scores / self.deviations / _within_trace(products)[:, None]


def pooled_products(stacks: list[Products]) -> Products:
    """Return one region, whose within-run products are the mean of all, each of unit trace."""
    sums = [np.tensordot(1 / _within_trace(stack), stack.within, 1) for stack in stacks]
    within = np.sum(sums, axis=0) / sum(len(stack.within) for stack in stacks)
    first = stacks[0]
    return replace(
        first,
        within=within[None],
        ordered=first.ordered[:1],
        traces=first.traces[:1],
        n_effective=first.n_effective[:1],
    )


def _within_trace(products: Products) -> Array:
    return np.maximum(np.trace(products.traces, 0, 1, 2), 1e-300)
