"""Change the delay and shape of the HRF by filtering regressors that are already convolved."""

from typing import NamedTuple

import numpy as np

from ..typing import Array
from .delay import Delayer, delayed

#: The filter is a weighted sum of delayed copies of a regressor. `_DELAYS` are in units of the time
#: scale. Each row of `_TERMS` weights those copies to give one term: the regressor itself; a
#: smoothed copy minus the regressor (width); and minus a later, smoother copy (undershoot).
_DELAYS = np.array([0, -1, 1, 2, 3, 4, 5]) / 3
_TERMS = np.array([[4, 0, 0, 0, 0, 0, 0], [-4, 2, 2, 0, 0, 0, 0], [0, 0, 0, -1, -1, -1, -1]]) / 4

#: The ridge penalty that keeps the inverse filter finite at frequencies that the filter removes.
_RIDGE = 0.05


class Response(NamedTuple):
    """A change to the HRF, relative to the one that the regressors were convolved with.

    Attributes
    ----------
    lag : float
        The delay, in TRs.
    width, undershoot : float
        The weights of the terms that widen the response and deepen its undershoot.
    time_scale : float
        The time scale of those two terms, in TRs.
    """

    lag: float = 0.0
    width: float = 0.0
    undershoot: float = 0.0
    time_scale: float = 0.0

    @property
    def shape(self) -> Array:
        return np.array([self.width, self.undershoot])

    def terms(self, delayer: Delayer) -> Array:
        """Return the delayed regressors, and their derivatives by `width` and by `undershoot`."""
        return np.tensordot(_TERMS, delayer(self.lag + self.time_scale * _DELAYS), 1)

    def filtered(self, delayer: Delayer) -> Array:
        """Return the regressors in `delayer` with this delay and shape."""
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
        if not (self.lag or self.width or self.undershoot):
            return series
        return self.filtered(Delayer(series, onsets))

    def undo(self, series: Array, onsets: Array) -> Array:
        """Invert `apply` approximately: undo the delay, then deconvolve each run with a ridge."""
        series = delayed(series, onsets, -self.lag)
        if not self.shape.any():
            return series
        return np.vstack([self._deconvolved(run) for run in np.split(series, onsets[1:])])

    def _deconvolved(self, run: Array) -> Array:
        identity = np.eye(len(run))
        matrix = self._replace(lag=0).apply(identity, np.zeros(1, int))
        return np.linalg.solve(matrix.T @ matrix + _RIDGE * identity, matrix.T @ run + _RIDGE * run)
