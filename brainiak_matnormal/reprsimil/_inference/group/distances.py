"""Group tests of distances, and the similarity between two regions' RDMs."""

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
from .second_level import group_conditions, t_pvalues

if TYPE_CHECKING:
    from pandas import DataFrame


@limit_threads
def group_distances(summaries: Sequence[CrossValidation], *, groups: Any = None) -> "DataFrame":
    """Test across subjects whether patterns differ, for each pair of conditions or of sets.

    Parameters
    ----------
    summaries : list of CrossValidation
        Two subjects or more. A subject who lacks a condition still contributes to the other pairs.
    groups : dict or sequence, optional
        As in `CrossValidation.test_distances`. If the sets differ between subjects, as with single
        trials, give a list with a dict for each subject. All dicts need the same keys.

    Returns
    -------
    DataFrame
        The same table as from `CrossValidation.test_distances`. ``distance`` and ``se`` are the
        mean over subjects and its standard error. ``pvalue`` is from a one-sided t-test of the
        subjects' standard scores, and ``z`` is its normal quantile.
    """
    conditions, subject_indices = group_conditions(summaries, None)
    if groups is None:
        names = conditions.tolist()
        tests = [summary._all_pairs for summary in summaries]
        distances = _in_group_order(
            [test.distance[0] for test in tests], subject_indices, len(names)
        )
        scores = _in_group_order([test.z[0] for test in tests], subject_indices, len(names))
    else:
        sets_by_subject = _sets_by_subject(groups, conditions, len(summaries))
        names = list(sets_by_subject[0])
        tests = [
            set_tests(summary._checked_runs(), sets, summary.conditions)
            for summary, sets in zip(summaries, sets_by_subject, strict=True)
        ]
        distances = np.vstack([test.distance for test in tests])
        scores = np.vstack([test.z for test in tests])
    group = GroupMean.of(distances)
    pvalues = t_pvalues(scores.T)
    group_test = DistanceTests(
        distance=group.mean, se=group.se, z=norm.isf(pvalues), pvalue=pvalues
    )
    return distance_table(group_test, pair_index(names))


@limit_threads
def compare_regions(
    regions: Mapping[Any, Sequence[CrossValidation]],
    *,
    level: float = 0.95,
    metric: str = "mahalanobis",
) -> "DataFrame":
    """Estimate the correlation between the RDMs of each pair of regions, with confidence limits.

    The similarity is the correlation between the two regions' RDMs in the population. Within a
    subject, the noise is correlated between regions, so only products of RDMs from different
    subjects are used. Noise then neither raises nor lowers the estimate.

    Parameters
    ----------
    regions : dict of name to list of CrossValidation
        For each region, the summaries of the same four or more subjects, in the same order. Use
        None for a subject who lacks the region. Pairs of conditions that any subject lacks are left
        out.
    level : float, default 0.95
    metric : {"mahalanobis", "euclidean"}
        As in `CrossValidation.rdm`.

    Returns
    -------
    DataFrame
        Indexed by (``first``, ``second``), with the ``similarity`` and its jackknife limits
        ``lower`` and ``upper``. If a region's RDMs are not significantly correlated between
        subjects, the similarity is NaN, and the limits are -1 and 1.
    """
    import pandas as pd

    check_level(level)
    rdms = _centred_rdms(regions, metric)
    rows = [_similarity(first, second, level) for first, second in combinations(rdms, 2)]
    table = pd.DataFrame(
        rows, index=pair_index(list(regions)), columns=["similarity", "lower", "upper"]
    )
    undefined = table.index[table["similarity"].isna()]
    if len(undefined):
        warn(
            f"The similarity of {len(undefined)} of the {len(table)} pairs of regions, such as "
            f"{undefined[0]}, is NaN: in at least one region of the pair, the RDMs do not agree "
            "significantly between subjects, or fewer than four subjects have both regions."
        )
    return table


def _sets_by_subject(groups: Any, conditions: Array, n_subjects: int) -> list[dict[Any, list[str]]]:
    """Return each subject's sets of conditions, whether `groups` is common or given per subject."""
    is_by_subject = isinstance(groups, list | tuple) and groups and isinstance(groups[0], Mapping)
    if not is_by_subject:
        return [condition_sets(groups, conditions)] * n_subjects
    if len(groups) != n_subjects or any(list(entry) != list(groups[0]) for entry in groups):
        raise ValueError(
            f"If groups is a list of dicts, it needs one for each of the {n_subjects} subjects, "
            "all with the same keys in the same order."
        )
    return [condition_sets(entry, conditions, may_be_empty=True) for entry in groups]


def _in_group_order(
    values_by_subject: list[Array], subject_indices: list[Array], n_conditions: int
) -> Array:
    """Align the subjects' values for pairs of conditions, as subjects x the group's pairs.

    A pair that a subject lacks is NaN.
    """
    rows = []
    for values, indices in zip(values_by_subject, subject_indices, strict=True):
        first, second = np.triu_indices(len(indices), 1)
        matrix = np.full((n_conditions, n_conditions), np.nan)
        matrix[indices[first], indices[second]] = values
        matrix[indices[second], indices[first]] = values
        rows.append(matrix[np.triu_indices(n_conditions, 1)])
    return np.array(rows)


def _centred_rdms(regions: Mapping[Any, Sequence[CrossValidation]], metric: str) -> Array:
    """Return the mean-centred RDMs as regions x subjects x pairs; NaN where a region is missing."""
    if not isinstance(regions, Mapping) or len(regions) < 2:
        raise ValueError("regions must be a dict with the summaries of two regions or more.")
    lengths = {len(summaries) for summaries in regions.values()}
    if len(lengths) > 1 or min(lengths) < 4:
        raise ValueError(
            "Each region needs the same four or more subjects, in the same order, but the lists "
            f"have the lengths {sorted(lengths)}. Use None for a subject who lacks a region."
        )
    [n_subjects] = lengths
    all_summaries = [summary for summaries in regions.values() for summary in summaries]
    is_present = np.array([summary is not None for summary in all_summaries])
    present = [summary for summary in all_summaries if summary is not None]
    with naming("Each region"):
        conditions, subject_indices = group_conditions(present, None)
    matrices = (summary.rdm(metric=metric).to_numpy() for summary in present)
    triangles = [matrix[np.triu_indices(len(matrix), 1)] for matrix in matrices]
    distances = _in_group_order(triangles, subject_indices, len(conditions))
    distances = distances[:, np.isfinite(distances).all(axis=0)]
    n_pairs = distances.shape[1]
    if n_pairs < 3:
        raise ValueError(
            "Correlating RDMs needs at least three pairs of conditions whose distance can be "
            f"estimated in every subject and region, got {n_pairs}."
        )
    centred = np.full((len(all_summaries), n_pairs), np.nan)
    centred[is_present] = distances - distances.mean(axis=1, keepdims=True)
    return centred.reshape(len(regions), n_subjects, -1)


def _similarity(first: Array, second: Array, level: float) -> tuple[float, float, float]:
    """Return the correlation and its limits, from two regions' centred RDMs (subjects x pairs)."""
    undefined = (np.nan, -1.0, 1.0)
    has_both = np.isfinite(first[:, 0] + second[:, 0])
    first = first[has_both]
    second = second[has_both]
    n_subjects = int(has_both.sum())
    if n_subjects < 4:
        return undefined
    dof = n_subjects - 1

    # Along the first axis: the covariance of the regions, and then the variance of each.
    products = np.array([first @ second.T, first @ first.T, second @ second.T])
    products *= 1 - np.eye(n_subjects)  # Only products between different subjects count.
    sums = products.sum(axis=(1, 2))
    jackknife_sums = sums[:, None] - products.sum(axis=1) - products.sum(axis=2)
    # The jackknife's standard error of a sum over all pairs of different subjects.
    se = np.sqrt(dof * np.var(jackknife_sums, axis=1)) * n_subjects / (n_subjects - 2)
    is_unreliable = sums[1:] <= student.ppf(0.95, dof) * se[1:]
    if is_unreliable.any() or (jackknife_sums[1:] <= 0).any():
        return undefined

    estimate = sums[0] / np.sqrt(sums[1] * sums[2])
    jackknife_estimates = jackknife_sums[0] / np.sqrt(jackknife_sums[1] * jackknife_sums[2])
    margin = student.ppf((1 + level) / 2, dof) * np.sqrt(dof * np.var(jackknife_estimates))
    similarity, lower, upper = np.clip([estimate, estimate - margin, estimate + margin], -1, 1)
    return similarity, lower, upper
