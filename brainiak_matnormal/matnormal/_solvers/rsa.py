"""Maximise ``log MN(Y | N b, time_cov + X L L' X' + F F', space_cov)`` plus the priors.

Y is time x voxels, X time x conditions, L conditions x rank, F time x n_nureg, and N time x fixed
effects, whose weights b are integrated out. This is the paper's MN-RSA (equation 8), with
``U = L L'``, on the gradient engine and for any pair of covariances.
"""

from dataclasses import dataclass

import numpy as np

from ..._core.convergence import Stopping, Trace
from ..._core.tensors import tensorflow
from ..._core.typing import Array, Tensor
from .. import ops
from .._fitting.autodiff import run_ascent
from ..covs import CovBase, CovDiagonal, CovIdentity, CovIsotropic
from ..parameters import Parameter

#: The least noise variance of a voxel, as a share of its least-squares residual variance.
#: With fewer voxels than time points, the likelihood grows without bound as a nuisance
#: time course copies one voxel and that voxel's variance goes to zero.
LEAST_RESIDUAL_SHARE = 1e-4


@dataclass(frozen=True)
class RSAProblem:
    """The data, design and orthonormal fixed effects, and covariances that are fitted in place.

    `residual_var` is each voxel's least-squares residual variance. A voxel for which it is zero
    must be all zero, and is left out.
    """

    data: Array
    design: Array
    fixed: Array
    residual_var: Array
    time_cov: CovBase
    space_cov: CovBase

    @property
    def dof(self) -> int:
        return len(self.data) - self.fixed.shape[1]

    @property
    def profiles_variances(self) -> bool:
        """Whether the voxels' variances have a closed form, and so need not be searched for."""
        cov = self.space_cov
        return type(cov) is CovDiagonal and not cov.parameters["diag_var"].fixed

    def posterior(self, data: Tensor, u_factor: Tensor, components: Tensor) -> tuple[Tensor, ...]:
        """Return the weights of ``[X L, F, N]``, the data times inv(K), and K's log-determinant."""
        basis = ops.concatenate([self.design @ u_factor, components, self.fixed], axis=1)
        has_prior = np.arange(basis.shape[1]) < basis.shape[1] - self.fixed.shape[1]
        weighted = ops.transpose(self.time_cov.solve(basis))
        factor = ops.cholesky(weighted @ basis + np.diag(has_prior.astype(float)))
        weights = ops.cho_solve(factor, weighted) @ data
        logdet = self.time_cov.logdet + 2 * ops.sum(ops.log(ops.diagonal(factor)))
        return weights, self.time_cov.solve(data - basis @ weights), logdet

    def loglike(self, data: Tensor, u_factor: Tensor, components: Tensor) -> Tensor:
        _, solved, time_logdet = self.posterior(data, u_factor, components)
        varying = (self.residual_var > 0).astype(float)
        if self.profiles_variances:
            misfits = ops.sum(data * solved, axis=0)
            variances = self.best_variances(misfits)
            misfit = ops.sum(misfits / variances)
            logdet = ops.sum(ops.log(variances))
        else:
            spatial = self.space_cov.solve(ops.transpose(data))
            misfit = ops.sum(spatial * ops.transpose(solved))
            logdet = self._space_logdet(varying)
        volume = varying.sum() * (self.dof * np.log(2 * np.pi) + time_logdet) + self.dof * logdet
        return -0.5 * (volume + misfit)

    def best_variances(self, misfits: Tensor) -> Tensor:
        """Return each voxel's likeliest variance; one for a voxel that is left out."""
        floor = LEAST_RESIDUAL_SHARE * self.residual_var / time_scale(self.time_cov)
        return ops.maximum(misfits / self.dof, floor) + (self.residual_var == 0).astype(float)

    def _space_logdet(self, varying: Array) -> Tensor:
        cov = self.space_cov
        if varying.all() or type(cov) in (CovIdentity, CovIsotropic):
            return cov.logdet * varying.mean()
        if isinstance(cov, CovDiagonal):
            return ops.sum(varying * ops.log(cov.diag_var))
        raise ValueError(
            f"Voxel {np.argmin(varying)} is constant, and cannot be left out of a "
            f"{type(cov).__name__}. Remove it from the data and from the covariance."
        )


def time_scale(time_cov: CovBase) -> Tensor:
    """Return the geometric mean of the innovations' variances: about sigma^2 for AR(1) noise."""
    return ops.exp(time_cov.logdet / time_cov._known_size)


def ascend_rsa(
    problem: RSAProblem, u_factor: Array, components: Array, stopping: Stopping
) -> tuple[Array, Array, Trace]:
    """Return the likeliest L and F, starting from those given."""
    task_step, nuisance_step = _steps(problem, u_factor, components)
    moves = [Parameter(np.zeros(start.shape)) for start in (u_factor, components)]
    data = tensorflow().constant(problem.data)

    def current() -> tuple[Tensor, Tensor]:
        return u_factor + task_step @ moves[0].value, components + nuisance_step @ moves[1].value

    covs = [problem.time_cov]
    if not problem.profiles_variances:
        covs.append(problem.space_cov)
    n_voxels = int(np.count_nonzero(problem.residual_var))
    trace = run_ascent(lambda: problem.loglike(data, *current()), moves + covs, stopping, n_voxels)
    if problem.profiles_variances:
        solved = np.asarray(problem.posterior(problem.data, *current())[1])
        misfits = np.sum(problem.data * solved, axis=0)
        problem.space_cov.diag_var = np.asarray(problem.best_variances(misfits))
    return *current(), trace


def _steps(problem: RSAProblem, u_factor: Array, components: Array) -> tuple[Array, Array]:
    """Return steps in L and F along which the likelihood curves as it does in the covariances."""
    random = np.hstack([problem.design @ u_factor, components])
    root = np.linalg.cholesky(np.asarray(problem.time_cov.dense()) + random @ random.T)
    triangle = np.linalg.qr(np.linalg.solve(root, problem.design))[1]
    gain = np.sqrt(len(root))
    return gain * np.linalg.inv(triangle), gain * root
