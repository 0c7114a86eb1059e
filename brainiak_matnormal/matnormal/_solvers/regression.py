"""Maximise ``log MN(Y | X B, time_cov, space_cov)`` plus the covariances' priors.

Y is time x voxels, X time x conditions, and B is always at its generalised least squares. This is
the paper's equation 6.
"""

import numpy as np

from ..._core.convergence import Stopping, Trace, iterate
from ..._core.tensors import tensorflow
from ..._core.typing import Array, Tensor
from .._algebra.solves import gls_weights
from .._fitting.autodiff import run_ascent
from .._fitting.refit import ScatterFit, start_covs
from ..covs import CovBase
from ..matnormal_likelihoods import matnorm_logp


def fit_by_alternating(
    design: Array, data: Array, time_cov: CovBase, space_cov: CovBase, stopping: Stopping
) -> Trace:
    def sweep() -> float:
        residual = data - design @ gls_weights(design, data, time_cov)
        ScatterFit(space_cov)(residual.T, time_cov.solve(residual).T, len(data))
        ScatterFit(time_cov)(residual, space_cov.solve(residual.T).T, data.shape[1])
        return float(matnorm_logp(residual, time_cov, space_cov) + time_cov.logp + space_cov.logp)

    return iterate(sweep, stopping, data.size)


def fit_by_gradient(
    design: Array, data: Array, time_cov: CovBase, space_cov: CovBase, stopping: Stopping
) -> Trace:
    residual = data - design @ np.linalg.lstsq(design, data)[0]
    start_covs(residual, time_cov, space_cov)
    basis = tensorflow().constant(np.linalg.qr(design)[0])
    noise = tensorflow().constant(residual)

    def logp() -> Tensor:
        fitted = basis @ gls_weights(basis, noise, time_cov)
        return matnorm_logp(noise - fitted, time_cov, space_cov)

    return run_ascent(logp, [time_cov, space_cov], stopping, data.size)
