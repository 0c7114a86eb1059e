"""Intervals and tests for connectivity, by leaving out one subject at a time.

They rest on the mean correlation between two subjects' whitened series. Unlike the fitted `C_`, it
is not clipped, and so is unbiased where there is no shared response.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.stats import t as student

from .._core.linalg import column_power
from .._core.statistics.corrections import holm
from .._core.typing import Array
from ..matnormal._algebra.runs import Runs
from ..matnormal._algebra.solves import gls_weights
from ..matnormal.covs import CovBase


@dataclass(frozen=True)
class ISFCTest:
    """Symmetric matrices of regions; NaN for a region that fewer than three subjects have.

    Attributes
    ----------
    estimate, se : ndarray of shape (n_regions, n_regions)
        On the scale of `isfc_`, but not clipped: its diagonal is the intersubject correlation. Of
        two groups, it is the second's less the first's.
    lower, upper : ndarray of shape (n_regions, n_regions)
    pvalue, corrected_pvalue : ndarray of shape (n_regions, n_regions)
        Two-sided; and corrected for the number of pairs by Holm's method.
    """

    estimate: Array
    se: Array
    lower: Array
    upper: Array
    pvalue: Array
    corrected_pvalue: Array


class Jackknife(NamedTuple):
    """An estimate with its variance, and that variance's degrees of freedom."""

    estimate: Array
    variance: Array
    dof: Array

    @classmethod
    def of(cls, subjects: list[Array], time_cov: CovBase, runs: Runs) -> Self:
        """Each subject is time x regions, with NaN or a constant for a region that it lacks."""
        series, weighted = zip(*(_standardised(x, time_cov, runs) for x in subjects), strict=True)
        has, total = np.array([x.any(axis=0) for x in series], float), np.sum(weighted, axis=0)
        n_pairs = np.outer(*[has.sum(axis=0)] * 2) - has.T @ has

        def with_others(index: int) -> tuple[Array, Array]:
            products = series[index].T @ (total - weighted[index])
            counts = np.outer(has[index], has.sum(axis=0) - has[index])
            return products + products.T, counts + counts.T

        sums = np.asarray(sum(with_others(index)[0] for index in range(len(has)))) / 2
        estimate, squares = _ratio(sums, n_pairs), np.zeros(sums.shape)
        for products, counts in map(with_others, range(len(has))):
            squares += (_ratio(sums - products, n_pairs - counts) - estimate) ** 2
        # Most of a pair's error comes from the subjects who have its rarer region.
        count = np.minimum.outer(*[has.sum(axis=0)] * 2)
        return cls(
            estimate, squares * _ratio(count - 1, count * (count > 2)), np.maximum(count - 1, 1)
        )

    def less(self, other: "Jackknife") -> "Jackknife":
        """Return the difference from an independent group, with Welch's degrees of freedom."""
        variance = self.variance + other.variance
        spread = self.variance**2 / self.dof + other.variance**2 / other.dof
        return Jackknife(self.estimate - other.estimate, variance, _ratio(variance**2, spread))

    def test(self, level: float) -> ISFCTest:
        se, pairs = np.sqrt(self.variance), np.triu_indices(len(self.estimate))
        reach = se * student.ppf((1 + level) / 2, self.dof)
        pvalue = 2 * student.sf(np.abs(self.estimate) / np.maximum(se, 1e-12), self.dof)
        corrected = np.empty(pvalue.shape)
        corrected[pairs] = corrected.T[pairs] = holm(pvalue[pairs])
        limits = self.estimate - reach, self.estimate + reach
        return ISFCTest(self.estimate + 0 * se, se, *limits, pvalue, corrected)


def _standardised(subject: Array, time_cov: CovBase, runs: Runs) -> tuple[Array, Array]:
    """Return X without the runs' means, and ``inv(time_cov) X``, such that their product is one."""
    centred = runs.center_exactly(subject)
    centred = np.where(column_power(centred) > 0, centred, 0)
    centred -= runs.baselines() @ np.asarray(gls_weights(runs.baselines(), centred, time_cov))
    weighted = np.asarray(time_cov.solve(centred))
    lengths = np.sqrt(np.einsum("tr,tr->r", centred, weighted))
    scale = np.where(lengths > 0, lengths, np.inf)
    return centred / scale, weighted / scale


def _ratio(above: Array, below: Array) -> Array:
    return above / np.where(below > 0, below, np.nan)
