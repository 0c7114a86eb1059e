"""A group's map of scores, tested by changing the subjects' signs and corrected over regions."""

import itertools
from dataclasses import dataclass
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

#: The thresholds of the cluster enhancement, as normal quantiles, in Smith and Nichols's steps.
_HEIGHTS = np.arange(1, 101) / 10


@dataclass(frozen=True)
class GroupMap:
    """The outcome of `group_map`; NaN for a region that fewer than two subjects have.

    Attributes
    ----------
    t : ndarray of shape (n_regions,)
        The mean score over its standard error.
    pvalue : ndarray of shape (n_regions,)
        The share of all changes of sign, none included, whose t is at least as high.
    corrected_pvalue : ndarray of shape (n_regions,)
        The share whose t is at least as high in any region.
    n_flips : int
        The number of those changes. The least p-value is its inverse.
    fdr_pvalue : ndarray of shape (n_regions,)
        Student's p-value of t, adjusted for the false discovery rate by Benjamini and Hochberg's
        method. The floor of `pvalue` would let a small group find next to nothing.
    tfce, tfce_pvalue : ndarray of shape (n_regions,), or None without `neighbours`
        The threshold-free cluster enhancement, and the share of changes that reach it anywhere.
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

    A subject's sign changes in all regions at once, so the highest t of each change holds the
    chance of any false positive at the level (Nichols and Holmes, 2002).

    Parameters
    ----------
    scores : array-like of shape (n_subjects, n_regions)
        Values with a mean of zero where there is no effect, such as `RegionComparison.score` or
        `RegionTestResult.statistic`; not `log_bf`. NaN marks a region that a subject lacks.
    n_permutations : int, default 4999
        Random changes of sign. If there are no more, all are used.
    random_state : int, Generator or None
    neighbours : sparse or dense matrix of shape (n_regions, n_regions), optional
        Which regions touch, as `io.neighbours` gives it. It adds threshold-free cluster
        enhancement (Smith and Nichols, 2009) of t as a normal quantile, with its height squared.
    extent_power : float, default 0.5
        That of a cluster's size. On a surface, 1 is usual.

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
    filled = np.nan_to_num(values)
    # The sum of a column of unit length rises with its t, and takes one product for all signs.
    unit = filled / np.maximum(np.linalg.norm(filled, axis=0), 1e-300) * (group.count > 1)
    signs = _signs(len(values), check_count(n_permutations, "n_permutations"), random_state)
    observed = unit.sum(axis=0)
    highest = np.full(len(signs), -np.inf)
    pvalue = np.empty(unit.shape[1])
    for span in column_blocks(len(signs), unit.shape[1]):
        flipped = signs @ unit[:, span]
        pvalue[span] = permutation_pvalues(flipped.T, observed[span])
        highest = np.maximum(highest, flipped.max(axis=1))
    is_tested = group.count > 1
    t = group.mean / np.where(group.se > 0, group.se, np.nan)
    students = np.where(np.isnan(t), pvalue, stats.t.sf(t, group.count - 1))
    adjusted = false_discovery_rate(np.where(is_tested, students, np.nan))
    maps = [pvalue, permutation_pvalues(highest, observed), adjusted]
    if neighbours is not None:
        maps += _enhancement(unit, signs, neighbours, check_positive(extent_power, "extent_power"))
    own, anywhere, *further = (np.where(is_tested, one, np.nan) for one in maps)
    return GroupMap(t, own, anywhere, len(signs), *further)


def _enhancement(unit: Array, signs: Array, neighbours: Any, extent_power: float) -> list[Array]:
    """Return the enhanced map and its corrected p-values."""
    (n_subjects, size) = unit.shape
    graph = sparse.coo_array(neighbours) != 0
    if graph.shape != (size, size):
        raise ValueError(f"neighbours has shape {graph.shape}, but there are {size} regions.")
    edges = np.array(sparse.triu(graph + graph.T, 1).nonzero())
    t = stats.t.isf(stats.norm.sf(_HEIGHTS), n_subjects - 1)
    thresholds = np.sqrt(n_subjects / (1 + (n_subjects - 1) / t**2))
    weights = _HEIGHTS**2 * _HEIGHTS[0]
    highest = np.empty(len(signs))
    for span in reversed(column_blocks(size, len(signs), least=1)):
        levels = np.searchsorted(thresholds, signs[span] @ unit)
        highest[span] = (maps := enhanced(levels, edges, weights, extent_power)).max(axis=1)
    return [maps[0], permutation_pvalues(highest, maps[0])]


def _checked_scores(scores: ArrayLike) -> Array:
    values = as_real_array(scores, "scores").astype(float)
    if values.ndim != 2 or len(values) < 2 or not values.size:
        raise ValueError(
            f"scores must be subjects x regions, of two subjects or more, got {values.shape}."
        )
    if np.isinf(values).any():
        raise ValueError("scores has infinite values. Mark a region that a subject lacks by NaN.")
    return values


def _signs(n_subjects: int, count: int, seed: Seed) -> Array:
    if 2**n_subjects <= count + 1:
        return np.array(list(itertools.product([1.0, -1.0], repeat=n_subjects)))
    drawn = np.random.default_rng(seed).choice([1.0, -1.0], (count, n_subjects))
    return np.vstack([np.ones(n_subjects), drawn])
