"""From the statistics of permutations, sign flips or surrogate designs to p-values."""

import numpy as np

from ..typing import Array

#: Statistics that differ by less than this fraction of their size are tied.
_TIED = 1e-6


def permutation_pvalues(null: Array, observed: Array, rounding: float = _TIED) -> Array:
    """Return the fraction of `null` that is at least as high as `observed`. Ties count.

    Parameters
    ----------
    null : ndarray of shape (..., n_permutations)
        The statistics of all permutations, the identity included. A 1-D array, such as each
        permutation's maximum over a map, serves all of `observed`.
    observed : ndarray of shape (...)
        NaN gives NaN.
    rounding : float
        The statistics' absolute rounding error, within which they are tied too.
    """
    threshold = observed - np.maximum(_TIED * np.abs(observed), rounding)
    if null.ndim == 1:
        ascending = np.sort(null[~np.isnan(null)])
        n_as_high = len(ascending) - np.searchsorted(ascending, threshold)
    else:
        n_as_high = np.count_nonzero(null >= threshold[..., None], axis=-1)
    return np.where(np.isnan(observed), np.nan, n_as_high / null.shape[-1])


def rank_pvalues(statistics: Array) -> Array:
    """Return the p-value of the first entry along the last axis, which is the observed one."""
    return permutation_pvalues(statistics, statistics[..., 0])


def least_pvalues(statistics: Array) -> Array:
    """Return the smallest attainable p-value: the fraction of permutations tied with the first."""
    return rank_pvalues(statistics) + rank_pvalues(-statistics) - 1


def step_down(statistics: Array) -> Array:
    """Return p-values corrected by Westfall and Young's step-down maximum-statistic method.

    `statistics` is tests x permutations, with the observed statistics in the first column.
    """
    ascending = np.argsort(statistics[:, 0])
    highest = np.maximum.accumulate(statistics[ascending], axis=0)
    pvalues = np.maximum.accumulate(rank_pvalues(highest)[::-1])[::-1]
    return pvalues[np.argsort(ascending)]
