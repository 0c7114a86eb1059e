"""Covariances of stationary autoregressive noise that restarts with each run."""

import numpy as np
from numpy.typing import ArrayLike

from ..._checks import check_onsets, check_positive
from ..._typing import Array, Tensor
from .. import ops
from .._runs import Runs, rho_powers
from ..parameters import Correlation, Positive
from .base import CovBase


class CovAR1(CovBase):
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
        self.sigma: Tensor = Positive(1.0 if sigma is None else check_positive(sigma, "sigma"))
        self.scan_onsets = None if scan_onsets is None else check_onsets(scan_onsets, None)
        super().__init__(size)

    def _set_size(self, size: int) -> None:
        check_onsets(self.scan_onsets, size)
        super()._set_size(size)

    @property
    def _runs(self) -> Runs:
        return Runs(check_onsets(self.scan_onsets, self.size), self._known_size)

    def solve(self, X: Tensor) -> Tensor:
        series = self._operand(X)
        return self._runs.precision(self.rho, series) / self.sigma**2

    @property
    def logdet(self) -> Tensor:
        return 2 * self._known_size * ops.log(self.sigma) + self._runs.logdet(self.rho)

    def _statistics(self, root: Array) -> Array:
        return self._runs.lag_sums(root).sum(axis=1)

    def _fit_statistics(self, statistics: Array) -> None:
        self.rho = self._runs.likeliest_rho(statistics)
        self.sigma = np.sqrt(rho_powers(self.rho) @ statistics / self._known_size)
