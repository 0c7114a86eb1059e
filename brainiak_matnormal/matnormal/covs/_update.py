"""The step of an EM algorithm that fits a covariance to a scatter matrix."""

from collections.abc import Callable, Iterable

import numpy as np

from ..._group import Group
from ..._typing import Array
from .base import CovBase


def has_closed_form(cov: CovBase) -> bool:
    """Tell whether `fit_to_scatter` is exact. A subclass may have changed the formulas."""
    is_free = not any(parameter.fixed for parameter in cov.parameters.values())
    return is_free and "_fit_statistics" in vars(type(cov))


def fit_to_scatter(
    cov: CovBase, roots: Callable[[], Iterable[Array]], n_samples: float, group: Group
) -> None:
    """Make `cov` the likeliest for `n_samples` whose scatter is the sum of ``R @ R.T``.

    `roots` yields this rank's matrices R, each of shape (size, n_columns).
    """
    shape = np.shape(cov._statistics(np.zeros((cov._known_size, 1))))
    cov._fit_statistics(group.total(map(cov._statistics, roots()), shape) / n_samples)
