"""The group's similarity matrix, with its errors and intervals."""

from dataclasses import dataclass

import numpy as np

from ..._core.statistics.descriptive import GroupMean
from ..._core.typing import Array
from ...reprsimil import CrossValidation, group_interval
from .cohort import GroupMembers


@dataclass(frozen=True)
class GroupSimilarity:
    """Matrices over the group's conditions. The limits are NaN where there are none.

    Attributes
    ----------
    fitted : GroupMean
        Of the subjects' fitted correlations.
    standardised : ndarray or None
        The mean of their centred, cross-validated products, over its typical standard error.
    """

    fitted: GroupMean
    lower: Array
    upper: Array
    standardised: Array | None = None

    @property
    def has_intervals(self) -> bool:
        return bool(np.isfinite(self.lower[np.triu_indices(len(self.lower), 1)]).any())


def group_similarity(
    cohort: GroupMembers, summaries: list[CrossValidation] | None
) -> GroupSimilarity:
    """Average the members' correlation matrices, and add intervals from their `summaries`.

    `summaries` is None if an earlier release did not save them for some member.
    """
    matrices = [member.statistic("similarity") for member in cohort.members]
    fitted = GroupMean.of(cohort.in_group_order(matrices))
    if summaries is None:
        lacking = np.full_like(fitted.mean, np.nan)
        return GroupSimilarity(fitted, lacking, lacking)
    lower, upper = group_interval(summaries, conditions=cohort.conditions)
    standardised = None
    if len(cohort.conditions) > 1:
        centred = GroupMean.of(cohort.in_group_order([summary.centred for summary in summaries]))
        standardised = centred.mean / max(np.nanmedian(centred.se), 1e-100)
    # Noise biases the mean of fitted correlations, so the interval is widened to include it.
    lower = np.minimum(lower, fitted.mean)
    upper = np.maximum(upper, fitted.mean)
    return GroupSimilarity(fitted, lower, upper, standardised)
