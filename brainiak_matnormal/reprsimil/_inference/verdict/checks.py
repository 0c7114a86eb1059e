"""What `Comparison.robustness` holds, and how a best hypothesis is chosen."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import rankdata

from ...._core.statistics.descriptive import GroupMean
from ...._core.typing import Array


@dataclass(frozen=True)
class Checks:
    """Each hypothesis's tests under other assumptions.

    Attributes
    ----------
    pvalues : dict of check to ndarray of shape (n_hypotheses,)
    reasons : dict of check to list of str
        Why each p-value that is NaN could not be computed; otherwise empty.
    other_best : int or None
        The place of the hypothesis with the most evidence in the other metric.
    other_unique_pvalues : ndarray of shape (n_hypotheses,)
    """

    pvalues: dict[str, Array]
    reasons: dict[str, list[str]]
    other_best: int | None
    other_unique_pvalues: Array


def best_place(log_bf: Array) -> int | None:
    """Return the row of hypotheses x subjects with the best mean rank; None if all are NaN."""
    if not (places := np.flatnonzero(np.isfinite(log_bf).any(axis=1))).size:
        return None
    ranks = GroupMean.of(rankdata(-log_bf[places], axis=0, nan_policy="omit").T).mean
    return int(places[np.lexsort([-np.nanmedian(log_bf[places], axis=1), ranks])[0]])
