"""Decoding from the mean of a stretch of new data, which centring would throw away.

The mean, less the training baseline, is ``maps' level + noise``. If the baseline has moved since
training, that counts as more noise: the noise variance is inflated by the most likely factor.
"""

from dataclasses import dataclass

import numpy as np

from ..._core.linalg import column_power, descending_eigh
from ..._core.typing import Array
from .ar1 import LatentModel

_INFLATIONS = np.geomspace(1, 1e20, 201)


@dataclass(frozen=True)
class Levels:
    """For each stretch: the posterior mean level of the latents, and the noise's inflation.

    `loglike` is what the stretch's mean adds to the log-likelihood of the centred stretch.
    """

    latents: Array
    inflation: Array
    loglike: Array


def infer_levels(model: LatentModel, offsets: Array, lengths: Array) -> Levels:
    """Infer the latents' levels from `offsets`, of shape (n_stretches, n_voxels).

    Each row of `offsets` is a mean over the corresponding number of volumes in `lengths`.
    """
    latents = np.empty((len(lengths), len(model.maps)))
    inflation = np.empty(len(lengths))
    loglike = np.empty(len(lengths))
    for length in np.unique(lengths):
        rows = lengths == length
        latents[rows], inflation[rows], loglike[rows] = _of_length(model, offsets[rows], length)
    return Levels(latents, inflation, loglike)


def _of_length(model: LatentModel, offsets: Array, length: int) -> tuple[Array, Array, Array]:
    """Return the fields of `Levels` for stretches that all have this `length`."""
    fitted = model.noise.var > 0
    latent_sd = model.prior.sd_of_mean(length)
    noise_sd = model.noise.sd_of_mean(length)[fitted]
    maps = latent_sd[:, None] * model.maps[:, fitted] / noise_sd
    white = offsets[:, fitted] / noise_sd
    gains, axes = descending_eigh(maps @ maps.T)
    evidence = white @ maps.T @ axes
    spread = gains + _INFLATIONS[:, None]
    misfit = (column_power(white.T)[:, None] - evidence**2 @ (1 / spread).T) / _INFLATIONS
    logdet = np.log(spread / spread[0]).sum(axis=1) + (len(noise_sd) - len(maps)) * np.log(
        _INFLATIONS
    )
    deviance = misfit + logdet
    best = deviance.argmin(axis=1)
    latents = evidence / spread[best] @ axes.T * latent_sd
    return latents, _INFLATIONS[best], -deviance.min(axis=1) / 2
