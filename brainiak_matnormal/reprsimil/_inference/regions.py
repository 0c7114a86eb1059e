"""The results of tests in many regions, and their correction for multiple comparisons."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._core.statistics.permutations import (
    least_pvalues,
    permutation_pvalues,
    rank_pvalues,
    step_down,
)
from ..._core.tasks import Result
from ..._core.typing import Array
from ..._core.warn import warn
from .._first_level.components import Components
from .._first_level.effects import RunEffects
from .._first_level.noise import WhiteData
from .._first_level.scoring import response_statistic, stack_explained
from .comparison import lone_run_note, untestable_note
from .null_test import SURROGATE_ROUNDING
from .region_tests import HypothesisTests
from .score.relabelling import distinct, relabelled_codes

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True)
class RegionTestResult:
    """The test of no response (U = 0) in each region; NaN for a region that cannot be fitted.

    Attributes
    ----------
    statistic : ndarray of shape (n_regions,)
        The whitened variance that the design explains, in units of its standard deviation over the
        real and surrogate designs.
    pvalue : ndarray of shape (n_regions,)
        The uncorrected p-value: the fraction of all designs, the real one included, whose statistic
        in this region is at least as high.
    corrected_pvalue : ndarray of shape (n_regions,)
        The p-value corrected for the family-wise error over regions: the fraction of all designs
        whose maximum statistic over regions is at least as high.
    null_distribution : ndarray of shape (n_surrogates,)
        Each surrogate design's maximum statistic over regions.
    """

    statistic: Array
    pvalue: Array
    corrected_pvalue: Array
    null_distribution: Array


@dataclass(frozen=True)
class RegionComparison:
    """Each hypothesis's evidence in each region; NaN for a region that cannot be fitted.

    Attributes
    ----------
    log_bf : dict of name to ndarray of shape (n_regions,)
        As in `Comparison`.
    score : dict of name to ndarray of shape (n_regions,)
        The standard score, whose mean is zero if the patterns have no structure. For a group
        analysis, pass the subjects' scores to `group_map`.
    pvalue, corrected_pvalue : dict of name to ndarray of shape (n_regions,)
        The permutation test of `Comparison`, uncorrected and corrected for the number of regions.
        Neither is corrected for the number of hypotheses.
    least_pvalue : dict of name to float
    notes : list of str
        As in `Comparison`.
    unique_score : dict of name to ndarray of shape (n_regions,)
        The standard score with all other hypotheses as controls.
    explained, total : dict of name to ndarray of shape (n_regions,)
        The variance of the patterns that the hypothesis explains, and the total variance of its
        model. A group's share is the ratio of their means over subjects. To test it, pass the
        subjects' values to `group_share`.
    share : dict of name to ndarray of shape (n_regions,)
        This subject's ratio of `explained` to `total`; NaN unless the total variance is
        significantly above zero.
    unique_explained, unique_total : dict of name to ndarray of shape (n_regions,)
        The same variances, with all other hypotheses as controls.
    metric : str
        The metric of the tests. Shares are always Euclidean.
    is_pooled : bool
        Whether the regions overlap. If so, the variance of the statistic under each permutation
        was estimated once, pooled over regions.
    contrasts : dict of name to DataFrame
        The result of `RegionRSA.contrast`, if `compare` was given contrasts.
    """

    log_bf: dict[Any, Array]
    score: dict[Any, Array] = field(default_factory=dict)
    pvalue: dict[Any, Array] = field(default_factory=dict)
    corrected_pvalue: dict[Any, Array] = field(default_factory=dict)
    least_pvalue: dict[Any, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    unique_score: dict[Any, Array] = field(default_factory=dict)
    explained: dict[Any, Array] = field(default_factory=dict)
    total: dict[Any, Array] = field(default_factory=dict)
    share: dict[Any, Array] = field(default_factory=dict)
    unique_explained: dict[Any, Array] = field(default_factory=dict)
    unique_total: dict[Any, Array] = field(default_factory=dict)
    metric: str = "mahalanobis"
    is_pooled: bool = False
    contrasts: dict[Any, "DataFrame"] = field(default_factory=dict)

    @property
    def best(self) -> Array:
        """The name of the hypothesis with the most evidence in each region; None if all are NaN."""
        log_bf = np.array(list(self.log_bf.values()))
        names_then_none = np.fromiter([*self.log_bf, None], dtype=object)
        best_index = np.nan_to_num(log_bf, nan=-np.inf).argmax(axis=0)
        is_untested = np.isnan(log_bf).all(axis=0)
        return names_then_none[np.where(is_untested, -1, best_index)]

    @property
    def table(self) -> "DataFrame":
        """`log_bf` with a row for each region and a column for each hypothesis."""
        import pandas as pd

        return pd.DataFrame(self.log_bf).rename_axis("region")


def score_designs(white: WhiteData, voxels: Array, n_nureg: int | None, bases: Array) -> Result:
    """Return each region's statistic per design. `bases` is designs x conditions x time."""
    dof = white.regressors.dof * white.whitener.bandwidth
    components = Components.of_rows(white.series, voxels, dof, n_nureg)
    explained = stack_explained(components, white.series, voxels, bases)
    return {"statistics": response_statistic(explained).astype(np.float32)}


def rank_designs(statistics: Array) -> RegionTestResult:
    """Compute p-values from `statistics`, which is regions x designs, the real design first."""
    observed = statistics[:, 0]
    maxima = np.nanmax(statistics, axis=0)
    return RegionTestResult(
        statistic=observed,
        pvalue=permutation_pvalues(statistics, observed, SURROGATE_ROUNDING),
        corrected_pvalue=permutation_pvalues(maxima, observed, SURROGATE_ROUNDING),
        null_distribution=maxima[1:],
    )


def rank_hypotheses(tests: HypothesisTests, maps: Result, effects: RunEffects) -> RegionComparison:
    """Compute p-values from `maps`, which holds `HypothesisTests.score` of all regions."""
    question = tests.question
    result = RegionComparison(log_bf={}, metric=question.metric, is_pooled=tests.pooled is not None)
    is_fitted = np.isfinite(maps["statistics"][:, 0, 0])
    for index, (name, is_flat) in enumerate(zip(question.hypotheses, question.flat, strict=True)):
        term = tests.test_terms.alone[index]
        log_bf = maps["log_bf"][:, index]
        score = maps["score"][:, index]
        if is_flat:
            log_bf[is_fitted] = 0
            score[is_fitted] = 0

        pvalue = np.full(len(score), np.nan)
        corrected_pvalue = np.full(len(score), np.nan)
        is_tested = np.isfinite(score)
        if is_tested.any():
            codes = relabelled_codes(term.mixture(), tests.permutations)
            statistics = maps["statistics"][:, index][np.ix_(is_tested, distinct(codes))]
            pvalue[is_tested] = rank_pvalues(statistics)
            corrected_pvalue[is_tested] = step_down(statistics)
            result.least_pvalue[name] = 0.0 if is_flat else float(least_pvalues(statistics).min())
        else:
            note = untestable_note(name, is_narrowed=term.is_narrowed)
            result.notes.append(note)
            warn(note)

        result.log_bf[name] = log_bf
        result.score[name] = score
        result.pvalue[name] = pvalue
        result.corrected_pvalue[name] = corrected_pvalue
        result.explained[name], result.total[name] = maps["variances"][:, index].T
        unique_variances = maps["unique_variances"][:, index].T
        result.unique_explained[name], result.unique_total[name] = unique_variances
        result.share[name] = maps["share"][:, index]
        result.unique_score[name] = maps["unique_score"][:, index]
    if len(effects.regressors.runs) == 1:
        result.notes.extend(lone_run_note([effects.gap]))
    return result
