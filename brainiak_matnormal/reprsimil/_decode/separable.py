"""New data under a model with arbitrary covariances, which latents and noise share in time."""

from dataclasses import dataclass

import numpy as np

from ..._core.typing import Array
from ...matnormal._algebra.runs import Runs
from ...matnormal._algebra.solves import factor_posterior
from ...matnormal._fitting.resolve import time_cov_for_new_data
from ...matnormal._solvers.factor_analysis import factor_loglike
from ...matnormal.covs import CovBase, CovDiagonal, CovIdentity, CovIsotropic


@dataclass(frozen=True)
class SeparableLatentModel:
    """``Y ~ MN(0, time_cov, space_cov + maps' V maps)``, V from the training `components`."""

    maps: Array
    components: Array
    time_cov: CovBase
    space_cov: CovBase
    varying: Array

    def decode(self, data: Array, runs: Runs) -> Array:
        """Return the latents' posterior mean."""
        latent_sd, maps, space_cov = self._spatial_model()
        centred = runs.center(data[:, self.varying].astype(float))
        return centred @ np.asarray(factor_posterior(maps, space_cov)[0]) * latent_sd

    def loglike(self, data: Array, runs: Runs, mean: tuple[Array, Array]) -> float:
        """Return the log-likelihood of the run-centred residuals of `mean`, a design and betas."""
        _, maps, space_cov = self._spatial_model()
        time_cov = time_cov_for_new_data(self.time_cov, len(data), runs.onsets)
        design, betas = mean
        residual = runs.center((data - design @ betas)[:, self.varying])
        maps = maps if len(maps) else np.zeros((1, maps.shape[1]))
        return factor_loglike(residual, maps, time_cov, space_cov)

    def _spatial_model(self) -> tuple[Array, Array, CovBase]:
        """Return the latents' scales, and the maps and covariance of the non-constant voxels."""
        weighted = np.asarray(self.time_cov.solve(self.components))
        latent_sd = np.sqrt(np.mean(self.components * weighted, axis=0))
        cov = self.space_cov
        if isinstance(cov, CovIdentity | CovIsotropic | CovDiagonal):
            precisions = np.asarray(cov.solve(np.ones((len(self.varying), 1))))
            cov = CovDiagonal(diag_var=1 / precisions[self.varying, 0])
        return latent_sd, latent_sd[:, None] * self.maps[:, self.varying], cov
