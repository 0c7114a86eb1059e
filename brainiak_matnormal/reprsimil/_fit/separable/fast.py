"""L-BFGS from the start to the maximum of the objective of `likelihood`."""

import numpy as np

from ...._core.convergence import Stopping, Trace
from ...._core.solvers.optimize import ascend
from ...._core.typing import Array
from ....matnormal._algebra.runs import MAX_RHO
from ..._data.regressors import Regressors
from ..estimate import Estimate
from ..noise import NoiseModel
from .likelihood import SeparableParams, SeparablePosterior
from .voxels import Voxels

#: Above every start, yet below one, where the likelihood is not defined.
_RHO_BOUND = (1 + MAX_RHO) / 2


def fit_separable(
    voxels: Voxels, noise: NoiseModel, start: SeparableParams, stopping: Stopping
) -> tuple[Estimate, Trace]:
    """Maximise the likelihood of the paper's model."""
    preconditioner = Preconditioner(voxels.regressors, start, noise.learns_rho)

    def objective(x: Array) -> tuple[float, Array]:
        posterior = SeparablePosterior(voxels, noise, preconditioner.params(x))
        return posterior.loglike, preconditioner.chain_rule(x, posterior.gradient())

    best, trace = ascend(objective, np.zeros(preconditioner.size), stopping, scale=len(voxels))
    return SeparablePosterior(voxels, noise, preconditioner.params(best)).estimate(), trace


class Preconditioner:
    """Coordinates round a start in which the likelihood curves about equally in every direction.

    A step in F is multiplied by the square root of the start's temporal covariance K, and
    one in L by that of ``inv(X' inv(K) X)``. Without this, a strong nuisance component
    makes L-BFGS take thousands of iterations.
    """

    def __init__(self, regressors: Regressors, start: SeparableParams, learns_rho: bool) -> None:
        self._start = start
        self._runs = regressors.runs
        fixed = np.linalg.qr(self._runs.whiten(start.rho, regressors.fixed))[0]
        white = self._runs.whiten(start.rho, np.hstack([regressors.task, start.components]))
        task, components = np.split(white - fixed @ (fixed.T @ white), [regressors.n_conditions], 1)
        random = np.hstack([task @ start.u_factor, components])
        self._axes, sizes, _ = np.linalg.svd(random, full_matrices=False)
        self._gains = np.sqrt(1 + sizes**2)
        self._task_step = np.linalg.inv(np.linalg.qr(self._stretch(task, -1), mode="r"))
        self._rho_step = learns_rho / np.sqrt(regressors.dof * (1 - start.rho**2))
        self.size = start.u_factor.size + start.components.size + 1

    def params(self, x: Array) -> SeparableParams:
        """Return the parameters at coordinates `x`."""
        start = self._start
        task, components = np.split(x[:-1], [start.u_factor.size])
        white = self._stretch(components.reshape(start.components.shape))
        return SeparableParams(
            u_factor=start.u_factor + self._task_step @ task.reshape(start.u_factor.shape),
            components=start.components + self._runs.colour(start.rho, white),
            rho=self._rho(x),
        )

    def chain_rule(self, x: Array, gradient: SeparableParams) -> Array:
        """Turn a gradient with respect to the parameters into one with respect to `x`."""
        task = self._task_step.T @ gradient.u_factor
        white = self._runs.colour(self._start.rho, gradient.components, transpose=True)
        rho = gradient.rho * self._rho_step * (_RHO_BOUND - self._rho(x) ** 2 / _RHO_BOUND)
        return np.concatenate([task.ravel(), self._stretch(white).ravel(), [rho]])

    def _rho(self, x: Array) -> float:
        free = np.arctanh(self._start.rho / _RHO_BOUND) + self._rho_step * x[-1]
        return float(_RHO_BOUND * np.tanh(free))

    def _stretch(self, white: Array, power: int = 1) -> Array:
        """Multiply by the whitened K to half the given power."""
        return white + (self._axes * (self._gains**power - 1)) @ (self._axes.T @ white)
