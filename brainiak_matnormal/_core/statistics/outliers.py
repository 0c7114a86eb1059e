"""Find beta images that are empty or implausibly large, and so estimate no response."""

import math
from collections.abc import Sequence

import numpy as np

from ..typing import Array

#: A pattern this many times as large as its peers has 25 times their variance.
MOST_SIZE = 5

#: The sizes are measured on about this many voxels.
_SAMPLED_VOXELS = 2000


def is_empty(patterns: Array) -> Array:
    """Mark the rows that are zero or NaN throughout, like the betas of an empty regressor."""
    return np.array([not np.nan_to_num(pattern).any() for pattern in patterns], bool)


def is_oversized(patterns: Array, condition: Array, run: Array) -> Array:
    """Mark the rows that are far larger than the others, like the betas of collinear regressors.

    A row's size is its median absolute difference from the median pattern. A row must be oversized
    relative to all rows, to its run and to its condition, so that a strong condition or a noisy run
    is not marked.
    """
    is_usable = np.isfinite(patterns).all(axis=0) & (patterns != patterns[:1]).any(axis=0)
    voxels = np.flatnonzero(is_usable)
    if not len(voxels):
        return np.zeros(len(patterns), bool)
    step = math.ceil(len(voxels) / _SAMPLED_VOXELS)
    sample = patterns[:, voxels[::step]]
    sizes = np.median(np.abs(sample - np.median(sample, axis=0)), axis=1)
    is_large = sizes > MOST_SIZE * (np.median(sizes) or np.inf)
    for row in np.flatnonzero(is_large):
        is_other = np.arange(len(sizes)) != row
        for labels in (condition, run):
            peers = sizes[is_other & (labels == labels[row])]
            if len(peers) and sizes[row] <= MOST_SIZE * np.quantile(peers, 0.5, method="lower"):
                is_large[row] = False
    return is_large


def unusable_patterns(patterns: Array, condition: Array, run: Array) -> dict[str, Array]:
    """Return the indices of the rows to leave out, keyed by the reason as a warning words it."""
    empty = is_empty(patterns)
    rows = np.flatnonzero(~empty)
    if not len(rows):
        return {}
    filled = patterns[rows] if empty.any() else patterns
    oversized_rows = rows[is_oversized(filled, condition[rows], run[rows])]
    empty_cause = "are zero or NaN in every voxel, as from a regressor without trials"
    size_cause = f"are over {MOST_SIZE} times as large as the others, as from collinear regressors"
    rows_by_cause = {empty_cause: np.flatnonzero(empty), size_cause: oversized_rows}
    return {cause: indices for cause, indices in rows_by_cause.items() if len(indices)}


def listing(names: Sequence[str], most: int = 20) -> str:
    """Join the first `most` names for a message, and say how many more there are."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return "; ".join(names[:most]) + more
