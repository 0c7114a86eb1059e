"""A region's effects, split into those along its noise components and what each voxel has left.

Each part gets the sampling covariance that its own residuals' spectrum implies.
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

#: What a component's effects have beyond this many times their noise's variance is a response.
_MOST_NOISE = 2.0


@dataclass(frozen=True)
class Decomposition:
    """A stack of regions of one size.

    Attributes
    ----------
    voxels : ndarray of shape (n_regions, n_voxels)
        Rows of `glm`.
    maps : ndarray of shape (n_regions, n_voxels, n_components)
    courses : ndarray of shape (n_regions, n_components, n_timepoints)
        The residuals along `maps`.
    sigma, rho : ndarray of shape (n_regions, n_voxels)
        The AR(1) process with the variance and the autocorrelation of what the components leave.
    own_spectra : ndarray of shape (n_regions, n_voxels, n_knots)
        The whitened spectra of that.
    own_dof : ndarray of shape (n_regions, n_timepoints)
        Its degrees of freedom at each frequency.
    """

    glm: LeastSquares
    voxels: Array
    maps: Array
    courses: Array
    sigma: Array
    rho: Array
    own_spectra: Array
    own_dof: Array
    solver: str

    @classmethod
    def of(cls, glm: LeastSquares, voxels: Array, n_components: int | None) -> Self:
        is_all = voxels.shape == (1, len(glm.residuals)) and np.all(np.diff(voxels) > 0)
        residuals = glm.residuals[None] if is_all else glm.residuals[voxels]
        maps = Components.of(
            residuals, glm.regressors.residual_dof * glm.whitener.bandwidth, n_components
        ).maps
        rounded = maps.astype(residuals.dtype)
        courses = rounded.swapaxes(1, 2) @ residuals
        whitener = glm.whitener
        dof = np.maximum(glm.dof - np.sum(courses * _inverse(courses), axis=1), 0)
        knots = np.c_[whitener.knots.T, whitener.knots.T * whitener.colour[:, None]].astype(
            residuals.dtype
        )
        sums = np.empty((*voxels.shape, knots.shape[1]))
        for some, span in cached_blocks(residuals.swapaxes(1, 2).shape):
            rest = rounded[some, span] @ courses[some]
            rest -= residuals[some, span]
            sums[some, span] = np.square(rest, out=rest) @ knots
        support = np.tile(np.maximum(dof @ whitener.knots.T, 1e-3), 2)[:, None]
        white, coloured = np.split(np.maximum(sums / support, 1e-12), 2, axis=2)
        variance, covariance = np.moveaxis(coloured @ (whitener.knots @ whitener.lags), 2, 0)
        rho = covariance / variance
        sigma = np.sqrt(variance * (1 - rho**2))
        solver = solver_for(voxels.shape[1], len(glm.basis), n_components)
        return cls(glm, voxels, maps, courses, sigma, rho, white, dof, solver)

    def effects(self, prior: GainPrior) -> tuple[Effects, Effects]:
        """Return the voxels' own effects, whose gains have this `prior`, and the components'."""
        given = self.glm.effects[self.voxels].swapaxes(1, 2)
        shared = given @ self.maps
        at_design = self.glm.whitener.knots @ column_power(self.glm.basis.T) / len(self.glm.root)
        components = self._of_components(shared, at_design)
        noise = shared / np.sqrt(
            np.maximum(np.mean(components.values**2, 1, keepdims=True) / _MOST_NOISE, 1)
        )
        own = self._of_voxels(given - shared @ self.maps.swapaxes(1, 2), noise, at_design, prior)
        return own, components

    def estimate(self, data: Array, beta: Array, factor: Array, snr: Array) -> Estimate:
        """Return the first region in the units of `data`."""
        glm = self.glm
        [voxels] = self.voxels
        [maps] = self.maps
        unit = glm.unit[voxels]
        filters = np.zeros((data.shape[1], maps.shape[1]))
        filters[voxels] = maps / unit[:, None]
        courses = sum(data[:, span] @ filters[span] for span in column_blocks(*data.shape))
        courses = glm.regressors.without_fixed(courses - glm.regressors.design @ (beta @ maps))
        size = np.sqrt(len(voxels))
        return Estimate(
            regressors=glm.regressors,
            varying=glm.varying,
            u_factor=factor,
            beta=beta * unit,
            components=courses / size,
            loadings=maps.T * unit * size,
            offsets=np.zeros((glm.regressors.fixed.shape[1], 1)),
            sigma=self.sigma[0] * unit,
            rho=self.rho[0],
            snr=snr,
            variance=glm.variance[voxels] * unit**2,
            solver=self.solver,
        )

    @property
    def is_component(self) -> Array:
        return np.count_nonzero(self.maps, axis=1) > 0

    def _of_voxels(self, own: Array, shared: Array, at_design: Array, prior: GainPrior) -> Effects:
        glm = self.glm
        variances = self.own_spectra @ at_design
        spectrum = np.mean(self.own_spectra / variances[..., None], axis=1) @ glm.whitener.knots
        # The maps are estimates, so the voxels' noise also enters through the components' effects.
        dtype = self.courses.dtype
        weights = glm.basis.T.astype(dtype) - shared.astype(dtype) @ _inverse(self.courses)
        weights *= np.sqrt(spectrum[:, None], dtype=dtype)
        noise_root = np.linalg.cholesky(gram(weights))
        inverse = np.linalg.inv(noise_root)
        share = 1 - self.is_component.sum(axis=1, keepdims=True) / own.shape[2]
        return Effects(
            inverse @ own / np.sqrt(variances[:, None]),
            inverse @ glm.root,
            variances,
            np.broadcast_to(share, variances.shape),
            self._satterthwaite(self.own_dof, at_design)[1],
            prior,
        )

    def _of_components(self, shared: Array, at_design: Array) -> Effects:
        weights, dof = self._satterthwaite(self.glm.dof[None], at_design)
        variances = np.where(self.is_component, self.courses**2 @ weights[0], 1)
        whitener = np.broadcast_to(self.glm.root, (len(shared), *self.glm.root.shape))
        standard = shared / np.sqrt(variances[:, None])
        dof = dof.repeat(len(shared))
        return Effects(standard, whitener, variances, 1.0 * self.is_component, dof, COMPONENT_GAINS)

    def _satterthwaite(self, dof: Array, at_design: Array) -> tuple[Array, Array]:
        """Return the weights of squared residuals in a variance, and its degrees of freedom."""
        knots = self.glm.whitener.knots
        weights = at_design / np.maximum(dof @ knots.T, 1e-3) @ knots
        return weights, np.sum(weights * dof, axis=1) ** 2 / np.sum(weights**2 * dof, axis=1)


def _inverse(courses: Array) -> Array:
    """Return the transposed pseudoinverse of orthogonal rows."""
    return courses / np.maximum(np.einsum("rkt,rkt->rk", courses, courses), 1e-30)[..., None]
