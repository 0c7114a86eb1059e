"""Whitening in space by a shrunk covariance of the residuals, as for the crossnobis distance."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..._core.typing import Array
from .components import Components


@dataclass(frozen=True)
class Whitening:
    """Spatial whitening, as a factor on the variance of each principal component of the noise.

    All other directions are left unchanged.
    """

    components: Components
    weights: Array

    @classmethod
    def of(cls, components: Components, dof: float, trust: float, ridge: Array) -> Self:
        """Keep the variances of the components that stand out, and shrink the others' together.

        Parameters
        ----------
        trust : float
            From 0 to 1: how far the residuals are free of signal. At 0, the components that do not
            stand out are treated as white noise.
        ridge : ndarray of shape (n_regions, 1)
            It is added to every variance.
        """
        spectrum = components.spectrum
        n_voxels = components.maps.shape[1]
        order = np.arange(spectrum.shape[1])
        count = components.count[:, None]
        level = _mean_from(components, count, n_voxels)
        unshrunk_fraction = trust * (1 - _shrinkage(components, dof))
        variances = np.where(
            order < count, spectrum, level + unshrunk_fraction * (spectrum - level)
        )
        n_maps = np.asarray(components.maps.any(axis=1).sum(axis=1, keepdims=True))
        floor = level + unshrunk_fraction * (_mean_from(components, n_maps, n_voxels) - level)
        # With more voxels than degrees of freedom, most directions look empty, and are not.
        floor = trust * floor + (1 - trust) * np.take_along_axis(spectrum, count, 1)
        weights = (floor + ridge) / np.maximum(np.maximum(variances, floor) + ridge, 1e-300)
        return cls(components, np.where(order < n_maps, weights, 1))

    @classmethod
    def none(cls, components: Components) -> Self:
        """Return a whitening that changes nothing."""
        return cls(components, np.ones_like(components.spectrum))

    def __call__(self, values: Array) -> Array:
        """Whiten regions x voxels x anything."""
        if self.components.maps.shape[2] < values.shape[1] / 2:
            flat = values.reshape(*values.shape[:2], -1)
            return self.components.whiten(flat, self.weights).reshape(values.shape)
        if values.ndim == 3:
            return self._matrix @ values
        # Each run's values end up side by side in memory, as their products need them.
        return (self._matrix[:, None] @ values.swapaxes(1, 2)).swapaxes(1, 2)

    @cached_property
    def _matrix(self) -> Array:
        """The whitening matrix. With many components it is quicker to apply than their maps."""
        maps = self.components.maps
        removed = np.maximum(1 - np.sqrt(self.weights[:, None, : maps.shape[2]]), 0)
        scaled = maps * np.sqrt(removed)
        return np.eye(maps.shape[1]) - scaled @ scaled.swapaxes(1, 2)

    @property
    def spectrum(self) -> Array:
        """The components' variances once they are whitened."""
        return self.components.spectrum * self.weights

    @property
    def total_variance(self) -> Array:
        return np.maximum(self.spectrum.sum(axis=1) + self.components.tail[0], 1e-100)


def _mean_from(components: Components, first: Array, n_voxels: int) -> Array:
    """Return the mean variance of all directions from the `first` on."""
    is_later = np.arange(components.spectrum.shape[1]) >= first
    total = np.sum(components.spectrum, axis=1, where=is_later, keepdims=True) + components.tail[0]
    return total / np.maximum(n_voxels - first, 1)


def _shrinkage(components: Components, dof: float) -> Array:
    """Return the oracle approximating shrinkage (Chen et al., 2010) of the lesser components."""
    count = components.count[:, None]
    lesser_variances = components.spectrum * (np.arange(components.spectrum.shape[1]) >= count)
    trace = lesser_variances.sum(axis=1, keepdims=True) + components.tail[0]
    squares = np.sum(lesser_variances**2, axis=1, keepdims=True) + components.tail[1]
    n_directions = np.maximum(components.maps.shape[1] - count, 1)
    n_samples = np.maximum(dof - count, 1)
    spread = (n_samples + 1) * (squares - trace**2 / n_directions)
    return (squares + trace**2) / np.maximum(np.maximum(spread, squares + trace**2), 1e-300)
