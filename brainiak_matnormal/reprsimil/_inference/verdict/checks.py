"""The results of the robustness checks, and the choice of the best hypothesis."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import rankdata

from ...._core.statistics.descriptive import GroupMean
from ...._core.typing import Array


@dataclass(frozen=True)
class Checks:
    """The tests of each hypothesis under other assumptions, for `Comparison.robustness`.

    Attributes
    ----------
    pvalues : dict of check to ndarray of shape (n_hypotheses,)
    reasons : dict of check to list of str
        For each hypothesis, why its p-value is NaN. The string is empty if it is not NaN.
    other_best : int or None
        The index of the hypothesis with the most evidence in the other metric.
    other_unique_pvalues : ndarray of shape (n_hypotheses,)
        The p-values of the unique effects in the other metric.
    """

    pvalues: dict[str, Array]
    reasons: dict[str, list[str]]
    other_best: int | None
    other_unique_pvalues: Array


def index_of_best(log_bf: Array) -> int | None:
    """Return the index of the hypothesis with the best mean rank over subjects.

    `log_bf` is hypotheses x subjects. Ties go to the higher median. The result is None if all
    values are NaN.
    """
    tested = np.flatnonzero(np.isfinite(log_bf).any(axis=1))
    if not tested.size:
        return None
    ranks = rankdata(-log_bf[tested], axis=0, nan_policy="omit")
    mean_ranks = GroupMean.of(ranks.T).mean
    medians = np.nanmedian(log_bf[tested], axis=1)
    best_first = np.lexsort([-medians, mean_ranks])
    return int(tested[best_first[0]])
