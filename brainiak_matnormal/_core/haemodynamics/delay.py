"""Time courses moved later or earlier by any fraction of a TR, each run on its own."""

import numpy as np
from scipy.interpolate import make_interp_spline

from ..typing import Array


class Delayer:
    """Delays the columns of `series` by cubic spline interpolation, within each run.

    The runs start at `onsets`. Beyond a run's ends, its first and last values are repeated. Rows
    that are not `known`, such as those of censored volumes, are not used for the interpolation.
    """

    def __init__(self, series: Array, onsets: Array, known: Array | None = None) -> None:
        known = np.ones(len(series), dtype=bool) if known is None else known
        self._runs = []
        runs = np.split(series, onsets[1:])
        known_by_run = np.split(known, onsets[1:])
        for run, is_known in zip(runs, known_by_run, strict=True):
            # A run without any known row is interpolated from all its rows.
            times = np.flatnonzero(is_known | ~is_known.any())
            # With many conditions, most are absent from any one run, and stay zero.
            columns = np.flatnonzero(run.any(axis=0))
            values = run[np.ix_(times, columns)]
            spline = make_interp_spline(times, values, k=min(3, len(times) - 1))
            self._runs.append((spline, np.arange(len(run)), times[[0, -1]], columns))
        self._shape = series.shape

    def __call__(self, lags: Array | float) -> Array:
        """Return an array of shape (*lags.shape, n_timepoints, n_columns); `lags` are in TRs."""
        result = np.zeros((*np.shape(lags), *self._shape))
        first_row = 0
        for spline, times, limits, columns in self._runs:
            source_times = np.clip(times - np.expand_dims(lags, -1), *limits)
            result[..., first_row : first_row + len(times), columns] = spline(source_times)
            first_row += len(times)
        return result


def delayed(series: Array, onsets: Array, lag: float, known: Array | None = None) -> Array:
    """Return `series` delayed by `lag` TRs; see `Delayer`."""
    return Delayer(series, onsets, known)(lag) if lag else series
