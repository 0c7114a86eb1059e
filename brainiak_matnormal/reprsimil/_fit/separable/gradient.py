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
    initial = SeparablePosterior(voxels, nearest_noise(time_cov, space_cov), start).estimate()
    data = np.hstack([block for _, block in voxels]) * voxels.scale
    residual = data - regressors.task @ initial.beta - initial.components @ initial.loadings
    start_covs(initial.spread(regressors.without_fixed(residual)), time_cov, space_cov)
    problem = RSAProblem(
        data=initial.spread(data),
        design=regressors.task,
        fixed=regressors.fixed,
        residual_var=initial.spread(voxels.scale**2),
        time_cov=time_cov,
        space_cov=space_cov,
    )
    unit = np.sqrt(float(time_scale(time_cov)))
    root = unit * start.u_factor
    components = unit * start.components
    root, components, trace = ascend_rsa(problem, root, components, stopping)
    return _estimate(problem, voxels, root, components), trace


def _estimate(problem: RSAProblem, voxels: Voxels, root: Array, components: Array) -> Estimate:
    """Summarise the fit as AR(1) noise, with a variance from each voxel's residuals.

    The coefficient is the lag-one autocorrelation of `time_cov`.
    """
    data = problem.data[:, voxels.start.varying] / voxels.scale
    weights, solved, _ = map(np.asarray, problem.posterior(data, root, components))
    temporal = np.asarray(problem.time_cov.dense())
    runs = voxels.regressors.runs
    with_predecessor = np.setdiff1d(np.arange(len(data)), runs.onsets)
    rho = (
        temporal[with_predecessor, with_predecessor - 1].sum()
        / temporal[with_predecessor, with_predecessor].sum()
    )
    # The innovation variance leaves out each run's first time point, which has no predecessor.
    unit = np.sqrt(float(time_scale(problem.time_cov)) / np.exp(runs.logdet(rho) / len(data)))
    noise = noise_model(problem.time_cov, problem.space_cov) or NoiseModel(True, "each")
    misfit = unit**2 * np.sum(data * solved, axis=0) / problem.dof
    is_random = np.arange(len(weights))[:, None] < root.shape[1] + components.shape[1]
    return voxels.estimate(
        u_factor=root / unit,
        components=components / unit,
        weights=weights * unit**is_random,
        variances=noise.best_variances(misfit, voxels.scale),
        rho=rho,
    )
