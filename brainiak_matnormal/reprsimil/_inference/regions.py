"""Tests and evidence for a stack of regions."""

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
    """The outcome of a test of U = 0 in each region; NaN where one cannot be fitted.

    Attributes
    ----------
    statistic : ndarray of shape (n_regions,)
        The whitened variance that the design explains, in standard deviations of all designs'.
    pvalue : ndarray of shape (n_regions,)
        The share of all designs, this one included, that score at least as high in the region.
    corrected_pvalue : ndarray of shape (n_regions,)
        The share that score at least as high in any region.
    null_distribution : ndarray of shape (n_surrogates,)
        Each surrogate design's highest statistic.
    """

    statistic: Array
    pvalue: Array
    corrected_pvalue: Array
    null_distribution: Array


@dataclass(frozen=True)
class RegionComparison:
    """Each hypothesis's evidence in each region; NaN where one cannot be fitted.

    Attributes
    ----------
    log_bf : dict of name to ndarray of shape (n_regions,)
        As in `Comparison`.
    score : dict of name to ndarray of shape (n_regions,)
        The standard score, whose mean is zero where patterns have no structure. Give subjects'
        scores to `group_map`.
    pvalue, corrected_pvalue : dict of name to ndarray of shape (n_regions,)
        The test of `Comparison`, and the same corrected for the number of regions, but not of
        hypotheses.
    least_pvalue : dict of name to float
    notes : list of str
        As in `Comparison`.
    unique_score : dict of name to ndarray of shape (n_regions,)
        The standard score with all other hypotheses as controls.
    explained, total : dict of name to ndarray of shape (n_regions,)
        The patterns' variance that a hypothesis explains, and that of its whole model. The ratio of
        their means over subjects is its share. Give subjects' to `group_share`.
    share : dict of name to ndarray of shape (n_regions,)
        This subject's own ratio; NaN unless the total variance is significantly above zero.
    unique_explained, unique_total : dict of name to ndarray of shape (n_regions,)
        The same variances, with all other hypotheses as controls.
    metric : str
        That of the tests. Shares are always Euclidean.
    is_pooled : bool
        Whether the regions overlap, and so shared each permutation's variance.
    contrasts : dict of name to DataFrame
        What `RegionRSA.contrast` gives, if `compare` was given contrasts.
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
        """Each region's hypothesis with the most evidence, or None."""
        values = np.array(list(self.log_bf.values()))
        names = np.fromiter([*self.log_bf, None], dtype=object)
        highest = np.nan_to_num(values, nan=-np.inf).argmax(axis=0)
        return names[np.where(np.isnan(values).all(axis=0), -1, highest)]

    @property
    def table(self) -> "DataFrame":
        """`log_bf` with a row for each region and a column for each hypothesis."""
        import pandas as pd

        return pd.DataFrame(self.log_bf).rename_axis("region")


def score_designs(white: WhiteData, voxels: Array, n_nureg: int | None, bases: Array) -> Result:
    """Return each region's `statistics` for `bases`, which are designs x conditions x time."""
    dof = white.regressors.dof * white.whitener.bandwidth
    components = Components.of_rows(white.series, voxels, dof, n_nureg)
    explained = stack_explained(components, white.series, voxels, bases)
    return {"statistics": response_statistic(explained).astype(np.float32)}


def rank_designs(statistics: Array) -> RegionTestResult:
    """Rank the first design among all, given regions x designs."""
    observed = statistics[:, 0]
    highest = np.nanmax(statistics, axis=0)
    pvalue = permutation_pvalues(statistics, observed, SURROGATE_ROUNDING)
    corrected = permutation_pvalues(highest, observed, SURROGATE_ROUNDING)
    return RegionTestResult(observed, pvalue, corrected, highest[1:])


def rank_hypotheses(tests: HypothesisTests, maps: Result, effects: RunEffects) -> RegionComparison:
    """Turn all regions' `HypothesisTests.score` into p-values."""
    question = tests.question
    terms = tests.tested_terms
    orders = tests.orders
    result = RegionComparison({}, metric=question.metric, is_pooled=tests.pooled is not None)
    is_fitted = np.isfinite(maps["statistics"][:, 0, 0])
    for index, (name, flat) in enumerate(zip(question.hypotheses, question.flat, strict=True)):
        log_bf, score, statistics = (maps[x][:, index] for x in ("log_bf", "score", "statistics"))
        if flat:
            log_bf[is_fitted] = score[is_fitted] = 0
        pvalue, corrected = np.full((2, len(score)), np.nan)
        if (is_tested := np.isfinite(score)).any():
            codes = relabelled_codes(terms.alone[index].mixture(), orders)
            statistics = statistics[np.ix_(is_tested, distinct(codes))]
            pvalue[is_tested] = rank_pvalues(statistics)
            corrected[is_tested] = step_down(statistics)
            result.least_pvalue[name] = 0.0 if flat else float(least_pvalues(statistics).min())
        else:
            result.notes.append(untestable_note(name, is_narrowed=terms.alone[index].is_narrowed))
            warn(result.notes[-1])
        result.log_bf[name] = log_bf
        result.score[name] = score
        result.pvalue[name] = pvalue
        result.corrected_pvalue[name] = corrected
        result.explained[name], result.total[name] = maps["variances"][:, index].T
        unique_variances = maps["unique_variances"][:, index].T
        result.unique_explained[name], result.unique_total[name] = unique_variances
        result.share[name] = maps["share"][:, index]
        result.unique_score[name] = maps["unique_score"][:, index]
    result.notes.extend(lone_run_note([effects.gap] * (len(effects.regressors.runs) == 1)))
    return result
