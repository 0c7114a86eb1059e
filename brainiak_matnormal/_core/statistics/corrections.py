"""The level of tests, and corrections for their number."""

import numpy as np
from scipy.stats import false_discovery_control

from ..typing import Array

#: A p-value at or below this passes, in figures and in reports.
LEVEL = 0.05


def holm(pvalues: Array) -> Array:
    """Correct for the number of tests, so that the chance of any false positive is controlled."""
    order = np.argsort(pvalues)
    n_left = np.isfinite(pvalues).sum() - np.arange(len(order))
    return np.minimum(np.maximum.accumulate(pvalues[order] * n_left), 1)[np.argsort(order)]


def false_discovery_rate(pvalues: Array) -> Array:
    """Adjust by Benjamini and Hochberg's method. NaN is no test, and stays NaN."""
    adjusted = pvalues.copy()
    is_tested = np.isfinite(pvalues)
    adjusted[is_tested] = false_discovery_control(pvalues[is_tested])
    return adjusted
