"""What every RSA solver returns, and how it becomes a fit in the data's units."""

from dataclasses import dataclass

import numpy as np

from ..._core.haemodynamics.response import Response
from ..._core.linalg import column_blocks, cov_to_corr, lower_triangular
from ..._core.typing import Array
from ...matnormal._algebra.runs import Runs
from ...matnormal.covs import CovBase
from .._data.regressors import Regressors
from .._data.subject import SubjectData


@dataclass(frozen=True)
class Estimate:
    """A fit of the `varying` voxels: ``Y = task @ beta + components @ loadings + fixed @ offsets``.

    Y is the data less their least-squares fixed effects.

    Attributes
    ----------
    varying : ndarray of bool, shape (n_all_voxels,)
    u_factor : ndarray of shape (n_conditions, rank)
        L: voxel v's responses have covariance ``(snr[v] * sigma[v])^2 L L'``.
    beta : ndarray of shape (n_conditions, n_voxels)
    components : ndarray of shape (n_timepoints, n_nureg)
    loadings : ndarray of shape (n_nureg, n_voxels)
    offsets : ndarray of shape (n_fixed, n_voxels or 1)
    sigma, rho, snr, variance : ndarray of shape (n_voxels,)
        `variance` is that of all the noise, the components' included.
    """

    regressors: Regressors
    varying: Array
    u_factor: Array
    beta: Array
    components: Array
    loadings: Array
    offsets: Array
    sigma: Array
    rho: Array
    snr: Array
    variance: Array
    solver: str

    def spread(self, values: Array) -> Array:
        """Expand values of shape (..., n_voxels) to all voxels, with zero for constant ones."""
        full = np.zeros((*values.shape[:-1], len(self.varying)))
        full[..., self.varying] = values
        return full


def signal_fraction(regressors: Regressors, u_factor: Array, scale: Array, noise: Array) -> Array:
    """Return ``signal / (signal + noise)``, in variances, averaged over voxels.

    Voxel v's responses have covariance ``scale[v]**2 * u_factor @ u_factor.T``.
    """
    gram = regressors.task.T @ regressors.task / regressors.dof
    signal = np.sum(u_factor * (gram @ u_factor), axis=(-2, -1))[..., None] * scale**2
    return np.mean(signal / (signal + noise), axis=-1)


def similarity(u_factor: Array) -> tuple[Array, Array, Array]:
    """Return `L_`, `U_` and `C_`."""
    factor = lower_triangular(u_factor)
    return factor, factor @ factor.T, cov_to_corr(factor @ factor.T)


@dataclass(frozen=True)
class SubjectFit:
    """One subject's fit in the units of the data: `MNRSA`'s attributes, without the underscore."""

    L: Array
    beta: Array
    X0: Array
    beta0: Array
    sigma: Array
    rho: Array
    nSNR: Array
    n_nureg: int
    signal_fraction: float
    lag: float
    shape: Array
    time_scale: float
    solver: str | None
    design: Array
    scan_onsets: Array
    conditions: Array
    time_cov: CovBase
    space_cov: CovBase
    voxel_names: list[str] | None

    @property
    def runs(self) -> Runs:
        return Runs(self.scan_onsets, len(self.design))

    @property
    def response(self) -> Response:
        return Response(self.lag, self.shape[0], self.shape[1], self.time_scale)

    @classmethod
    def of(cls, estimate: Estimate, subject: SubjectData) -> "SubjectFit":
        """Expand `estimate` to all voxels, and add the weights of the nuisance regressors."""
        regressors = estimate.regressors
        spread = estimate.spread
        data = subject.data
        beta = spread(estimate.beta)
        response = regressors.response
        offsets = np.hstack(
            [regressors.fixed.T @ data[:, span] for span in column_blocks(*data.shape)]
        )
        offsets += spread(estimate.offsets) - regressors.fixed.T @ regressors.design @ beta
        scale = estimate.snr * estimate.sigma
        fraction = signal_fraction(regressors, estimate.u_factor, scale, estimate.variance)
        return cls(
            L=estimate.u_factor,
            beta=beta,
            X0=np.hstack([estimate.components, regressors.nuisance]),
            beta0=np.vstack([spread(estimate.loadings), regressors.fixed_to_nuisance @ offsets]),
            sigma=spread(estimate.sigma),
            rho=spread(estimate.rho),
            nSNR=spread(estimate.snr),
            n_nureg=len(estimate.loadings),
            signal_fraction=float(fraction),
            lag=response.lag,
            shape=response.shape,
            time_scale=response.time_scale,
            solver=estimate.solver,
            design=regressors.design,
            scan_onsets=regressors.runs.onsets,
            conditions=regressors.conditions,
            time_cov=subject.time_cov,
            space_cov=subject.space_cov,
            voxel_names=subject.voxel_names,
        )
