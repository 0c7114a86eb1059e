"""What the mean of a stretch of new data says, which centring it would throw away.

The mean, less the training baseline, is ``maps' level + noise``. A baseline that has moved since
counts as more noise: the noise's variance is inflated by the likeliest factor.
"""

from dataclasses import dataclass

import numpy as np

from ..._core.linalg import column_power, descending_eigh
from ..._core.typing import Array
from .ar1 import LatentModel

_INFLATIONS = np.geomspace(1, 1e20, 201)


@dataclass(frozen=True)
class Levels:
    """For each stretch: the latents' posterior mean, and the inflation.

    `loglike` is what the stretch's mean adds to the log-likelihood of the centred stretch.
    """

    latents: Array
    inflation: Array
    loglike: Array


def infer_levels(model: LatentModel, offsets: Array, lengths: Array) -> Levels:
    """Explain `offsets`, of shape (n_stretches, n_voxels): the means over `lengths` volumes."""
    latents = np.empty((len(lengths), len(model.maps)))
    inflation, loglike = np.empty((2, len(lengths)))
    for length in np.unique(lengths):
        rows = lengths == length
        latents[rows], inflation[rows], loglike[rows] = _of_length(model, offsets[rows], length)
    return Levels(latents, inflation, loglike)


def _of_length(model: LatentModel, offsets: Array, length: int) -> tuple[Array, Array, Array]:
    fitted = model.noise.var > 0
    size = model.prior.sd_of_mean(length)
    sd = model.noise.sd_of_mean(length)[fitted]
    maps = size[:, None] * model.maps[:, fitted] / sd
    white = offsets[:, fitted] / sd
    gains, axes = descending_eigh(maps @ maps.T)
    evidence = white @ maps.T @ axes
    spread = gains + _INFLATIONS[:, None]
    misfit = (column_power(white.T)[:, None] - evidence**2 @ (1 / spread).T) / _INFLATIONS
    logdet = np.log(spread / spread[0]).sum(axis=1) + (len(sd) - len(maps)) * np.log(_INFLATIONS)
    deviance = misfit + logdet
    best = deviance.argmin(axis=1)
    return evidence / spread[best] @ axes.T * size, _INFLATIONS[best], -deviance.min(axis=1) / 2
