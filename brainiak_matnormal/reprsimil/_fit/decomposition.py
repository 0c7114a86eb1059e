"""A region's effects, split into the part along its noise components and each voxel's remainder.

The sampling covariance of each part comes from the spectrum of that part's residuals.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._core.linalg import column_blocks, column_power
from ..._core.typing import Array
from .._first_level.components import Components, cached_blocks, gram, solver_for
from .estimate import Estimate
from .least_squares import LeastSquares
from .likelihood import COMPONENT_GAINS, Effects, GainPrior

#: Variance in a component's effects beyond this multiple of its noise variance counts as response.
_MOST_NOISE = 2.0


@dataclass(frozen=True)
class Decomposition:
    """The noise components and the voxel-specific noise of a stack of regions of equal size.

    Attributes
    ----------
    voxels : ndarray of shape (n_regions, n_voxels)
        Rows of `glm`.
    maps : ndarray of shape (n_regions, n_voxels, n_components)
    courses : ndarray of shape (n_regions, n_components, n_timepoints)
        The residuals along `maps`.
    sigma, rho : ndarray of shape (n_regions, n_voxels)
        The AR(1) process that matches the variance and the autocorrelation of each voxel's noise,
        once the components are removed.
    voxel_spectra : ndarray of shape (n_regions, n_voxels, n_knots)
        The whitened spectra of that voxel-specific noise.
    voxel_dof : ndarray of shape (n_regions, n_timepoints)
        Its degrees of freedom at each frequency.
    """

    glm: LeastSquares
    voxels: Array
    maps: Array
    courses: Array
    sigma: Array
    rho: Array
    voxel_spectra: Array
    voxel_dof: Array
    solver: str

    @classmethod
    def of(cls, glm: LeastSquares, voxels: Array, n_components: int | None) -> Self:
        """Find the noise components of the regions whose voxels are the rows of `voxels`."""
        is_all_voxels = voxels.shape == (1, len(glm.residuals)) and np.all(np.diff(voxels) > 0)
        residuals = glm.residuals[None] if is_all_voxels else glm.residuals[voxels]
        effective_dof = glm.regressors.residual_dof * glm.whitener.bandwidth
        maps = Components.of(residuals, effective_dof, n_components).maps
        rounded_maps = maps.astype(residuals.dtype)
        courses = rounded_maps.swapaxes(1, 2) @ residuals
        whitener = glm.whitener
        dof = np.maximum(glm.dof - np.sum(courses * _inverse(courses), axis=1), 0)
        # One product gives each voxel's spectrum twice: whitened, and with the whitening undone.
        coloured_knots = whitener.knots.T * whitener.colour[:, None]
        knots = np.c_[whitener.knots.T, coloured_knots].astype(residuals.dtype)
        sums = np.empty((*voxels.shape, knots.shape[1]))
        for regions, span in cached_blocks(residuals.swapaxes(1, 2).shape):
            remainder = rounded_maps[regions, span] @ courses[regions]
            remainder -= residuals[regions, span]
            sums[regions, span] = np.square(remainder, out=remainder) @ knots
        support = np.tile(np.maximum(dof @ whitener.knots.T, 1e-3), 2)[:, None]
        white_spectra, coloured_spectra = np.split(np.maximum(sums / support, 1e-12), 2, axis=2)
        variance, covariance = np.moveaxis(
            coloured_spectra @ (whitener.knots @ whitener.lags), 2, 0
        )
        rho = covariance / variance
        sigma = np.sqrt(variance * (1 - rho**2))
        solver = solver_for(voxels.shape[1], len(glm.basis), n_components)
        return cls(
            glm=glm,
            voxels=voxels,
            maps=maps,
            courses=courses,
            sigma=sigma,
            rho=rho,
            voxel_spectra=white_spectra,
            voxel_dof=dof,
            solver=solver,
        )

    def effects(self, prior: GainPrior) -> tuple[Effects, Effects]:
        """Return the voxel-specific effects, whose gains have this `prior`, and the components'."""
        total = self.glm.effects[self.voxels].swapaxes(1, 2)
        along_maps = total @ self.maps
        # How the design's power is spread over the knots of the noise spectrum.
        at_design = self.glm.whitener.knots @ column_power(self.glm.basis.T) / len(self.glm.root)
        components = self._of_components(along_maps, at_design)
        excess = np.mean(components.values**2, axis=1, keepdims=True) / _MOST_NOISE
        component_noise = along_maps / np.sqrt(np.maximum(excess, 1))
        remainder = total - along_maps @ self.maps.swapaxes(1, 2)
        return self._of_voxels(remainder, component_noise, at_design, prior), components

    def estimate(self, data: Array, beta: Array, factor: Array, snr: Array) -> Estimate:
        """Return the fit of the stack's first region, in the units of `data`."""
        glm = self.glm
        [voxels] = self.voxels
        [maps] = self.maps
        unit = glm.unit[voxels]
        filters = np.zeros((data.shape[1], maps.shape[1]))
        filters[voxels] = maps / unit[:, None]
        courses = sum(data[:, span] @ filters[span] for span in column_blocks(*data.shape))
        courses = glm.regressors.without_fixed(courses - glm.regressors.design @ (beta @ maps))
        root_n_voxels = np.sqrt(len(voxels))
        return Estimate(
            regressors=glm.regressors,
            varying=glm.varying,
            u_factor=factor,
            beta=beta * unit,
            components=courses / root_n_voxels,
            loadings=maps.T * unit * root_n_voxels,
            offsets=np.zeros((glm.regressors.fixed.shape[1], 1)),
            sigma=self.sigma[0] * unit,
            rho=self.rho[0],
            snr=snr,
            variance=glm.variance[voxels] * unit**2,
            solver=self.solver,
        )

    @property
    def is_component(self) -> Array:
        """Which columns of `maps` are components of their region, and not zero padding."""
        return np.count_nonzero(self.maps, axis=1) > 0

    def _of_voxels(
        self, remainder: Array, component_noise: Array, at_design: Array, prior: GainPrior
    ) -> Effects:
        """Whiten the voxels' `remainder` by its sampling covariance."""
        glm = self.glm
        variances = self.voxel_spectra @ at_design
        spectrum = np.mean(self.voxel_spectra / variances[..., None], axis=1) @ glm.whitener.knots
        # The maps are estimates, so the voxels' noise also enters through the components' effects.
        dtype = self.courses.dtype
        weights = glm.basis.T.astype(dtype) - component_noise.astype(dtype) @ _inverse(self.courses)
        weights *= np.sqrt(spectrum[:, None], dtype=dtype)
        noise_root = np.linalg.cholesky(gram(weights))
        whitener = np.linalg.inv(noise_root)
        free_fraction = 1 - self.is_component.sum(axis=1, keepdims=True) / remainder.shape[2]
        return Effects(
            values=whitener @ remainder / np.sqrt(variances[:, None]),
            whitener=whitener @ glm.root,
            variances=variances,
            weights=np.broadcast_to(free_fraction, variances.shape),
            dof=self._satterthwaite(self.voxel_dof, at_design)[1],
            prior=prior,
        )

    def _of_components(self, along_maps: Array, at_design: Array) -> Effects:
        """Standardise the effects `along_maps` by each component's noise variance."""
        weights, dof = self._satterthwaite(self.glm.dof[None], at_design)
        variances = np.where(self.is_component, self.courses**2 @ weights[0], 1)
        whitener = np.broadcast_to(self.glm.root, (len(along_maps), *self.glm.root.shape))
        standardised = along_maps / np.sqrt(variances[:, None])
        dof = dof.repeat(len(along_maps))
        return Effects(
            values=standardised,
            whitener=whitener,
            variances=variances,
            weights=self.is_component.astype(float),
            dof=dof,
            prior=COMPONENT_GAINS,
        )

    def _satterthwaite(self, dof: Array, at_design: Array) -> tuple[Array, Array]:
        """Return the weights of squared residuals in a variance, and its degrees of freedom."""
        knots = self.glm.whitener.knots
        weights = at_design / np.maximum(dof @ knots.T, 1e-3) @ knots
        return weights, np.sum(weights * dof, axis=1) ** 2 / np.sum(weights**2 * dof, axis=1)


def _inverse(courses: Array) -> Array:
    """Return the transposed pseudoinverse of orthogonal rows."""
    return courses / np.maximum(np.einsum("rkt,rkt->rk", courses, courses), 1e-30)[..., None]
