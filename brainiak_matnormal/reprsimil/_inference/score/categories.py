"""The categories in a structure, and what their patterns can explain of a hypothesis."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array, diags_array, hstack
from scipy.sparse.csgraph import connected_components

from ...._core.linalg import squared_distances
from ...._core.typing import Array
from .regression import MomentRegression, conjugate_gradients

#: Distances that differ by less than this share of their range are the same.
_SAME = 1e-6


class Categories(NamedTuple):
    """The sets of conditions that a structure does not tell apart.

    Attributes
    ----------
    labels : ndarray of shape (n_conditions,)
    is_graded : bool
        Whether the structure says more than one distance within the sets, and one between them.
    """

    labels: Array
    is_graded: bool

    @classmethod
    def of(cls, structure: Array, tested: Array) -> Self:
        """Join the closest of the `tested` pairs."""
        distances = squared_distances(structure)
        values = distances[tested] if tested.any() else np.zeros(1)
        least = values.min()
        most = values.max()
        tolerance = _SAME * (most - least) + 1e-12 * abs(most)
        is_closest = csr_array(tested & (distances <= least + tolerance))
        labels = connected_components(is_closest, directed=False)[1]
        plain = np.where(labels[:, None] == labels, least, most)
        return cls(labels, bool(np.any(tested & (np.abs(distances - plain) > tolerance))))

    @property
    def n_categories(self) -> int:
        return int(self.labels.max()) + 1


def fit_categories(
    expected: Array,
    controls: list[Categories],
    regression: MomentRegression,
    without_null: Callable[[Array], Array],
) -> Array:
    """Return the part of an H* that any patterns of categories can explain, given its E(H*).

    Their second moment is ``Z B Z'``, for the indicators Z of all `controls` and any symmetric B.
    `without_null` turns a stack of structures into residuals.
    """
    rows = np.arange(len(expected))
    indicators = hstack([csr_array((np.ones(len(rows)), (rows, x.labels))) for x in controls])
    sizes = np.diag(indicators.T @ regression.information.total() @ indicators)
    indicators @= diags_array(np.where(sizes > 1e-9 * sizes.max(), sizes, np.inf) ** -0.5)

    def fitted(moment: Array) -> Array:
        return without_null((indicators @ (indicators @ moment).T)[None])[0]

    def summed(matrix: Array) -> Array:
        return indicators.T @ (indicators.T @ matrix).T

    def product(moment: Array) -> Array:
        return summed(regression.expected(fitted(moment)))

    # The residuals may come from conjugate gradients too, so this solution is a coarser one.
    scale = 100 * np.linalg.norm(summed(np.abs(expected)), axis=(0, 1))
    return fitted(conjugate_gradients(product, summed(expected), lambda rest: rest, scale))
