"""Which covariances the fast engine covers, and how its results are written into them."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..._core.typing import Array
from ...matnormal._solvers.rsa import LEAST_RESIDUAL_SHARE
from ...matnormal.covs import CovAR1, CovBase, CovDiagonal, CovIdentity, CovIsotropic
from .._data.subject import SubjectData
from .estimate import Estimate, SubjectFit


@dataclass(frozen=True)
class NoiseModel:
    """Whether the noise's rho is estimated, and how many variances: one per voxel, one, or none."""

    learns_rho: bool
    variances: Literal["each", "one", "none"]

    def best_variances(self, misfit: Array, scale: Array) -> Array:
        """Return the maximum-likelihood noise variances of voxels that were divided by `scale`.

        `misfit` is each such voxel's mean squared residual.
        """
        if self.variances == "each":
            return np.maximum(misfit, LEAST_RESIDUAL_SHARE)
        unit = scale**-2
        return unit * np.mean(misfit / unit) if self.variances == "one" else unit


def noise_model(time_cov: CovBase, space_cov: CovBase) -> NoiseModel | None:
    """Describe the covariances to the fast engine; None if it cannot fit them."""
    # Subclasses may change the formulas or add a prior, so only the classes themselves count.
    time = type(time_cov)
    space = type(space_cov)
    if time not in (CovIdentity, CovIsotropic, CovAR1):
        return None
    if space not in (CovIdentity, CovIsotropic, CovDiagonal):
        return None
    if any(p.fixed for cov in (time_cov, space_cov) for p in cov.parameters.values()):
        return None
    if space is CovDiagonal:
        return NoiseModel(time is CovAR1, "each")
    return NoiseModel(time is CovAR1, "none" if time is space is CovIdentity else "one")


def subject_fit(estimate: Estimate, subject: SubjectData) -> SubjectFit:
    """Write the fitted noise into the subject's covariances, and return the whole fit.

    The spatial covariance carries the noise's scale, unless it is the identity.
    """
    time_cov = subject.time_cov
    space_cov = subject.space_cov
    variances = estimate.sigma**2
    time_var = float(variances.mean()) if isinstance(space_cov, CovIdentity) else 1.0
    if isinstance(space_cov, CovDiagonal):
        space_cov.diag_var = np.where(estimate.varying, estimate.spread(variances), 1.0)
    elif isinstance(space_cov, CovIsotropic):
        space_cov.var = variances.mean()
    if isinstance(time_cov, CovAR1):
        time_cov.rho = estimate.rho.mean()
        time_cov.sigma = np.sqrt(time_var)
    elif isinstance(time_cov, CovIsotropic):
        time_cov.var = time_var
    return SubjectFit.of(estimate, subject)
