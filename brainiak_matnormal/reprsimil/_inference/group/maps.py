"""A sign-flip permutation test of a group's map of scores, corrected over regions."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, stats

from ...._core.checks import as_real_array, check_count, check_positive
from ...._core.linalg import column_blocks
from ...._core.statistics.clusters import enhanced
from ...._core.statistics.corrections import false_discovery_rate
from ...._core.statistics.descriptive import GroupMean
from ...._core.statistics.permutations import permutation_pvalues
from ...._core.threads import limit_threads
from ...._core.typing import Array, Seed

#: The z thresholds over which TFCE integrates, in steps of 0.1 as in Smith and Nichols (2009).
_HEIGHTS = np.arange(1, 101) / 10


@dataclass(frozen=True)
class GroupMap:
    """The result of `group_map`; NaN for a region that fewer than two subjects have.

    Attributes
    ----------
    t : ndarray of shape (n_regions,)
        The t statistic: the mean score divided by its standard error.
    pvalue : ndarray of shape (n_regions,)
        The uncorrected p-value of a one-sided sign-flip permutation test: the fraction of all sign
        flips, the unflipped data included, whose t is at least as high.
    corrected_pvalue : ndarray of shape (n_regions,)
        The p-value corrected for the family-wise error: the fraction of sign flips whose maximum t
        over regions is at least as high.
    n_flips : int
        The number of sign flips. The smallest possible p-value is ``1 / n_flips``.
    fdr_pvalue : ndarray of shape (n_regions,)
        The p-value of the parametric t-test, adjusted for the false discovery rate by Benjamini and
        Hochberg's method. It is not based on `pvalue`, because in a small group that cannot become
        small enough to survive the adjustment.
    tfce, tfce_pvalue : ndarray of shape (n_regions,), or None without `neighbours`
        The threshold-free cluster enhancement (TFCE), and its corrected p-value: the fraction of
        sign flips whose maximum TFCE is at least as high.
    """

    t: Array
    pvalue: Array
    corrected_pvalue: Array
    n_flips: int
    fdr_pvalue: Array | None = None
    tfce: Array | None = None
    tfce_pvalue: Array | None = None


@limit_threads
def group_map(
    scores: ArrayLike,
    *,
    n_permutations: int = 4999,
    random_state: Seed = None,
    neighbours: Any = None,
    extent_power: float = 0.5,
) -> GroupMap:
    """Test in each region whether the subjects' mean score is above zero, and correct over regions.

    This is a sign-flip permutation test. Each subject's sign is flipped in all regions at once, and
    the maximum t over regions controls the family-wise error rate (Nichols and Holmes, 2002).

    Parameters
    ----------
    scores : array-like of shape (n_subjects, n_regions)
        Values with a mean of zero where there is no effect, such as `RegionComparison.score` or
        `RegionTestResult.statistic`. Do not use `log_bf`. NaN marks a region that a subject lacks.
    n_permutations : int, default 4999
        The number of random sign flips. If no more than this many are possible, all are used.
    random_state : int, Generator or None
    neighbours : sparse or dense matrix of shape (n_regions, n_regions), optional
        Which regions are adjacent, as returned by `io.neighbours`. If given, the result includes
        threshold-free cluster enhancement (TFCE; Smith and Nichols, 2009) of t converted to z, with
        a height exponent of 2.
    extent_power : float, default 0.5
        The exponent of the cluster size in TFCE. On a surface, 1 is usual.

    Returns
    -------
    GroupMap

    Examples
    --------
    >>> scores = np.random.default_rng(0).normal([0, 0, 2], 1, size=(10, 3))
    >>> (group_map(scores).corrected_pvalue <= 0.05).tolist()
    [False, False, True]
    """
    values = _checked_scores(scores)
    group = GroupMean.of(values)
    is_tested = group.count > 1
    filled = np.nan_to_num(values)
    # The sum of a column of unit length increases with its t. So it can replace t as the statistic,
    # and one matrix product computes it for all sign flips.
    normalised = filled / np.maximum(np.linalg.norm(filled, axis=0), 1e-300) * is_tested
    n_subjects, n_regions = values.shape
    signs = _sign_flips(n_subjects, check_count(n_permutations, "n_permutations"), random_state)
    observed = normalised.sum(axis=0)
    maxima = np.full(len(signs), -np.inf)
    pvalue = np.empty(n_regions)
    for block in column_blocks(len(signs), n_regions):
        flipped = signs @ normalised[:, block]
        pvalue[block] = permutation_pvalues(flipped.T, observed[block])
        maxima = np.maximum(maxima, flipped.max(axis=1))

    def where_tested(region_values: Array) -> Array:
        return np.where(is_tested, region_values, np.nan)

    t = group.mean / np.where(group.se > 0, group.se, np.nan)
    parametric_pvalue = np.where(np.isnan(t), pvalue, stats.t.sf(t, group.count - 1))
    result = GroupMap(
        t=t,
        pvalue=where_tested(pvalue),
        corrected_pvalue=where_tested(permutation_pvalues(maxima, observed)),
        n_flips=len(signs),
        fdr_pvalue=where_tested(false_discovery_rate(where_tested(parametric_pvalue))),
    )
    if neighbours is None:
        return result
    extent_power = check_positive(extent_power, "extent_power")
    tfce, tfce_pvalue = _tfce(normalised, signs, neighbours, extent_power)
    return replace(result, tfce=where_tested(tfce), tfce_pvalue=where_tested(tfce_pvalue))


def _tfce(
    normalised: Array, signs: Array, neighbours: Any, extent_power: float
) -> tuple[Array, Array]:
    """Return the TFCE map and its corrected p-values, from scores with columns of unit length."""
    n_subjects, n_regions = normalised.shape
    graph = sparse.coo_array(neighbours) != 0
    if graph.shape != (n_regions, n_regions):
        raise ValueError(f"neighbours has shape {graph.shape}, but there are {n_regions} regions.")
    edges = np.array(sparse.triu(graph + graph.T, 1).nonzero())
    # Convert the z thresholds to t, and then to the sum of a normalised column.
    t_thresholds = stats.t.isf(stats.norm.sf(_HEIGHTS), n_subjects - 1)
    thresholds = np.sqrt(n_subjects / (1 + (n_subjects - 1) / t_thresholds**2))
    step = _HEIGHTS[0]
    weights = _HEIGHTS**2 * step
    maxima = np.empty(len(signs))
    # The blocks run backwards, so that the last one starts with the unflipped data.
    for block in reversed(column_blocks(n_regions, len(signs), least=1)):
        levels = np.searchsorted(thresholds, signs[block] @ normalised)
        maps = enhanced(levels, edges, weights, extent_power)
        maxima[block] = maps.max(axis=1)
    observed = maps[0]
    return observed, permutation_pvalues(maxima, observed)


def _checked_scores(scores: ArrayLike) -> Array:
    values = as_real_array(scores, "scores").astype(float)
    if values.ndim != 2 or len(values) < 2 or not values.size:
        raise ValueError(
            "scores must have shape (n_subjects, n_regions), with at least two subjects, got "
            f"{values.shape}."
        )
    if np.isinf(values).any():
        raise ValueError("scores has infinite values. Use NaN for a region that a subject lacks.")
    return values


def _sign_flips(n_subjects: int, n_permutations: int, seed: Seed) -> Array:
    """Return flips x subjects: no flip first, then random ones, or all if there are that few."""
    if 2**n_subjects <= n_permutations + 1:
        return np.array(list(itertools.product([1.0, -1.0], repeat=n_subjects)))
    drawn = np.random.default_rng(seed).choice([1.0, -1.0], (n_permutations, n_subjects))
    return np.vstack([np.ones(n_subjects), drawn])
