"""Find the categories in a model RDM, and project a hypothesis onto a control's categories."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array, diags_array, hstack
from scipy.sparse.csgraph import connected_components

from ...._core.linalg import squared_distances
from ...._core.typing import Array
from .regression import MomentRegression, conjugate_gradients

#: Distances that differ by less than this fraction of their range count as equal.
_SAME = 1e-6


class Categories(NamedTuple):
    """The categories of a structure: sets of conditions that are joined by its smallest distance.

    Attributes
    ----------
    labels : ndarray of shape (n_conditions,)
        The index of each condition's category.
    is_graded : bool
        False if the structure is purely categorical, with one distance within all categories and
        one distance between them.
    """

    labels: Array
    is_graded: bool

    @classmethod
    def of(cls, structure: Array, is_tested: Array) -> Self:
        """Find the categories, looking only at the pairs of conditions where `is_tested`."""
        distances = squared_distances(structure)
        tested_distances = distances[is_tested] if is_tested.any() else np.zeros(1)
        smallest = tested_distances.min()
        largest = tested_distances.max()
        tolerance = _SAME * (largest - smallest) + 1e-12 * abs(largest)
        is_closest = csr_array(is_tested & (distances <= smallest + tolerance))
        labels = connected_components(is_closest, directed=False)[1]
        categorical_rdm = np.where(labels[:, None] == labels, smallest, largest)
        differs = is_tested & (np.abs(distances - categorical_rdm) > tolerance)
        return cls(labels=labels, is_graded=bool(differs.any()))

    @property
    def n_categories(self) -> int:
        return int(self.labels.max()) + 1


def fit_categories(
    expected: Array,
    controls: list[Categories],
    regression: MomentRegression,
    without_null: Callable[[Array], Array],
) -> Array:
    """Project a hypothesis's H* onto the controls' categories. `expected` is its E(H*).

    If each category may have any pattern, the second moment is ``Z B Z'``, where Z holds the
    indicators of all `controls`' categories and B is any symmetric matrix. This fits B by least
    squares. `without_null` regresses the null model out of a stack of structures.
    """
    n_conditions = len(expected)
    rows = np.arange(n_conditions)
    indicators = hstack(
        [csr_array((np.ones(n_conditions), (rows, control.labels))) for control in controls]
    )
    precisions = np.diag(indicators.T @ regression.information.total() @ indicators)
    is_estimable = precisions > 1e-9 * precisions.max()
    indicators @= diags_array(np.where(is_estimable, precisions, np.inf) ** -0.5)

    def to_conditions(category_moment: Array) -> Array:
        """Return ``Z B Z'`` with the null model regressed out."""
        moment = indicators @ (indicators @ category_moment).T
        return without_null(moment[None])[0]

    def to_categories(matrix: Array) -> Array:
        """Return ``Z' M Z``."""
        return indicators.T @ (indicators.T @ matrix).T

    def normal_operator(category_moment: Array) -> Array:
        return to_categories(regression.expected(to_conditions(category_moment)))

    # `without_null` may itself use conjugate gradients, so this solve needs a looser tolerance.
    scale = 100 * np.linalg.norm(to_categories(np.abs(expected)), axis=(0, 1))
    category_moment = conjugate_gradients(
        normal_operator,
        targets=to_categories(expected),
        precondition=lambda residual: residual,
        scale=scale,
    )
    return to_conditions(category_moment)
