"""MN-RSA with any covariances: gradient steps from the fast engine's start."""

import numpy as np

from ...._core.convergence import Stopping, Trace
from ...._core.typing import Array
from ....matnormal._fitting.refit import start_covs
from ....matnormal._solvers.rsa import RSAProblem, ascend_rsa, time_scale
from ....matnormal.covs import CovBase, CovDiagonal
from ..estimate import Estimate
from ..noise import NoiseModel, noise_model
from .likelihood import SeparableParams, SeparablePosterior
from .voxels import Voxels


def nearest_noise(time_cov: CovBase, space_cov: CovBase) -> NoiseModel:
    """Return the fast engine's model that is most like the covariances."""
    nearest = NoiseModel(True, "each" if isinstance(space_cov, CovDiagonal) else "one")
    return noise_model(time_cov, space_cov) or nearest


def fit_gradient(
    voxels: Voxels,
    time_cov: CovBase,
    space_cov: CovBase,
    start: SeparableParams,
    stopping: Stopping,
) -> tuple[Estimate, Trace]:
    """Fit the paper's model, and both covariances in place."""
    regressors = voxels.regressors
    first = SeparablePosterior(voxels, nearest_noise(time_cov, space_cov), start).estimate()
    data = np.hstack([block for _, block in voxels]) * voxels.scale
    residual = data - regressors.task @ first.beta - first.components @ first.loadings
    start_covs(first.spread(regressors.without_fixed(residual)), time_cov, space_cov)
    problem = RSAProblem(
        data=first.spread(data),
        design=regressors.task,
        fixed=regressors.fixed,
        residual_var=first.spread(voxels.scale**2),
        time_cov=time_cov,
        space_cov=space_cov,
    )
    unit = np.sqrt(float(time_scale(time_cov)))
    root = unit * start.u_factor
    components = unit * start.components
    root, components, trace = ascend_rsa(problem, root, components, stopping)
    return _estimate(problem, voxels, root, components), trace


def _estimate(problem: RSAProblem, voxels: Voxels, root: Array, components: Array) -> Estimate:
    """Describe each voxel's noise by its own misfit, and by `time_cov`'s lag-one correlation."""
    data = problem.data[:, voxels.start.varying] / voxels.scale
    weights, solved, _ = map(np.asarray, problem.posterior(data, root, components))
    temporal = np.asarray(problem.time_cov.dense())
    runs = voxels.regressors.runs
    linked = np.setdiff1d(np.arange(len(data)), runs.onsets)
    rho = temporal[linked, linked - 1].sum() / temporal[linked, linked].sum()
    # The innovation variance leaves out each run's first time point, which has no predecessor.
    unit = np.sqrt(float(time_scale(problem.time_cov)) / np.exp(runs.logdet(rho) / len(data)))
    noise = noise_model(problem.time_cov, problem.space_cov) or NoiseModel(True, "each")
    misfit = unit**2 * np.sum(data * solved, axis=0) / problem.dof
    is_random = np.arange(len(weights))[:, None] < root.shape[1] + components.shape[1]
    found = weights * unit**is_random, noise.best_variances(misfit, voxels.scale), rho
    return voxels.estimate(root / unit, components / unit, *found)
