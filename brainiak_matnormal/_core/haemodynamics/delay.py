"""Time courses moved later or earlier by any fraction of a TR, each run on its own."""

import numpy as np
from scipy.interpolate import make_interp_spline

from ..typing import Array


class Delayer:
    """Delays the columns of `series`, whose runs start at `onsets`, by a cubic spline.

    A run's first and last values stand for the time beyond it. Rows that are not `known`, such
    as those of censored volumes, are passed over.
    """

    def __init__(self, series: Array, onsets: Array, known: Array | None = None) -> None:
        known = np.ones(len(series), dtype=bool) if known is None else known
        self._runs = []
        for run, is_known in zip(*(np.split(x, onsets[1:]) for x in (series, known)), strict=True):
            times = np.flatnonzero(is_known | ~is_known.any())
            spline = make_interp_spline(times, run[times], k=min(3, len(times) - 1))
            self._runs.append((spline, np.arange(len(run)), times[0], times[-1]))

    def __call__(self, lags: Array | float) -> Array:
        """Return an array of shape (*lags.shape, n_timepoints, n_columns); `lags` are in TRs."""
        runs = [
            spline(np.clip(times - np.expand_dims(lags, -1), first, last))
            for spline, times, first, last in self._runs
        ]
        return np.concatenate(runs, axis=-2)


def delayed(series: Array, onsets: Array, lag: float, known: Array | None = None) -> Array:
    """Return `series` later by `lag` TRs; see `Delayer`."""
    return Delayer(series, onsets, known)(lag) if lag else series
