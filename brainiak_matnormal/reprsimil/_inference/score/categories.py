"""Categories in a structure, and hypotheses that are nested in them, as items are."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from ...._core.linalg import squared_distances
from ...._core.typing import Array
from .regression import MomentRegression, conjugate_gradients

#: Values that differ by less than this share of their range are the same.
_SAME = 1e-6


def category_labels(structure: Array, tested: Array) -> Array | None:
    """Return each condition's category; or None, unless the `tested` pairs are of categories.

    Categories have one distance within them, and a greater one between them.
    """
    distances = squared_distances(structure)
    values = distances[tested] if tested.any() else np.zeros(1)
    least, most = values.min(), values.max()
    tolerance = _SAME * (most - least) + 1e-12 * abs(most)
    is_near = tested & (distances < most - tolerance)
    if distances[is_near].max(initial=least) > least + tolerance:
        return None
    labels = connected_components(csr_array(is_near), directed=False)[1]
    return labels if np.array_equal(is_near, tested & (labels[:, None] == labels)) else None


def is_nested(structure: Array, labels: Array, tested: Array) -> bool:
    """Whether a structure has one product, or one distance, for all pairs between categories."""
    between = tested & (labels[:, None] != labels)
    return any(
        between.any() and np.ptp(values[between]) <= _SAME * np.ptp(values[tested])
        for values in (structure, squared_distances(structure))
    )


def fit_categories(
    residual: Array,
    labels: list[Array],
    regression: MomentRegression,
    without_null: Callable[[Array], Array],
) -> Array:
    """Return the part of a hypothesis's `residual` that any patterns of categories can explain.

    Their second moment is ``Z B Z'``, for the indicators Z of all `labels` and any symmetric B.
    `without_null` turns a stack of structures into residuals.
    """
    indicators = np.hstack([np.eye(own.max() + 1)[own] for own in labels])
    sizes = np.sum(indicators * regression.information.times(indicators), axis=0)
    indicators /= np.sqrt(np.where(sizes > 1e-9 * sizes.max(), sizes, np.inf))

    def fitted(moment: Array) -> Array:
        return without_null((indicators @ moment @ indicators.T)[None])[0]

    def product(moment: Array) -> Array:
        return indicators.T @ regression.expected(fitted(moment)) @ indicators

    expected = regression.expected(residual)
    # The residuals may come from conjugate gradients too, so this solution is a coarser one.
    scale = 100 * np.linalg.norm(indicators.T @ np.abs(expected) @ indicators, axis=(0, 1))
    target = indicators.T @ expected @ indicators
    return fitted(conjugate_gradients(product, target, lambda rest: rest, scale))
