"""Covariances of stationary autoregressive noise that restarts with each run."""

import numpy as np
from numpy.typing import ArrayLike

from ..._core.checks import as_real_array, check_count, check_onsets, check_positive
from ..._core.typing import Array, Tensor
from .. import ops
from .._algebra.runs import Runs, rho_powers
from ..parameters import Correlation, Positive
from ._base import CovBase


class _Autoregressive(CovBase):
    def __init__(
        self, size: int | None, sigma: float | None, scan_onsets: ArrayLike | None
    ) -> None:
        self.sigma: Tensor = Positive(1.0 if sigma is None else check_positive(sigma, "sigma"))
        self.scan_onsets = None if scan_onsets is None else check_onsets(scan_onsets, None)
        super().__init__(size)

    def _set_size(self, size: int) -> None:
        check_onsets(self.scan_onsets, size)
        super()._set_size(size)

    @property
    def _runs(self) -> Runs:
        return Runs(check_onsets(self.scan_onsets, self.size), self._known_size)

    def _rescale(self, factor: float) -> bool:
        return self._multiply("sigma", np.sqrt(factor))


class CovAR1(_Autoregressive):
    """First-order autoregressive noise: ``x[t] = rho * x[t - 1] + sigma * innovation``.

    Parameters
    ----------
    size : int, optional
    rho : float in (-1, 1), default 0
    sigma : float, default 1
        The standard deviation of the innovations.
    scan_onsets : array-like of shape (n_runs,), optional
        The first index of each run. Runs are independent.
    """

    def __init__(
        self,
        size: int | None = None,
        rho: float | None = None,
        sigma: float | None = None,
        scan_onsets: ArrayLike | None = None,
    ) -> None:
        if np.ndim(rho):  # type: ignore[arg-type]
            raise ValueError(f"rho must be one number, got {rho!r}.")
        self.rho: Tensor = Correlation(0.0 if rho is None else rho, name="rho")
        super().__init__(size, sigma, scan_onsets)

    def solve(self, X: Tensor) -> Tensor:
        series = self._operand(X)
        return self._runs.precision(self.rho, series) / self.sigma**2

    @property
    def logdet(self) -> Tensor:
        return 2 * self._known_size * ops.log(self.sigma) + self._runs.logdet(self.rho)

    @property
    def log_sigma(self) -> Tensor:
        """The logarithm of `sigma`."""
        return ops.log(self.sigma)

    def _statistics(self, left: Array, right: Array) -> Array:
        total = np.vdot(left, right)
        ends = self._runs.ends
        lagged = float(np.vdot(left, self._runs.neighbours(right)))
        return np.array([total, -lagged, total - np.vdot(left[ends], right[ends])])

    def _fit_statistics(self, statistics: Array) -> None:
        self.rho = self._runs.likeliest_rho(statistics)
        self.sigma = np.sqrt(rho_powers(self.rho) @ statistics / self._known_size)


class CovAR(_Autoregressive):
    """Autoregressive noise of any order: ``x[t] = sum_k coefficients[k] * x[t - 1 - k] + ...``.

    The parameter is `partial`, the partial autocorrelations, which keeps the noise stationary.

    Parameters
    ----------
    size : int, optional
    order : int, optional
        By default the number of `coefficients`, or else 2.
    coefficients : array-like of shape (order,), default 0
    sigma : float, default 1
        The standard deviation of the innovations.
    scan_onsets : array-like of shape (n_runs,), optional
        The first index of each run. Runs are independent.
    """

    def __init__(
        self,
        size: int | None = None,
        order: int | None = None,
        coefficients: ArrayLike | None = None,
        sigma: float | None = None,
        scan_onsets: ArrayLike | None = None,
    ) -> None:
        if coefficients is None:
            coefficients = np.zeros(check_count(2 if order is None else order, "order"))
        given = as_real_array(coefficients, "coefficients")
        if given.ndim != 1 or not given.size or order not in (None, len(given)):
            raise ValueError(f"coefficients must hold one number for each lag, got {given}.")
        self.partial: Tensor = Correlation(_partial_autocorrelations(given))
        super().__init__(size, sigma, scan_onsets)

    @property
    def order(self) -> int:
        return self.partial.shape[0]

    @property
    def coefficients(self) -> Tensor:
        """The weights of the lags, nearest first."""
        return self._predictors()[0][-1]

    def solve(self, X: Tensor) -> Tensor:
        series = self._operand(X)
        weights, log_var = (ops.take(table, self._history()) for table in self._predictors())
        errors = series
        for lag in range(self.order):
            errors = errors - weights[:, lag, None] * _roll(series, lag + 1)
        result = errors = errors * ops.exp(-log_var)[:, None]
        for lag in range(self.order):
            result = result - _roll(weights[:, lag, None] * errors, -lag - 1)
        return result

    @property
    def logdet(self) -> Tensor:
        return ops.sum(ops.take(self._predictors()[1], self._history()))

    def _history(self) -> Array:
        """Count each time point's usable predecessors in its run."""
        return np.minimum(np.concatenate([np.arange(n) for n in self._runs.lengths]), self.order)

    def _predictors(self) -> tuple[Tensor, Tensor]:
        """Return the best weights and log error variance for each length of history (Levinson)."""
        partial = self.partial
        order = self.order
        rows = [np.zeros(order)]
        for lag in range(order):
            mirror = np.eye(order)[np.arange(lag)[::-1].tolist() + list(range(lag, order))]
            step = np.eye(order)[lag] - ops.sum(mirror * rows[-1], axis=1)
            rows.append(rows[-1] + partial[lag] * step)
        unexplained = ops.sum(np.triu(np.ones((order + 1, order))) * ops.log(1 - partial**2), 1)
        return ops.stack(rows), 2 * ops.log(self.sigma) - unexplained


def _roll(series: Tensor, shift: int) -> Tensor:
    """Shift rows down, wrapping round. What wraps meets a weight of zero."""
    cut = -shift % series.shape[0]
    return ops.concatenate([series[cut:], series[:cut]])


def _partial_autocorrelations(coefficients: Array) -> Array:
    """Run Levinson's recursion backward."""
    partial = np.zeros(len(coefficients))
    weights = coefficients
    for lag in reversed(range(len(partial))):
        partial[lag] = weights[lag]
        if not abs(partial[lag]) < 1:
            raise ValueError(
                f"The AR coefficients {coefficients} do not describe a stationary process."
            )
        weights = (weights[:lag] + partial[lag] * weights[:lag][::-1]) / (1 - partial[lag] ** 2)
    return partial
