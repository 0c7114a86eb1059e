"""Intervals and tests for connectivity, by leaving out one subject at a time.

They rest on the mean correlation between two subjects' whitened series. Unlike the fitted `C_`, it
is not clipped, and so is unbiased where there is no shared response.
"""

from collections.abc import Iterator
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
        two groups or two tasks, it is the second's less the first's. It is the mean correlation
        between two subjects' series after whitening in time, unless ``whiten=False`` was passed.
    lower, upper : ndarray of shape (n_regions, n_regions)
    pvalue, corrected_pvalue : ndarray of shape (n_regions, n_regions)
        Two-sided; and corrected for the number of pairs by Holm's method.
    classical : ndarray of shape (n_regions, n_regions)
        The same estimate without whitening: the mean Pearson correlation over pairs of subjects,
        as from ``brainiak.isc.isfc(pairwise=True)``. It is larger if the response is slower than
        the noise.
    """

    estimate: Array
    se: Array
    lower: Array
    upper: Array
    pvalue: Array
    corrected_pvalue: Array
    classical: Array | None = None


class PairCorrelations:
    """The correlation between two subjects' regions, on average over all pairs of subjects.

    Each subject is time x regions, with NaN or a constant for a region that it lacks.
    """

    def __init__(self, subjects: list[Array], time_cov: CovBase, runs: Runs) -> None:
        standardised = (_standardised(subject, time_cov, runs) for subject in subjects)
        self._series, self._weighted = zip(*standardised, strict=True)
        self.has_region = has = np.array([x.any(axis=0) for x in self._series], float)
        self._total = np.sum(self._weighted, axis=0)
        self._n_pairs = np.outer(*[has.sum(axis=0)] * 2) - has.T @ has
        self._sums = np.asarray(sum(self._with_others(i)[0] for i in range(len(has)))) / 2
        self.estimate = _ratio(self._sums, self._n_pairs)

    def changes(self) -> Iterator[Array]:
        """Yield how the estimate changes without each subject."""
        for products, counts in map(self._with_others, range(len(self._series))):
            yield _ratio(self._sums - products, self._n_pairs - counts) - self.estimate

    def _with_others(self, index: int) -> tuple[Array, Array]:
        products = self._series[index].T @ (self._total - self._weighted[index])
        subject_has_region = self.has_region[index]
        counts = np.outer(subject_has_region, self.has_region.sum(axis=0) - subject_has_region)
        return products + products.T, counts + counts.T


class Jackknife(NamedTuple):
    """An estimate with its variance, and that variance's degrees of freedom."""

    estimate: Array
    variance: Array
    dof: Array

    @classmethod
    def of(cls, first: PairCorrelations, second: PairCorrelations | None = None) -> Self:
        """With a `second` task of the same subjects, estimate its difference from the first."""
        estimate = first.estimate
        changes = first.changes()
        n_subjects = first.has_region.sum(axis=0)
        if second is not None:
            estimate = second.estimate - estimate
            changes = map(np.subtract, second.changes(), changes)
            n_subjects = np.minimum(n_subjects, second.has_region.sum(axis=0))
        squares = sum(change**2 for change in changes)
        # Most of a pair's error comes from the subjects who have its rarer region.
        count = np.minimum.outer(n_subjects, n_subjects)
        return cls(
            estimate, squares * _ratio(count - 1, count * (count > 2)), np.maximum(count - 1, 1)
        )

    def less(self, other: "Jackknife") -> "Jackknife":
        """Return the difference from an independent group, with Welch's degrees of freedom."""
        variance = self.variance + other.variance
        spread = self.variance**2 / self.dof + other.variance**2 / other.dof
        return Jackknife(self.estimate - other.estimate, variance, _ratio(variance**2, spread))

    def test(self, level: float, classical: Array) -> ISFCTest:
        se = np.sqrt(self.variance)
        pairs = np.triu_indices(len(self.estimate))
        reach = se * student.ppf((1 + level) / 2, self.dof)
        pvalue = 2 * student.sf(np.abs(self.estimate) / np.maximum(se, 1e-12), self.dof)
        corrected = np.empty(pvalue.shape)
        corrected[pairs] = corrected.T[pairs] = holm(pvalue[pairs])
        limits = self.estimate - reach, self.estimate + reach
        return ISFCTest(self.estimate + 0 * se, se, *limits, pvalue, corrected, classical + 0 * se)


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
