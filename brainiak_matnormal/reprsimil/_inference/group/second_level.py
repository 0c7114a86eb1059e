"""A group's conditions, tests of its mean, and intervals. NaN is a missing value."""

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
    place_of = {name: place for place, name in enumerate(names)}
    return np.array(names, object), [np.array([place_of[x] for x in its]) for its in own]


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
