"""A change to the haemodynamic response, as a filter of the time courses that it gave."""

from typing import NamedTuple

import numpy as np

from ..typing import Array
from .delay import Delayer, delayed

#: Delays in units of the time scale, and their weights in three terms: the time course itself, a
#: smoothed copy less itself, and the negative of a later, smoother copy.
_DELAYS = np.array([0, -1, 1, 2, 3, 4, 5]) / 3
_TERMS = np.array([[4, 0, 0, 0, 0, 0, 0], [-4, 2, 2, 0, 0, 0, 0], [0, 0, 0, -1, -1, -1, -1]]) / 4

#: The ridge penalty that keeps the inverse filter finite at frequencies that the filter removes.
_RIDGE = 0.05


class Response(NamedTuple):
    """The delay in TRs, the weights that widen and deepen the response, and their scale in TRs."""

    lag: float = 0.0
    width: float = 0.0
    undershoot: float = 0.0
    time_scale: float = 0.0

    @property
    def shape(self) -> Array:
        return np.array([self.width, self.undershoot])

    def terms(self, delayer: Delayer) -> Array:
        """Return the delayed time courses, and what a unit of width and of undershoot adds."""
        return np.tensordot(_TERMS, delayer(self.lag + self.time_scale * _DELAYS), 1)

    def filtered(self, delayer: Delayer) -> Array:
        if not self.shape.any():
            return delayer(self.lag)
        lags = self.lag + self.time_scale * _DELAYS
        weights = [1, *self.shape] @ _TERMS
        total = weights[0] * delayer(lags[0])
        for lag, weight in zip(lags[1:], weights[1:], strict=True):  # One at a time, for memory.
            total += weight * delayer(lag)
        return total

    def apply(self, series: Array, onsets: Array) -> Array:
        """Filter each run of each column."""
        return self.filtered(Delayer(series, onsets)) if any(self[:3]) else series

    def undo(self, series: Array, onsets: Array) -> Array:
        """Return the time courses that `apply` would turn into nearly `series`."""
        series = delayed(series, onsets, -self.lag)
        if not self.shape.any():
            return series
        return np.vstack([self._deconvolved(run) for run in np.split(series, onsets[1:])])

    def _deconvolved(self, run: Array) -> Array:
        identity = np.eye(len(run))
        matrix = self._replace(lag=0).apply(identity, np.zeros(1, int))
        return np.linalg.solve(matrix.T @ matrix + _RIDGE * identity, matrix.T @ run + _RIDGE * run)
