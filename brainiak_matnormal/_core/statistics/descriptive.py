"""Means and outliers over subjects. NaN stands for a missing value."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.stats import median_abs_deviation

from ..typing import Array


@dataclass(frozen=True)
class GroupMean:
    """The mean over subjects (the first axis), its standard error, and the number of subjects."""

    mean: Array
    se: Array
    count: Array

    @classmethod
    def of(cls, values: Array) -> Self:
        count = np.isfinite(values).sum(axis=0)
        mean = np.nansum(values, axis=0) / np.where(count > 0, count, np.nan)
        squares = np.nansum((values - mean) ** 2, axis=0)
        se = np.sqrt(squares / np.where(count > 1, count * (count - 1), np.nan))
        return cls(mean=mean, se=se, count=count)


def outliers(values: Array, least: float) -> Array:
    """Mark values further from the median than three robust standard deviations, and `least`."""
    if np.isfinite(values).sum() < 3:
        return np.zeros(len(values), dtype=bool)
    spread = median_abs_deviation(values, scale="normal", nan_policy="omit")
    return np.abs(values - np.nanmedian(values)) > max(3 * spread, least)
