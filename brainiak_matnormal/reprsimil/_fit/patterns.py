"""The posterior of a region's patterns, and the second moment that is reported as ``U_``.

A voxel's response is a voxel-specific part, plus each component's response times the voxel's weight
in that component's map.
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
        U scaled to the power of the voxel-specific responses, plus the components' second moments.
    snr_on_grid : ndarray of shape (n_regions, n_voxels), or None under the default prior
        The posterior mean of the square root of each voxel's gain, on the scale of the user's
        prior.
    """

    regions: Decomposition
    separation: Separation
    power: Array
    moment: Array
    snr_on_grid: Array | None

    @classmethod
    def of(
        cls,
        regions: Decomposition,
        voxel_effects: Effects,
        component_effects: Effects,
        factor: Array,
    ) -> Self:
        root = regions.glm.root
        posterior = Posterior(voxel_effects, factor)
        gains = posterior.realised_gains
        separation = Separation(
            regions, posterior, component_effects, factor, gains, voxel_effects.variances
        )
        power = gains * _power(root, factor).sum(axis=1, keepdims=True)
        power += separation.smooth.power(regions.maps)
        moment = gains.sum(axis=1)[:, None, None] * factor @ factor.swapaxes(1, 2)
        moment += separation.smooth.second_moment()
        on_grid = None
        if voxel_effects.prior is not VOXEL_GAINS:
            on_grid = _snr_on_grid(regions, voxel_effects, posterior)
        return cls(
            regions=regions, separation=separation, power=power, moment=moment, snr_on_grid=on_grid
        )

    def snr(self, factor: Array) -> Array:
        """Return the SNRs at which ``(snr * sigma)**2 * factor @ factor.T`` has `power`."""
        factor_power = _power(self.regions.glm.root, factor).sum(axis=1, keepdims=True)
        return np.sqrt(self.power / factor_power) / self.regions.sigma


def second_moment(
    subjects: dict[int, PatternPosterior], rank: int, ranks: Ranks
) -> tuple[Array, dict[int, Array]]:
    """Return a factor of ``U_``, and each subject's voxelwise SNRs.

    The SNRs are on the scale of the user's prior if there is one. Otherwise their geometric mean
    over all subjects is one.
    """
    moment = sum(
        ranks.merge({index: posterior.moment for index, posterior in subjects.items()}).values()
    )
    factor = nearest_root(np.asarray(moment), rank)
    snrs = {index: posterior.snr(factor) for index, posterior in subjects.items()}
    on_grid = {
        index: posterior.snr_on_grid
        for index, posterior in subjects.items()
        if posterior.snr_on_grid is not None
    }
    ratios = ranks.merge({index: snr / on_grid.get(index, 1) for index, snr in snrs.items()})
    unit = gmean(np.hstack(list(ratios.values())), axis=1, keepdims=True)
    factor = factor * unit[..., None]
    if on_grid:
        return factor, on_grid
    return factor, {index: snr / unit for index, snr in snrs.items()}


def nearest_root(cov: Array, rank: int) -> Array:
    """Return a factor of a low-rank approximation of `cov`.

    The leading eigenvectors are those of the correlation matrix, so that the result does not depend
    on the units of the design's columns.
    """
    sd = np.sqrt(np.diagonal(cov, 0, -2, -1))[..., None]
    if cov.ndim > 2 and len(cov) > 1 and rank == cov.shape[-1]:
        with suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(cov)
    variances, axes = descending_eigh(cov / sd / sd.swapaxes(-1, -2))
    return sd * axes[..., :rank] * np.sqrt(variances[..., None, :rank])


def _snr_on_grid(regions: Decomposition, voxel_effects: Effects, posterior: Posterior) -> Array:
    """Return each voxel's posterior mean SNR, within the range of the prior's grid."""
    grid = np.sqrt(voxel_effects.prior.gains)
    # A gain is relative to the noise at the design's frequencies, but an SNR is relative to sigma.
    ratios = np.sqrt(voxel_effects.variances) / regions.sigma
    snr = grid @ posterior.probability * ratios / gmean(ratios, axis=1, keepdims=True)
    return np.clip(snr, grid[0], grid[-1])


def _power(root: Array, responses: Array) -> Array:
    """Return the sum of squares of the whitened time course of each column of `responses`."""
    return np.sum((root @ responses) ** 2, axis=1)
