"""The GLM of each voxel's whitened data. It is fitted once, and used by every region."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._core.linalg import column_blocks, column_power, tall_qr
from ..._core.typing import Array
from .._data.regressors import Regressors
from .._first_level.noise import WhiteData, Whitener


@dataclass(frozen=True)
class LeastSquares:
    """The GLM's results, with a row for each voxel, in a `unit` that gives residual variance one.

    Attributes
    ----------
    basis, root : ndarray of shape (n_timepoints, n_conditions) and (n_conditions, n_conditions)
        The whitened design's QR decomposition.
    effects : ndarray of shape (n_voxels, n_conditions)
        `root` times the least-squares responses.
    residuals : ndarray of shape (n_voxels, n_timepoints)
        Whitened, and in the basis of each run's cosine transform.
    unit, variance : ndarray of shape (n_voxels,)
        `variance` is that of the residuals before they were whitened.
    varying, noiseless : ndarray of bool, shape (n_voxels,)
    """

    regressors: Regressors
    whitener: Whitener
    basis: Array
    root: Array
    effects: Array
    residuals: Array
    unit: Array
    variance: Array
    varying: Array
    noiseless: Array

    @classmethod
    def of(cls, data: Array, regressors: Regressors, serial: bool, may_round: bool = True) -> Self:
        white = WhiteData.of(data, regressors, serial, may_round=may_round)
        basis, root = tall_qr(white.whitener(regressors.design))
        residuals = white.series
        dof = regressors.residual_dof
        effects = np.empty((len(residuals), len(root)))
        sd = np.empty(len(residuals))
        variance = np.empty(len(residuals))
        for span in column_blocks(*data.shape):
            block = residuals[span].astype(float)
            effects[span] = block @ basis
            block -= effects[span] @ basis.T
            sd[span] = np.sqrt(np.maximum(column_power(block.T) / dof, 1e-30))
            block = block / sd[span, None]
            residuals[span] = block
            variance[span] = block**2 @ white.whitener.colour / dof
        return cls(
            regressors=regressors,
            whitener=white.whitener,
            basis=basis,
            root=root,
            effects=effects / sd[:, None],
            residuals=residuals,
            unit=white.scale * sd,
            variance=variance,
            varying=white.varying,
            noiseless=white.noiseless,
        )

    @property
    def dof(self) -> Array:
        """The residuals' degrees of freedom at each frequency."""
        return np.maximum(self.whitener.dof - column_power(self.basis.T), 0)
