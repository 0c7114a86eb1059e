"""Covariances for the rows or the columns of a matrix-normal model."""

from .autoregressive import CovAR, CovAR1
from .base import CovBase
from .cholesky import (
    CovUnconstrainedCholesky,
    CovUnconstrainedCholeskyWishartReg,
    CovUnconstrainedInvCholesky,
)
from .composite import CovLowRank, CovScaled
from .diagonal import CovDiagonal, CovDiagonalGammaPrior, CovIdentity, CovIsotropic
from .kernels import CovSquaredExponential
from .kronecker import CovKroneckerFactored

__all__ = [
    "CovAR",
    "CovAR1",
    "CovBase",
    "CovDiagonal",
    "CovDiagonalGammaPrior",
    "CovIdentity",
    "CovIsotropic",
    "CovKroneckerFactored",
    "CovLowRank",
    "CovScaled",
    "CovSquaredExponential",
    "CovUnconstrainedCholesky",
    "CovUnconstrainedCholeskyWishartReg",
    "CovUnconstrainedInvCholesky",
]
