"""Whitening in space by a shrunk covariance of the residuals, as for the crossnobis distance."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..._core.typing import Array
from .components import Components


@dataclass(frozen=True)
class Whitening:
    """A factor for each principal component of each region's noise. Other directions have one."""

    components: Components
    weights: Array

    @classmethod
    def of(cls, components: Components, dof: float, trust: float, ridge: Array) -> Self:
        """Keep the variances of the components that stand out, and shrink the others' together.

        Parameters
        ----------
        trust : float
            From 0 to 1: how far the residuals are noise alone. At 0 the others count as white.
        ridge : ndarray of shape (n_regions, 1)
            It is added to every variance.
        """
        spectrum = components.spectrum
        n_voxels = components.maps.shape[1]
        order = np.arange(spectrum.shape[1])
        count = components.count[:, None]
        level = _mean_from(components, count, n_voxels)
        own_part = trust * (1 - _shrinkage(components, dof))
        variances = np.where(order < count, spectrum, level + own_part * (spectrum - level))
        n_maps = np.asarray(components.maps.any(axis=1).sum(axis=1, keepdims=True))
        least = level + own_part * (_mean_from(components, n_maps, n_voxels) - level)
        # With more voxels than degrees of freedom, most directions look empty, and are not.
        least = trust * least + (1 - trust) * np.take_along_axis(spectrum, count, 1)
        weights = (least + ridge) / np.maximum(np.maximum(variances, least) + ridge, 1e-300)
        return cls(components, np.where(order < n_maps, weights, 1))

    @classmethod
    def none(cls, components: Components) -> Self:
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
        """With many components, one product with this is quicker than two with their maps."""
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
    rest = components.spectrum * (np.arange(components.spectrum.shape[1]) >= count)
    trace = rest.sum(axis=1, keepdims=True) + components.tail[0]
    squares = np.sum(rest**2, axis=1, keepdims=True) + components.tail[1]
    size = np.maximum(components.maps.shape[1] - count, 1)
    n_samples = np.maximum(dof - count, 1)
    spread = (n_samples + 1) * (squares - trace**2 / size)
    return (squares + trace**2) / np.maximum(np.maximum(spread, squares + trace**2), 1e-300)
