"""The spatially smooth response that a noise component may carry, beside voxel-specific ones."""

import numpy as np
from scipy.special import softmax

from ..._core.typing import Array
from .likelihood import Effects


class SmoothResponses:
    """The posterior for a stack of regions, in the basis that diagonalises U and the effects' N.

    A component's effects are Student's t with the scale ``v N + (voxel_gain + s) U``. The smooth
    response's gain s has the same prior as in the likelihood.

    Parameters
    ----------
    components : Effects
    factor : ndarray of shape (n_regions, n_conditions, n_conditions)
    voxel_gains : ndarray of shape (n_regions, n_components)
        The gain that the voxel-specific responses add along each map.

    Attributes
    ----------
    gains : ndarray of shape (n_regions, n_components)
        The posterior mean of s.
    """

    def __init__(self, components: Effects, factor: Array, voxel_gains: Array) -> None:
        root = components.whitener @ factor
        signal, self._axes = np.linalg.eigh(root @ root.swapaxes(1, 2))
        signal = np.maximum(signal, 1e-16 * signal[:, -1:] + 1e-300)[:, :, None]
        noise = components.variances[:, None]
        self._whitener = components.whitener
        self._values = (self._axes.swapaxes(1, 2) @ components.values * np.sqrt(noise))[:, None]

        # Arrays are regions x gains x directions x components.
        gains = components.prior.gains[:, None] * noise / signal.mean(axis=1, keepdims=True)
        smooth_variance = gains[:, :, None] * signal[:, None]
        other_variance = (noise + signal * voxel_gains[:, None])[:, None]
        total_variance = smooth_variance + other_variance
        dof = components.dof[:, None, None]
        n_conditions = factor.shape[1]
        distance = dof + np.sum(self._values**2 / total_variance, axis=2)
        loglikes = (
            -(np.log(total_variance).sum(axis=2) + (dof + n_conditions) * np.log(distance)) / 2
        )
        probability = softmax(loglikes + np.log(components.prior.distributions.T), axis=1)
        probability *= components.weights[:, None] > 0

        self.gains = np.sum(probability * gains, axis=1)
        self._probability = probability[:, :, None]
        self._means = smooth_variance / total_variance * self._values
        self._variances = (
            smooth_variance
            / total_variance
            * other_variance
            * (distance / (dof + n_conditions))[:, :, None]
        )

    def second_moment(self) -> Array:
        """Return the sum of the components' second moments, over conditions."""
        weighted = (np.sqrt(self._probability) * self._means).swapaxes(1, 2)
        columns = weighted.reshape(*weighted.shape[:2], -1)
        moment = columns @ columns.swapaxes(1, 2)
        diagonal = np.einsum("rcc->rc", moment)  # A writable view.
        diagonal += np.sum(self._probability * self._variances, axis=(1, 3))
        from_basis = np.linalg.inv(self._whitener[0]) @ self._axes
        return from_basis @ moment @ from_basis.swapaxes(1, 2)

    def power(self, maps: Array) -> Array:
        """Return the expected sum of squares of each voxel's smooth response, in whitened data."""
        mean = np.sum(self._probability * self._means, axis=1)
        squares = np.sum(self._probability * (self._means**2 + self._variances), axis=(1, 2))
        variances = np.maximum(squares - np.sum(mean**2, axis=1), 0)
        power_of_mean = np.sum((mean @ maps.swapaxes(1, 2)) ** 2, axis=1)
        return power_of_mean + (maps**2 @ variances[..., None])[..., 0]
