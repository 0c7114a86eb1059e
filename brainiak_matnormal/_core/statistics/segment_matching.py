"""Time-segment matching of one subject against the others."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..linalg import column_power
from ..typing import Array

#: Relative differences below this are rounding error.
_ROUNDING = 1e-12


def match_segments(subject: Array, others: Array, window: int) -> tuple[float, float]:
    """Return the time-segment matching accuracy, and the mean correlation of the true matches.

    A segment of `window` time points is matched if it correlates more with the same segment of
    `others` than with any segment that does not overlap it. `subject` and `others` are features x
    time, with rows of about zero mean.
    """
    correlation = _window_correlations(subject, others, window)
    true_matches = np.diag(correlation).copy()
    for lag in range(window):
        np.fill_diagonal(correlation[lag:], -np.inf)
        np.fill_diagonal(correlation[:, lag:], -np.inf)
    return float(np.mean(true_matches > correlation.max(axis=1) + _ROUNDING)), float(
        true_matches.mean()
    )


def _window_correlations(first: Array, second: Array, window: int) -> Array:
    """Return the correlation of every window of `first` with every window of `second`."""
    # Two windows' inner product is a sum along a diagonal of their time points' products.
    products = first.T @ second
    n_windows = first.shape[1] - window + 1
    sums = products[:n_windows, :n_windows].copy()
    for lag in range(1, window):
        sums += products[lag : lag + n_windows, lag : lag + n_windows]
    mean, sd = _moments(first, window)
    other_mean, other_sd = _moments(second, window)
    n_values = window * len(first)
    sums -= np.outer(n_values * mean, other_mean)
    sums *= np.outer(1 / (n_values * sd), 1 / other_sd)
    return sums


def _moments(series: Array, window: int) -> tuple[Array, Array]:
    """Return each window's mean and standard deviation, which is infinite if it is constant."""
    by_time = np.stack([series.mean(axis=0), column_power(series) / len(series)])
    mean, square = sliding_window_view(by_time, window, axis=1).mean(axis=2)
    variance = square - mean**2
    return mean, np.sqrt(np.where(variance > _ROUNDING * square, variance, np.inf))
