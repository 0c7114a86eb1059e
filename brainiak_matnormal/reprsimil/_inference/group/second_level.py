"""Second-level tools: a group's conditions, t-tests and confidence intervals. NaN is missing."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.stats import t as student

from ...._core.checks import check_level
from ...._core.statistics.descriptive import GroupMean
from ...._core.threads import limit_threads
from ...._core.typing import Array
from ..crossvalidation import CrossValidation

#: Scores that are smaller than this are rounding error.
_ROUNDING = 1e-9


@limit_threads
def group_interval(
    subjects: Sequence[CrossValidation], *, level: float = 0.95, conditions: Any = None
) -> tuple[Array, Array]:
    """Return a confidence interval for each correlation in the population's mean second moment.

    A correlation is an entry of the subjects' mean `CrossValidation.moment`, divided by the square
    root of the product of the two variances on its diagonal. The limits are Fieller's interval for
    this ratio. They are -1 and 1 where the denominator is not significantly above zero.

    Parameters
    ----------
    subjects : list of CrossValidation
        Two or more subjects. A pair of conditions is NaN unless two subjects can estimate it.
        All pairs are NaN for `PatternRSA`'s summaries, because its baseline for each run leaves
        only the distances between patterns estimable; use `group_distances` for those.
    level : float, default 0.95
    conditions : sequence, optional
        As in `group_compare`.

    Returns
    -------
    lower, upper : ndarray of shape (n_conditions, n_conditions)
    """
    check_level(level)
    conditions, subject_indices = group_conditions(subjects, conditions)
    moments = np.full((len(subjects), len(conditions), len(conditions)), np.nan)
    for moment, subject, indices in zip(moments, subjects, subject_indices, strict=True):
        moment[np.ix_(indices, indices)] = subject.moment
    variances = np.diagonal(moments, axis1=1, axis2=2)
    # A subject counts for a pair only if it has the covariance and both variances.
    nan_if_missing = 0 * (moments + variances[:, :, None] + variances[:, None, :])
    row_variances = variances[:, :, None] + nan_if_missing
    column_variances = row_variances.swapaxes(1, 2)
    mean_variances = np.maximum(GroupMean.of(row_variances).mean, 0)
    # Each subject's denominator is sqrt(row * column), linearised about the group's means.
    sd_ratio = np.sqrt((mean_variances.T + 1e-100) / (mean_variances + 1e-100))
    denominators = (sd_ratio * row_variances + column_variances / sd_ratio) / 2
    are_positive = mean_variances * mean_variances.T > 0
    return _fieller(moments + nan_if_missing, denominators * are_positive, level)


def group_conditions(
    subjects: Sequence[CrossValidation], conditions: Any
) -> tuple[Array, list[Array]]:
    """Return all conditions of a group, and the indices of each subject's conditions among them.

    If `conditions` is None, they are in the order in which they first occur.
    """
    are_summaries = isinstance(subjects, Sequence) and all(
        isinstance(subject, CrossValidation) for subject in subjects
    )
    if not are_summaries or len(subjects) < 2:
        raise ValueError("subjects must be a list of two or more results of crossvalidate.")
    names_by_subject = [subject.conditions.tolist() for subject in subjects]
    occurring = list(dict.fromkeys(itertools.chain(*names_by_subject)))
    names = occurring if conditions is None else list(conditions)
    if len(names) != len(occurring) or set(names) != set(occurring):
        raise ValueError(
            f"conditions must list each of the subjects' conditions {occurring} exactly once, got "
            f"{names}."
        )
    index_of = {name: index for index, name in enumerate(names)}
    subject_indices = [
        np.array([index_of[name] for name in subject_names]) for subject_names in names_by_subject
    ]
    return np.array(names, object), subject_indices


def t_pvalues(values: Array) -> Array:
    """Return for each row the one-sided t-test's p-value for a mean over subjects above zero."""
    group = GroupMean.of(values.T)
    t = group.mean / np.maximum(group.se, _ROUNDING)
    pvalues = student.sf(t, np.maximum(group.count - 1, 1))
    is_all_zero = (np.abs(group.mean) <= _ROUNDING) & (group.se <= _ROUNDING)
    return np.where(is_all_zero, 1, pvalues)


def _fieller(numerators: Array, denominators: Array, level: float) -> tuple[Array, Array]:
    """Return Fieller's interval for the ratio of two means over subjects, clipped to [-1, 1].

    It holds each r for which a t-test does not reject that ``numerator - r * denominator`` has a
    mean of zero. Its limits solve ``a r^2 - 2 b r + c = 0``, and it is unbounded unless ``a > 0``.
    """
    numerator = GroupMean.of(numerators)
    denominator = GroupMean.of(denominators)
    total = GroupMean.of(numerators + denominators)
    critical_squared = student.ppf((1 + level) / 2, np.maximum(total.count - 1, 1)) ** 2
    covariance = (total.se**2 - numerator.se**2 - denominator.se**2) / 2
    a = denominator.mean**2 - critical_squared * denominator.se**2
    b = numerator.mean * denominator.mean - critical_squared * covariance
    c = numerator.mean**2 - critical_squared * numerator.se**2
    root = np.sqrt(np.maximum(b**2 - a * c, 0))
    divisor = np.where(a > 0, a, np.nan)
    is_unbounded = a <= 0
    lower = np.where(is_unbounded, -1, np.clip((b - root) / divisor, -1, 1))
    upper = np.where(is_unbounded, 1, np.clip((b + root) / divisor, -1, 1))
    np.fill_diagonal(lower, np.diag(upper))
    return lower, upper
