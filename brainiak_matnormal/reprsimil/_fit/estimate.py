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
        """Put values of shape (..., n_voxels) in their places; left-out voxels get zero."""
        full = np.zeros((*values.shape[:-1], len(self.varying)))
        full[..., self.varying] = values
        return full


def signal_fraction(regressors: Regressors, u_factor: Array, scale: Array, noise: Array) -> Array:
    """Average over voxels the variance of responses of this `scale`, over it plus the `noise`."""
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
        return cls(
            estimate.u_factor,
            beta,
            np.hstack([estimate.components, regressors.nuisance]),
            np.vstack([spread(estimate.loadings), regressors.fixed_to_nuisance @ offsets]),
            spread(estimate.sigma),
            spread(estimate.rho),
            spread(estimate.snr),
            len(estimate.loadings),
            float(signal_fraction(regressors, estimate.u_factor, scale, estimate.variance)),
            response.lag,
            response.shape,
            response.time_scale,
            estimate.solver,
            regressors.design,
            regressors.runs.onsets,
            regressors.conditions,
            subject.time_cov,
            subject.space_cov,
            subject.voxel_names,
        )
