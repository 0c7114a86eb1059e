"""Separation of the effects along a noise component from the voxel-specific responses.

A voxel's effect is its own response and noise, plus each component's noise and smooth response
times the voxel's weight in that component's map. Given U and the gains, all four are Gaussian. In
the basis that diagonalises U and the voxels' N, each direction is then a regression on the maps.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._core.typing import Array
from .decomposition import Decomposition
from .likelihood import Effects, Posterior
from .smooth import SmoothResponses

#: A voxel that a component's map nearly singles out must still keep some variance of its own.
_MOST_LEVERAGE = 0.9

#: Conjugate gradients stop at this relative residual, or after this many steps.
_TOLERANCE = 1e-5
_MOST_STEPS = 100


def separated(
    regions: Decomposition, projected: Effects, components: Effects, factor: Array
) -> tuple[Effects, Effects]:
    """Divide the effects between the voxels and the components, and return the two parts.

    `projected` are the voxels' effects without anything along the maps, and `factor` is that of a
    first estimate of U.
    """
    if not regions.maps.size:
        return projected, components
    posterior = Posterior(projected, factor)
    # The projection took the part of each voxel's own noise and response that lies along the maps.
    kept_fraction = 1 - np.minimum(np.sum(regions.maps**2, axis=2), _MOST_LEVERAGE)
    noise = projected.variances / kept_fraction
    gains = posterior.realised_gains / kept_fraction
    separation = Separation(regions, posterior, components, factor, gains, noise)
    leverage, kept_by_components = separation.leverages()
    studentised = separation.voxel_effects / np.sqrt((1 - leverage) * noise[:, None])
    voxels = replace(
        projected,
        values=posterior.axes @ studentised,
        variances=noise,
        weights=1 - leverage.mean(axis=1),
    )
    return voxels, replace(components, weights=components.weights * kept_by_components)


class Separation:
    """The posterior of a stack of regions. Arrays are regions x directions x voxels or components.

    Parameters
    ----------
    posterior : Posterior
        The voxels', whose basis is used.
    gains, noise : ndarray of shape (n_regions, n_voxels)
        Each voxel's own response has the covariance ``gains * U``, and its noise ``noise * N``.
    """

    def __init__(
        self,
        regions: Decomposition,
        posterior: Posterior,
        components: Effects,
        factor: Array,
        gains: Array,
        noise: Array,
    ) -> None:
        self._maps = regions.maps
        voxel_gains = (gains[:, None] @ self._maps**2)[:, 0]
        self.smooth = SmoothResponses(components, factor, voxel_gains)

        to_basis = posterior.to_basis @ np.linalg.inv(regions.glm.root)
        signal = posterior.signal_variances[:, :, None]
        self._posterior = posterior
        self._effects = to_basis @ regions.glm.effects[regions.voxels].swapaxes(1, 2)
        self._voxel_signal = signal * gains[:, None]
        self._precision = 1 / (self._voxel_signal + noise[:, None])
        # The components' N is nearly the voxels', so its diagonal in this basis will do.
        noise_shape = np.sum(to_basis**2, axis=2, keepdims=True)
        self._component_noise = noise_shape * components.variances[:, None]
        self._component_prior = self._component_noise + signal * self.smooth.gains[:, None]

    @cached_property
    def voxel_effects(self) -> Array:
        """The effects without the components' posterior mean."""
        return self._effects - self._component_effects @ self._maps.swapaxes(1, 2)

    def leverages(self) -> tuple[Array, Array]:
        """Return each voxel's leverage, and the fraction of each component that the data determine.

        Both treat the components as independent under the posterior.
        """
        variances = self._posterior_variances
        leverage = self._precision * (variances @ self._maps.swapaxes(1, 2) ** 2)
        determined_fraction = np.mean(1 - variances / self._component_prior, axis=1)
        return np.minimum(leverage, _MOST_LEVERAGE), determined_fraction

    def mean(self) -> Array:
        """Return the voxels' whole responses, of shape (n_regions, n_conditions, n_voxels)."""
        voxel_specific = self._voxel_signal * self._precision * self.voxel_effects
        smooth = (1 - self._component_noise / self._component_prior) * self._component_effects
        return self._posterior.from_basis @ (voxel_specific + smooth @ self._maps.swapaxes(1, 2))

    @cached_property
    def _posterior_variances(self) -> Array:
        return 1 / (self._precision @ self._maps**2 + 1 / self._component_prior)

    @cached_property
    def _component_effects(self) -> Array:
        """The posterior mean of the components' effects.

        It is found by conjugate gradients, as factorising a matrix for each direction is slow.
        """
        maps = self._maps
        preconditioner = self._posterior_variances
        residual = (self._precision * self._effects) @ maps
        solution = np.zeros_like(residual)
        direction = preconditioner * residual
        squared_norm = np.sum(residual * direction, axis=2, keepdims=True)
        threshold = _TOLERANCE**2 * squared_norm
        for _ in range(_MOST_STEPS):
            is_active = squared_norm > threshold
            if not is_active.any():
                break
            image = (self._precision * (direction @ maps.swapaxes(1, 2))) @ maps
            image += direction / self._component_prior
            curvature = np.sum(direction * image, axis=2, keepdims=True)
            step = squared_norm / np.where(is_active, curvature, np.inf)
            solution += step * direction
            residual -= step * image
            previous_norm = np.where(is_active, squared_norm, np.inf)
            squared_norm = np.sum(preconditioner * residual**2, axis=2, keepdims=True)
            direction = preconditioner * residual + squared_norm / previous_norm * direction
        return solution
