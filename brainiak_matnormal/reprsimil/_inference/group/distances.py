"""Distances over subjects, and how alike two regions' geometries are."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.stats import norm
from scipy.stats import t as student

from ...._core.checks import check_level, naming
from ...._core.statistics.descriptive import GroupMean
from ...._core.threads import limit_threads
from ...._core.typing import Array
from ...._core.warn import warn
from ..crossvalidation import CrossValidation
from ..distances.crossnobis import DistanceTests
from ..distances.sets import condition_sets
from ..distances.table import distance_table, pair_index, set_tests
from .second_level import condition_places, t_pvalues

if TYPE_CHECKING:
    from pandas import DataFrame


@limit_threads
def group_distances(summaries: Sequence[CrossValidation], *, groups: Any = None) -> "DataFrame":
    """Test over subjects whether each two conditions, or sets of them, have different patterns.

    Parameters
    ----------
    summaries : list of CrossValidation
        Two subjects or more. One who lacks a condition counts for the other pairs.
    groups : dict or sequence, optional
        As in `CrossValidation.test_distances`; or a list with each subject's own dict, under the
        same names, as for single trials.

    Returns
    -------
    DataFrame
        As `CrossValidation.test_distances` gives it. ``distance`` and ``se`` are the mean over
        subjects and its standard error. ``pvalue`` is a one-sided t-test of the subjects' standard
        scores, and ``z`` is its normal quantile.
    """
    conditions, places = condition_places(summaries, None)
    if groups is None:
        names = conditions.tolist()
        tests = [one._all_pairs for one in summaries]
        distances = _in_group_order([one.distance[0] for one in tests], places, len(names))
        scores = _in_group_order([one.z[0] for one in tests], places, len(names))
    else:
        each = _sets_by_subject(groups, conditions, len(summaries))
        names = list(each[0])
        pairs = zip(summaries, each, strict=True)
        tests = [set_tests(one._checked_runs(), sets, one.conditions) for one, sets in pairs]
        distances = np.vstack([one.distance for one in tests])
        scores = np.vstack([one.z for one in tests])
    group = GroupMean.of(distances)
    pvalues = t_pvalues(scores.T)
    found = DistanceTests(group.mean, group.se, norm.isf(pvalues), pvalues)
    return distance_table(found, pair_index(names))


@limit_threads
def compare_regions(
    regions: Mapping[Any, Sequence[CrossValidation]],
    *,
    level: float = 0.95,
    metric: str = "mahalanobis",
) -> "DataFrame":
    """Estimate how alike the geometries of each two regions are, with confidence intervals.

    The similarity is the correlation between the regions' RDMs in the population. Regions share
    noise within a subject, so only products between different subjects' RDMs are used. Noise then
    neither raises nor lowers the estimate.

    Parameters
    ----------
    regions : dict of name to list of CrossValidation
        Each region's summaries of the same subjects, in the same order: four or more. None marks a
        subject who lacks the region. Pairs of conditions that any subject lacks are left out.
    level : float, default 0.95
    metric : {"mahalanobis", "euclidean"}
        As in `CrossValidation.rdm`.

    Returns
    -------
    DataFrame
        Indexed by (``first``, ``second``), with the ``similarity`` and the jackknife's ``lower``
        and ``upper`` limits. If a region's subjects do not agree significantly on any geometry, the
        similarity is NaN, and the limits are -1 and 1.
    """
    import pandas as pd

    check_level(level)
    rdms = _centred_rdms(regions, metric)
    rows = [_similarity(first, second, level) for first, second in combinations(rdms, 2)]
    table = pd.DataFrame(rows, pair_index(list(regions)), ["similarity", "lower", "upper"])
    if len(undefined := table.index[table["similarity"].isna()]):
        warn(
            f"The similarity of {len(undefined)} pairs of regions, such as {undefined[0]}, is NaN: "
            "in one of the two, the subjects' RDMs do not agree significantly."
        )
    return table


def _sets_by_subject(groups: Any, conditions: Array, count: int) -> list[dict[Any, list[str]]]:
    if not (isinstance(groups, list | tuple) and groups and isinstance(groups[0], Mapping)):
        return [condition_sets(groups, conditions)] * count
    if len(groups) != count or any(list(own) != list(groups[0]) for own in groups):
        raise ValueError(f"A list of groups needs {count} dicts, with the same names in one order.")
    return [condition_sets(own, conditions, may_be_empty=True) for own in groups]


def _in_group_order(values: list[Array], places: list[Array], size: int) -> Array:
    """Return subjects x the group's pairs, given a value for each pair of a subject's own."""
    rows = []
    for own, place in zip(values, places, strict=True):
        first, second = place[np.array(np.triu_indices(len(place), 1))]
        matrix = np.full((size, size), np.nan)
        matrix[first, second] = matrix[second, first] = own
        rows.append(matrix[np.triu_indices(size, 1)])
    return np.array(rows)


def _centred_rdms(regions: Mapping[Any, Sequence[CrossValidation]], metric: str) -> Array:
    """Return regions x subjects x pairs; NaN for a subject who lacks a region."""
    if not isinstance(regions, Mapping) or len(regions) < 2:
        raise ValueError("regions must be a dict with the summaries of two regions or more.")
    if len(counts := {len(own) for own in regions.values()}) > 1 or min(counts) < 4:
        raise ValueError(
            f"Each region needs the same four or more subjects, in one order, got {sorted(counts)}."
        )
    every = [summary for own in regions.values() for summary in own]
    is_given = np.array([summary is not None for summary in every])
    given = [summary for summary in every if summary is not None]
    with naming("Each region"):
        conditions, places = condition_places(given, None)
    matrices = (summary.rdm(metric=metric).to_numpy() for summary in given)
    values = [matrix[np.triu_indices(len(matrix), 1)] for matrix in matrices]
    distances = _in_group_order(values, places, len(conditions))
    distances = distances[:, np.isfinite(distances).all(axis=0)]
    if distances.shape[1] < 3:
        raise ValueError("A geometry needs three conditions or more that every subject has.")
    centred = np.full((len(every), distances.shape[1]), np.nan)
    centred[is_given] = distances - distances.mean(axis=1, keepdims=True)
    return centred.reshape(len(regions), counts.pop(), -1)


def _similarity(first: Array, second: Array, level: float) -> tuple[float, float, float]:
    """Return the estimate and its limits, given each region's subjects x pairs."""
    has_both = np.isfinite(first[:, 0] + second[:, 0])
    first = first[has_both]
    second = second[has_both]
    count = int(has_both.sum())
    if count < 4:
        return np.nan, -1.0, 1.0
    products = np.array([first @ second.T, first @ first.T, second @ second.T])
    products *= 1 - np.eye(count)
    total = products.sum(axis=(1, 2))
    without = total[:, None] - products.sum(axis=1) - products.sum(axis=2)
    # The jackknife's standard error of a mean over all pairs of different subjects.
    errors = np.sqrt((count - 1) * np.var(without, axis=1)) * count / (count - 2)
    if (total[1:] <= student.ppf(0.95, count - 1) * errors[1:]).any() or (without[1:] <= 0).any():
        return np.nan, -1.0, 1.0
    estimate = total[0] / np.sqrt(total[1] * total[2])
    jackknife = without[0] / np.sqrt(without[1] * without[2])
    margin = student.ppf((1 + level) / 2, count - 1) * np.sqrt((count - 1) * np.var(jackknife))
    similarity, lower, upper = np.clip([estimate, estimate - margin, estimate + margin], -1, 1)
    return similarity, lower, upper
