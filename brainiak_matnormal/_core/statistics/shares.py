"""A hypothesis's share of the patterns' variance, and the one rule for when it can be reported."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.stats import t as student

from ..typing import Array
from .descriptive import GroupMean


@dataclass(frozen=True)
class Share:
    """Explained over total variance, with 95% confidence limits, by region or hypothesis.

    The estimate is NaN unless the total is positive. The limits are infinite unless the total is
    significantly above zero, because a ratio whose denominator may be zero can take any value.
    """

    estimate: Array
    lower: Array
    upper: Array

    @classmethod
    def over_subjects(cls, explained: Array, total: Array) -> Self:
        """Return the ratio of the means over subjects (the first axis), with jackknife limits."""
        is_missing = np.isnan(explained + total)
        explained = np.where(is_missing, np.nan, explained)
        total = np.where(is_missing, np.nan, total)
        others_explained = np.nansum(explained, axis=0) - explained
        others_total = np.maximum(np.nansum(total, axis=0) - total, 1e-100)
        jackknife = GroupMean.of(others_explained / others_total)
        group_total = GroupMean.of(total)
        dof = jackknife.count - 1
        mean_total = np.where(dof > 0, group_total.mean, np.nan)
        mean_explained = GroupMean.of(explained).mean
        return cls._of(
            explained=mean_explained,
            total=mean_total,
            share_se=dof * jackknife.se,
            total_se=group_total.se,
            dof=dof,
        )

    @classmethod
    def over_voxels(cls, explained: Array, total: Array, n_effective: Array) -> Self:
        """Return the ratio of the means over voxels (the last axis), with delta-method limits."""
        mean_explained = explained.mean(axis=-1)
        mean_total = total.mean(axis=-1)
        divisor = np.where(mean_total == 0, 1, mean_total)
        residuals = explained - (mean_explained / divisor)[..., None] * total
        share_se = residuals.std(axis=-1) / np.sqrt(n_effective) / np.abs(divisor)
        total_se = total.std(axis=-1) / np.sqrt(n_effective)
        return cls._of(
            explained=mean_explained,
            total=mean_total,
            share_se=share_se,
            total_se=total_se,
            dof=n_effective - 1,
        )

    @property
    def reportable(self) -> Array:
        """The estimate where its limits are finite, and else NaN. Reports and maps show this."""
        return np.where(np.isfinite(self.upper), self.estimate, np.nan)

    @classmethod
    def _of(
        cls, explained: Array, total: Array, share_se: Array, total_se: Array, dof: Array
    ) -> Self:
        critical = student.ppf(0.975, np.maximum(dof, 1))
        estimate = explained / np.where(total > 0, total, np.nan)
        margin = np.where(total > critical * total_se, critical * share_se, np.inf)
        return cls(estimate=estimate, lower=estimate - margin, upper=estimate + margin)
