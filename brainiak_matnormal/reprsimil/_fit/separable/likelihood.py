"""The paper's MN-RSA, in which all voxels share one temporal covariance.

``Y ~ MN(0, K, diag(voxel_var))`` with ``K = AR1(rho) + X L L' X' + F F'``, once the fixed
effects N are integrated out. With ``B = [X L, F, N]``, the AR(1) precision P and
``H = B' P B + diag(I, I, 0)``, a voxel enters through ``y' P y - y' P B inv(H) B' P y``.
"""

from dataclasses import dataclass

import numpy as np

from ...._core.typing import Array
from ....matnormal._algebra.runs import rho_powers
from ..estimate import Estimate
from ..noise import NoiseModel
from .voxels import Voxels


@dataclass(frozen=True)
class SeparableParams:
    """The temporal covariance: L (conditions x rank), F (time x n_nureg) and rho."""

    u_factor: Array
    components: Array
    rho: float


class SeparablePosterior:
    """The likelihood at given parameters, with the voxels' variances profiled out."""

    def __init__(self, voxels: Voxels, noise: NoiseModel, params: SeparableParams) -> None:
        self._voxels = voxels
        self._params = params
        regressors = voxels.regressors
        random_effects = np.hstack([regressors.task @ params.u_factor, params.components])
        self._basis = np.hstack([random_effects, regressors.fixed])
        weighted = regressors.runs.precision(params.rho, self._basis)
        has_prior = np.arange(self._basis.shape[1]) < random_effects.shape[1]
        precision = self._basis.T @ weighted + np.diag(has_prior)
        self._logdet = np.linalg.slogdet(precision)[1] + regressors.runs.logdet(params.rho)
        self._cov = np.linalg.inv(precision)

        evidence = voxels.project(weighted)
        self._weights = self._cov @ evidence
        explained = np.einsum("kv,kv->v", evidence, self._weights)
        self._misfit = (rho_powers(params.rho) @ voxels.lag_sums - explained) / regressors.dof
        self.voxel_var = noise.best_variances(self._misfit, voxels.scale)

    @property
    def loglike(self) -> float:
        """The restricted log-likelihood, in the units of the data."""
        voxels = self._voxels
        per_voxel = np.log(2 * np.pi * self.voxel_var) + self._misfit / self.voxel_var
        deviance = voxels.regressors.dof * per_voxel.sum() + len(voxels) * self._logdet
        return float(voxels.log_jacobian - deviance / 2)

    def gradient(self) -> SeparableParams:
        """Return the derivative of `loglike` with respect to each parameter."""
        voxels = self._voxels
        params = self._params
        basis = self._basis
        runs = voxels.regressors.runs
        rho = params.rho
        scaled = self._weights / self.voxel_var
        cross = voxels.combine(scaled)
        fitted = basis @ (scaled @ self._weights.T + len(voxels) * self._cov)
        by_basis = runs.precision(rho, cross - fitted)
        data_slope = np.array([0, 1, 2 * rho]) @ voxels.lag_sums @ (1 / self.voxel_var)
        model_slope = np.vdot(runs.precision_slope(rho, basis), fitted - 2 * cross)
        logdet_slope = len(voxels) * len(runs) * 2 * rho / (1 - rho**2)
        by_task, by_nuisance, _ = np.split(by_basis, self._boundaries, axis=1)
        return SeparableParams(
            u_factor=voxels.regressors.task.T @ by_task,
            components=by_nuisance,
            rho=-0.5 * float(data_slope + model_slope + logdet_slope),
        )

    def estimate(self) -> Estimate:
        """Return the parameters with each voxel's posterior mean weights."""
        params = self._params
        return self._voxels.estimate(
            u_factor=params.u_factor,
            components=params.components,
            weights=self._weights,
            variances=self.voxel_var,
            rho=params.rho,
        )

    @property
    def _boundaries(self) -> Array:
        """The columns at which F and N start in ``B = [X L, F, N]``."""
        return np.cumsum([self._params.u_factor.shape[1], self._params.components.shape[1]])
