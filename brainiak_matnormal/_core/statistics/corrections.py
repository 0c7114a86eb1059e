"""The significance level, and corrections for multiple comparisons."""

import numpy as np
from scipy.stats import false_discovery_control

from ..typing import Array

#: A p-value at or below this counts as significant, in figures and in reports.
LEVEL = 0.05


def holm(pvalues: Array) -> Array:
    """Return Holm-corrected p-values, which control the family-wise error rate."""
    order = np.argsort(pvalues)
    n_left = np.isfinite(pvalues).sum() - np.arange(len(order))
    corrected = np.minimum(np.maximum.accumulate(pvalues[order] * n_left), 1)
    return corrected[np.argsort(order)]


def false_discovery_rate(pvalues: Array) -> Array:
    """Return Benjamini-Hochberg adjusted p-values. NaN does not count as a test, and stays NaN."""
    adjusted = pvalues.copy()
    is_tested = np.isfinite(pvalues)
    adjusted[is_tested] = false_discovery_control(pvalues[is_tested])
    return adjusted
