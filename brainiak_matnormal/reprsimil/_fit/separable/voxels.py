"""The data of the paper's model: standardised, and visited a block of voxels at a time."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...._core.linalg import column_blocks
from ...._core.typing import Array
from ..estimate import Estimate

#: Standardised blocks are kept up to this size, and computed afresh on each visit beyond it.
_CACHE_BYTES = 2**27


class Voxels:
    """The voxels that vary in the `start`, without fixed effects and with unit residual variance.

    Attributes
    ----------
    scale : ndarray of shape (n_voxels,)
        What each was divided by.
    lag_sums : ndarray of shape (3, n_voxels)
        Their `Runs.lag_sums`.
    """

    def __init__(self, data: Array, start: Estimate) -> None:
        self.start = start
        self.regressors = start.regressors
        self._data = data
        self.scale = np.sqrt(start.variance)
        self._cache: list[tuple[slice, Array]] = []
        if 8 * data.size <= _CACHE_BYTES:
            self._cache = list(self)
        self.lag_sums = np.hstack([self.regressors.runs.lag_sums(block) for _, block in self])

    def __len__(self) -> int:
        return len(self.scale)

    def __iter__(self) -> Iterator[tuple[slice, Array]]:
        """Yield each block's place among the varying voxels, and the block."""
        if self._cache:
            yield from self._cache
            return
        columns = np.flatnonzero(self.start.varying)
        for place in column_blocks(len(self._data), len(self)):
            block = self.regressors.without_fixed(self._data[:, columns[place]])
            yield place, block / self.scale[place]

    @property
    def log_jacobian(self) -> float:
        """The term that converts a log-likelihood of standardised data to the data's units."""
        return -self.regressors.dof * float(np.log(self.scale).sum())

    def project(self, series: Array) -> Array:
        """Return ``series.T @ Y``, of shape (n_series, n_voxels)."""
        return np.hstack([series.T @ block for _, block in self])

    def combine(self, maps: Array) -> Array:
        """Return ``Y @ maps.T``, of shape (n_timepoints, n_maps)."""
        return np.asarray(sum(block @ maps[:, place].T for place, block in self))

    def estimate(
        self, u_factor: Array, components: Array, weights: Array, variances: Array, rho: float
    ) -> Estimate:
        """Return a fit in the data's units, given standardised weights of ``[X L, F, N]``."""
        cuts = np.cumsum([u_factor.shape[1], components.shape[1]])
        latent, loadings, offsets = np.split(weights * self.scale, cuts)
        return replace(
            self.start,
            u_factor=u_factor,
            beta=u_factor @ latent,
            components=components,
            loadings=loadings,
            offsets=offsets,
            sigma=np.sqrt(variances) * self.scale,
            rho=np.full(len(self), rho),
            snr=np.ones(len(self)),
        )
