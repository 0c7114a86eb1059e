"""The posterior of a region's patterns, and the second moment that is reported as ``U_``.

A voxel's response is its own, plus each component's times its weight in that component's map.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.stats import gmean

from ..._core.linalg import descending_eigh
from ..._core.mpi import Ranks
from ..._core.typing import Array
from .decomposition import Decomposition
from .likelihood import VOXEL_GAINS, Effects, Posterior
from .separation import Separation


@dataclass(frozen=True)
class PatternPosterior:
    """One subject's posterior for a stack of regions, with each voxel in units of its noise.

    Attributes
    ----------
    power : ndarray of shape (n_regions, n_voxels)
        The expected sum of squares of each voxel's whitened response.
    moment : ndarray of shape (n_regions, n_conditions, n_conditions)
        U at the power of the voxels' own responses, plus the components' second moments.
    snr_on_grid : ndarray of shape (n_regions, n_voxels), or None under the default prior
        The mean root of each voxel's gain, for a prior whose scale the user chose.
    """

    regions: Decomposition
    separation: Separation
    power: Array
    moment: Array
    snr_on_grid: Array | None

    @classmethod
    def of(cls, regions: Decomposition, own: Effects, shared: Effects, factor: Array) -> Self:
        root = regions.glm.root
        voxels = Posterior(own, factor)
        gains = voxels.realised_gains
        separation = Separation(regions, voxels, shared, factor, gains, own.variances)
        power = gains * _power(root, factor).sum(axis=1, keepdims=True)
        power += separation.smooth.power(regions.maps)
        moment = gains.sum(axis=1)[:, None, None] * factor @ factor.swapaxes(1, 2)
        moment += separation.smooth.second_moment()
        on_grid = None if own.prior is VOXEL_GAINS else _snr_on_grid(regions, own, voxels)
        return cls(regions, separation, power, moment, on_grid)

    def snr(self, factor: Array) -> Array:
        """Return what makes ``(snr * sigma)**2 * factor @ factor.T`` have each voxel's `power`."""
        of_factor = _power(self.regions.glm.root, factor).sum(axis=1, keepdims=True)
        return np.sqrt(self.power / of_factor) / self.regions.sigma


def second_moment(
    subjects: dict[int, PatternPosterior], rank: int, ranks: Ranks
) -> tuple[Array, dict[int, Array]]:
    """Return a factor of ``U_``, and each subject's SNRs: from a grid, or of geometric mean one."""
    moment = sum(ranks.merge({index: one.moment for index, one in subjects.items()}).values())
    factor = nearest_root(np.asarray(moment), rank)
    snrs = {index: one.snr(factor) for index, one in subjects.items()}
    on_grid = {i: one.snr_on_grid for i, one in subjects.items() if one.snr_on_grid is not None}
    ratios = ranks.merge({index: snr / on_grid.get(index, 1) for index, snr in snrs.items()})
    unit = gmean(np.hstack(list(ratios.values())), axis=1, keepdims=True)
    return factor * unit[..., None], on_grid or {index: snr / unit for index, snr in snrs.items()}


def nearest_root(cov: Array, rank: int) -> Array:
    """Keep the strongest directions of the correlations, so that the design's units are moot."""
    sd = np.sqrt(np.diagonal(cov, 0, -2, -1))[..., None]
    if cov.ndim > 2 and len(cov) > 1 and rank == cov.shape[-1]:
        with suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(cov)
    variances, axes = descending_eigh(cov / sd / sd.swapaxes(-1, -2))
    return sd * axes[..., :rank] * np.sqrt(variances[..., None, :rank])


def _snr_on_grid(regions: Decomposition, own: Effects, voxels: Posterior) -> Array:
    """A gain is relative to the noise at the design's frequencies, and an SNR to `sigma`."""
    grid = np.sqrt(own.prior.gains)
    ratios = np.sqrt(own.variances) / regions.sigma
    snr = grid @ voxels.probability * ratios / gmean(ratios, axis=1, keepdims=True)
    return np.clip(snr, grid[0], grid[-1])


def _power(root: Array, responses: Array) -> Array:
    return np.sum((root @ responses) ** 2, axis=1)
