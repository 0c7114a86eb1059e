"""Statistics of a group whose subjects were summarised one by one. NaN is a missing value."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import t as student

from ..._core.checks import as_real_array, check_count, check_level
from ..._core.linalg import column_blocks
from ..._core.statistics.descriptive import GroupMean
from ..._core.threads import limit_threads
from ..._core.typing import Array, Seed
from .crossvalidation import CrossValidation

#: Scores that are smaller than this are rounding error.
_ROUNDING = 1e-9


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
    """

    t: Array
    pvalue: Array
    corrected_pvalue: Array
    n_flips: int


@limit_threads
def group_map(
    scores: ArrayLike, *, n_permutations: int = 4999, random_state: Seed = None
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
    group, filled = GroupMean.of(values), np.nan_to_num(values)
    # The sum of a column of unit length rises with its t, and takes one product for all signs.
    unit = filled / np.maximum(np.linalg.norm(filled, axis=0), 1e-300) * (group.count > 1)
    signs = _signs(len(values), check_count(n_permutations, "n_permutations"), random_state)
    observed = unit.sum(axis=0) - _ROUNDING
    highest, pvalue = np.full(len(signs), -np.inf), np.empty(unit.shape[1])
    for span in column_blocks(len(signs), unit.shape[1]):
        flipped = signs @ unit[:, span]
        pvalue[span] = np.mean(flipped >= observed[span], axis=0)
        highest = np.maximum(highest, flipped.max(axis=1))
    corrected = 1 - np.searchsorted(np.sort(highest), observed) / len(signs)
    own, anywhere = (np.where(group.count > 1, one, np.nan) for one in (pvalue, corrected))
    return GroupMap(
        group.mean / np.where(group.se > 0, group.se, np.nan), own, anywhere, len(signs)
    )


@limit_threads
def group_interval(
    subjects: Sequence[CrossValidation], *, level: float = 0.95, conditions: Any = None
) -> tuple[Array, Array]:
    """Return an interval for each correlation of the population's mean second moment.

    It is Fieller's interval for the ratio of the subjects' mean `CrossValidation.moment` to the
    root of its diagonal. Where that diagonal is not clearly above zero, it runs from -1 to 1.

    Parameters
    ----------
    subjects : list of CrossValidation
        Two or more. A pair that fewer than two of them can estimate is NaN.
    level : float, default 0.95
    conditions : sequence, optional
        As in `group_compare`.

    Returns
    -------
    lower, upper : ndarray of shape (n_conditions, n_conditions)
    """
    check_level(level)
    conditions, places = condition_places(subjects, conditions)
    moments = np.full((len(subjects), len(conditions), len(conditions)), np.nan)
    for moment, subject, own in zip(moments, subjects, places, strict=True):
        moment[np.ix_(own, own)] = subject.moment
    variances = np.diagonal(moments, 0, 1, 2)
    is_missing = 0 * (moments + variances[:, :, None] + variances[:, None, :])
    rows = variances[:, :, None] + is_missing
    mean = np.maximum(GroupMean.of(rows).mean, 0)
    # The root of a product, linearised about the group's means.
    balance = np.sqrt((mean.T + 1e-100) / (mean + 1e-100))
    scale = (balance * rows + rows.swapaxes(1, 2) / balance) / 2
    return _fieller(moments + is_missing, scale * (mean * mean.T > 0), level)


def condition_places(
    subjects: Sequence[CrossValidation], conditions: Any
) -> tuple[Array, list[Array]]:
    """Return a group's conditions, and where each subject's own are among them."""
    is_list = isinstance(subjects, Sequence) and all(
        isinstance(x, CrossValidation) for x in subjects
    )
    if not is_list or len(subjects) < 2:
        raise ValueError("subjects must be a list of two or more results of crossvalidate.")
    own = [subject.conditions.tolist() for subject in subjects]
    every = dict.fromkeys(itertools.chain(*own))
    names = list(every if conditions is None else conditions)
    if len(names) != len(every) or set(names) != set(every):
        raise ValueError(f"conditions must hold each of {list(every)} once, got {names}.")
    return np.array(names, object), [np.array([names.index(x) for x in its]) for its in own]


def t_pvalues(values: Array) -> Array:
    """Test whether each row's mean over subjects is above zero."""
    group = GroupMean.of(values.T)
    pvalues = student.sf(
        group.mean / np.maximum(group.se, _ROUNDING), np.maximum(group.count - 1, 1)
    )
    return np.where((np.abs(group.mean) <= _ROUNDING) & (group.se <= _ROUNDING), 1, pvalues)


def _fieller(above: Array, below: Array, level: float) -> tuple[Array, Array]:
    """Return the ratios r in [-1, 1] for which a t-test does not reject ``above - r below``."""
    numerator, denominator, total = map(GroupMean.of, (above, below, above + below))
    critical = student.ppf((1 + level) / 2, np.maximum(total.count - 1, 1)) ** 2
    covariance = (total.se**2 - numerator.se**2 - denominator.se**2) / 2
    a = denominator.mean**2 - critical * denominator.se**2
    b = numerator.mean * denominator.mean - critical * covariance
    c = numerator.mean**2 - critical * numerator.se**2
    reach = np.sqrt(np.maximum(b**2 - a * c, 0))
    limits = (np.clip((b + side * reach) / np.where(a > 0, a, np.nan), -1, 1) for side in (-1, 1))
    lower, upper = (np.where(a <= 0, side, x) for side, x in zip((-1, 1), limits, strict=True))
    np.fill_diagonal(lower, np.diag(upper))
    return lower, upper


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
