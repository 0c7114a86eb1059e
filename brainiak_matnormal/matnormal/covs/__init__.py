"""Covariances for the rows or the columns of a matrix-normal model."""

from .autoregressive import CovAR1
from .base import CovBase
from .diagonal import CovDiagonal, CovIdentity, CovIsotropic

__all__ = ["CovAR1", "CovBase", "CovDiagonal", "CovIdentity", "CovIsotropic"]
