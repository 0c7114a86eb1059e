"""The fast engine for the paper's model: L-BFGS on the objective of `likelihood`."""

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

    def objective(coordinates: Array) -> tuple[float, Array]:
        posterior = SeparablePosterior(voxels, noise, preconditioner.params(coordinates))
        return posterior.loglike, preconditioner.chain_rule(coordinates, posterior.gradient())

    best, trace = ascend(objective, np.zeros(preconditioner.size), stopping, scale=len(voxels))
    return SeparablePosterior(voxels, noise, preconditioner.params(best)).estimate(), trace


class Preconditioner:
    """Coordinates, centred on a start, in which the likelihood has about equal curvature.

    A step in F is multiplied by the square root of the start's temporal covariance K, and
    one in L by that of ``inv(X' inv(K) X)``. Without this, a strong nuisance component
    makes L-BFGS take thousands of iterations.
    """

    def __init__(self, regressors: Regressors, start: SeparableParams, learns_rho: bool) -> None:
        self._start = start
        self._runs = regressors.runs
        fixed = np.linalg.qr(self._runs.whiten(start.rho, regressors.fixed))[0]
        white = self._runs.whiten(start.rho, np.hstack([regressors.task, start.components]))
        white = white - fixed @ (fixed.T @ white)
        task, components = np.split(white, [regressors.n_conditions], axis=1)
        random_effects = np.hstack([task @ start.u_factor, components])
        self._axes, singular_values, _ = np.linalg.svd(random_effects, full_matrices=False)
        self._gains = np.sqrt(1 + singular_values**2)
        self._task_step = np.linalg.inv(np.linalg.qr(self._stretch(task, -1), mode="r"))
        self._rho_step = 0.0
        if learns_rho:
            self._rho_step = 1 / np.sqrt(regressors.dof * (1 - start.rho**2))
        self.size = start.u_factor.size + start.components.size + 1

    def params(self, coordinates: Array) -> SeparableParams:
        """Return the parameters at these `coordinates`."""
        start = self._start
        task, components = np.split(coordinates[:-1], [start.u_factor.size])
        white = self._stretch(components.reshape(start.components.shape))
        return SeparableParams(
            u_factor=start.u_factor + self._task_step @ task.reshape(start.u_factor.shape),
            components=start.components + self._runs.colour(start.rho, white),
            rho=self._rho(coordinates),
        )

    def chain_rule(self, coordinates: Array, gradient: SeparableParams) -> Array:
        """Turn a gradient in the parameters into one in the `coordinates`."""
        task = self._task_step.T @ gradient.u_factor
        white = self._runs.colour(self._start.rho, gradient.components, transpose=True)
        rho = (
            gradient.rho * self._rho_step * (_RHO_BOUND - self._rho(coordinates) ** 2 / _RHO_BOUND)
        )
        return np.concatenate([task.ravel(), self._stretch(white).ravel(), [rho]])

    def _rho(self, coordinates: Array) -> float:
        free = np.arctanh(self._start.rho / _RHO_BOUND) + self._rho_step * coordinates[-1]
        return float(_RHO_BOUND * np.tanh(free))

    def _stretch(self, white: Array, power: int = 1) -> Array:
        """Multiply by the whitened K raised to ``power / 2``."""
        return white + (self._axes * (self._gains**power - 1)) @ (self._axes.T @ white)
