"""The algebra of AR(1) noise that restarts with each run.

With unit innovations the precision is ``P = (1 + rho^2) I - rho D - rho^2 E``, where D links
neighbours within a run and the diagonal E marks each run's first and last time point.
"""

from functools import cached_property

import numpy as np
from numpy.polynomial import Polynomial
from scipy.linalg.lapack import dtbtrs

from ..._core.typing import Array, Tensor
from .. import ops

#: Estimates stay this far inside the unit interval, where the noise is stationary.
MAX_RHO = 0.999


class Runs:
    """The division of `n_timepoints` into runs that start at `onsets`.

    Methods act on the columns of arrays of shape (n_timepoints, n_columns).
    """

    def __init__(self, onsets: Array, n_timepoints: int) -> None:
        self.onsets = onsets
        self.n_timepoints = n_timepoints
        self.lengths = np.diff(onsets, append=n_timepoints)
        self.ends = np.concatenate([onsets, onsets + self.lengths - 1])

    def __len__(self) -> int:
        return len(self.onsets)

    @cached_property
    def _is_first(self) -> Array:
        return np.bincount(self.onsets, minlength=self.n_timepoints).astype(float)[:, None]

    @cached_property
    def _end_count(self) -> Array:
        return np.bincount(self.ends, minlength=self.n_timepoints).astype(float)[:, None]

    @cached_property
    def positions(self) -> Array:
        """Each time point's index within its run."""
        return np.arange(self.n_timepoints) - np.repeat(self.onsets, self.lengths)

    def roll(self, series: Array, shifts: Array) -> Array:
        """Return `series` with each run shifted circularly by its own number of steps."""
        within = (self.positions - np.repeat(shifts, self.lengths)) % self.lengths.repeat(
            self.lengths
        )
        return series[np.repeat(self.onsets, self.lengths) + within]

    def baselines(self) -> Array:
        """Return one indicator column for each run."""
        return np.repeat(np.eye(len(self)), self.lengths, axis=0)

    def split(self, series: Array) -> list[Array]:
        """Return a view of each run."""
        return np.split(series, self.onsets[1:])

    def center(self, series: Array) -> Array:
        """Subtract each run's mean."""
        return np.vstack([run - run.mean(axis=0) for run in self.split(series)])

    def center_exactly(self, series: Array) -> Array:
        """Subtract each run's mean, and leave a constant column at zero, not at rounding error."""
        return self.center(series - np.repeat(series[self.onsets], self.lengths, axis=0))

    def previous(self, series: Tensor) -> Tensor:
        """Return each time point's predecessor, or zero at the start of a run."""
        return (1 - self._is_first) * ops.concatenate([series[-1:], series[:-1]])

    def neighbours(self, series: Tensor) -> Tensor:
        """Return ``D @ series``."""
        linked = (1 - self._is_first) * series
        return self.previous(series) + ops.concatenate([linked[1:], linked[:1]])

    def precision(self, rho: Tensor, series: Tensor) -> Tensor:
        """Return ``P @ series``."""
        return (1 + rho**2 * (1 - self._end_count)) * series - rho * self.neighbours(series)

    def precision_slope(self, rho: float, series: Array) -> Array:
        """Return ``dP/drho @ series``."""
        return 2 * rho * (1 - self._end_count) * series - self.neighbours(series)

    def logdet(self, rho: Tensor) -> Tensor:
        """Return the log-determinant of the covariance, the inverse of P."""
        return -len(self) * ops.log(1 - rho**2)

    def whiten(self, rho: Tensor, series: Tensor) -> Tensor:
        """Return the innovations ``W @ series``, where ``W' W = P``."""
        return self._innovation_gain(rho) * series - rho * self.previous(series)

    def colour(self, rho: float, innovations: Array, transpose: bool = False) -> Array:
        """Return ``inv(W) @ innovations``, or the same with W transposed."""
        if innovations.size == 0:
            return innovations
        below = -rho * (1 - np.roll(self._is_first, -1))
        bands = np.hstack([self._innovation_gain(rho), below]).T
        return dtbtrs(bands, innovations, uplo="L", trans="T" if transpose else "N")[0]

    def lag_sums(self, series: Array) -> Array:
        """Return sums of shape (3, n_columns): ``y' P y`` is ``[1, rho, rho^2] @ sums``."""
        total = np.einsum("tv,tv->v", series, series)
        lagged = sum(np.einsum("tv,tv->v", run[1:], run[:-1]) for run in self.split(series))
        return np.stack([total, -2 * lagged, total - np.sum(series[self.ends] ** 2, axis=0)])

    def likeliest_rho(self, lag_sums: Array) -> float:
        """Return the maximum-likelihood rho, the variance profiled out: a root of a cubic."""
        misfit = Polynomial(lag_sums / lag_sums[0])
        rho = Polynomial([0, 1])
        slope = self.n_timepoints * misfit.deriv() * (1 - rho**2) + 2 * len(self) * rho * misfit
        candidates = np.clip(np.append(slope.roots().real, [-1, 0, 1]), -MAX_RHO, MAX_RHO)
        deviance = self.n_timepoints * np.log(misfit(candidates)) + self.logdet(candidates)
        return float(candidates[np.argmin(deviance)])

    def _innovation_gain(self, rho: Tensor) -> Tensor:
        return 1 + (ops.sqrt(1 - rho**2) - 1) * self._is_first


def rho_powers(rho: float | Array) -> Array:
    """Return ``[1, rho, rho^2]`` along the last axis: the weights of `Runs.lag_sums`."""
    return np.power.outer(rho, np.arange(3))


def autocorrelation(lag_sums: Array) -> Array:
    """Return the lag-one autocorrelation from `Runs.lag_sums`; zero for an all-zero series."""
    total = np.maximum(lag_sums[0], np.finfo(float).tiny)
    return np.clip(-0.5 * lag_sums[1] / total, -MAX_RHO, MAX_RHO)
