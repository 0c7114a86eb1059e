"""The nuisance components of one scatter, at one AR(1) coefficient.

Whitened time splits into the span of the design and the rest. In the rest, the nuisance
time courses are a probabilistic PCA. Inside the span, they are the regression on those
components.
"""

import numpy as np

from ..._core.linalg import count_components, descending_eigh, tall_qr
from ..._core.typing import Array
from ...matnormal._algebra.runs import autocorrelation, rho_powers
from ...matnormal._solvers.rsa import LEAST_RESIDUAL_SHARE
from .._data.regressors import MIN_RESIDUAL_DOF
from .._data.scatter import Scatter
from .._data.voxels import Voxels

#: Time and memory grow with the number of nuisance time courses, so "auto" stops here.
MOST_COMPONENTS = 200


class ComponentFit:
    """The closed form, from the eigenvalues outside the design's span and the data inside it.

    Inside, the data have the scatter `inside`, and the `effects` along the leading components.
    """

    def __init__(self, spectrum: Array, effects: Array, inside: Array, dof: int) -> None:
        n_nureg = effects.shape[1]
        self.variances, self._n_white = spectrum[:n_nureg], dof - len(inside) - n_nureg
        self.effects, self.remaining = effects, inside - effects @ effects.T
        self.noise_level = max(spectrum[n_nureg:].sum() / self._n_white, 1e-15 * spectrum.sum())


class ResidualPCA:
    """The whitened scatter, divided into the design's span and the components of the rest.

    Attributes
    ----------
    spectrum : ndarray of shape (n_nureg,)
        The components' variances.
    noise_level : float
        The variance of what they leave.
    to_beta : ndarray of shape (n_conditions, n_conditions)
        Turns coordinates in the design's whitened span into the conditions' responses.
    """

    def __init__(self, scatter: Scatter, rho: float, n_nureg: int | None) -> None:
        voxels, regressors = scatter.voxels, scatter.voxels.regressors
        self._scatter, self._voxels, self._runs, self.rho = scatter, voxels, regressors.runs, rho
        n_fixed, self._whitener = regressors.fixed.shape[1], self._runs.whitening_matrix(rho)
        known = self._whitener @ np.hstack([regressors.fixed, regressors.task])
        self._known, triangle = tall_qr(known)
        self.to_beta = np.linalg.inv(triangle[n_fixed:, n_fixed:])
        self._rest = (self._whitener / np.sqrt(len(voxels))) @ scatter.root
        inside = self._known.T @ self._rest
        self._rest -= self._known @ inside

        self._gram = self._rest.T @ self._rest
        self._tail = max(rho_powers(rho) @ scatter.tail / len(voxels), 0)
        spectrum, self._all_maps = descending_eigh(self._gram)
        spectrum = np.append(spectrum, [] if scatter.is_whole else self._tail)
        self.n_nureg = _n_components(spectrum, voxels, n_nureg, scatter.is_whole)
        self._maps, inside = self._all_maps[:, : self.n_nureg], inside[n_fixed:]
        self._fit = ComponentFit(spectrum, inside @ self._maps, inside @ inside.T, regressors.dof)
        self.noise_level, self.spectrum = self._fit.noise_level, self._fit.variances
        self._axes = self._rest @ self._maps / np.sqrt(self.spectrum)

    @property
    def n_patterns(self) -> int:
        return len(self._gram)

    @property
    def remaining(self) -> Array:
        """The scatter in the design's whitened span that the components leave."""
        return self._fit.remaining

    def leading(self, count: int) -> Array:
        """Return the residual's strongest time courses, not whitened."""
        return self._runs.colour(self.rho, self._rest @ self._all_maps[:, :count])

    def residual_rho(self) -> float:
        """Return the autocorrelation of what the components leave."""
        white = self._rest - (self._axes * np.sqrt(self.spectrum)) @ self._maps.T
        sums = self._runs.lag_sums(self._runs.colour(self.rho, white)).sum(axis=1)
        return float(autocorrelation(sums + self._scatter.tail / len(self._voxels)))

    def voxel_variances(self) -> Array:
        """Return each voxel's noise variance, corrected for its leverage on the components."""
        voxels, n_known = self._voxels, self._known.shape[1]
        directions = (self._whitener.T @ np.hstack([self._known, self._axes])).astype(voxels.dtype)
        weights = np.zeros((2, directions.shape[1]), voxels.dtype)
        weights[0, :n_known] = 1
        weights[0, n_known:] = np.maximum(1 - self.noise_level / self.spectrum, 0)
        weights[1, n_known:] = 1 / self.spectrum
        explained, leverage = np.hstack([weights @ (directions.T @ y) ** 2 for _, y in voxels])
        leverage = leverage / (self._scatter.variances * len(voxels))
        dof = voxels.regressors.residual_dof * np.maximum(1 - leverage, LEAST_RESIDUAL_SHARE)
        misfit = rho_powers(self.rho) @ voxels.lag_sums - explained
        return np.maximum(misfit / dof, LEAST_RESIDUAL_SHARE)

    def time_courses(self) -> Array:
        """Return the data along each component's map, of unit length."""
        inside = self.to_beta @ (self._fit.effects / np.sqrt(self.spectrum))
        return self._runs.colour(self.rho, self._axes) + self._voxels.regressors.task @ inside


def _n_components(spectrum: Array, voxels: Voxels, n_nureg: int | None, is_whole: bool) -> int:
    # Whatever copies of voxels would leave at zero must not be divided by.
    is_distinct, dof = spectrum > voxels.rounding * spectrum[0], voxels.regressors.residual_dof
    distinct = int(is_distinct.sum()) if is_whole or not is_distinct[-1] else min(dof, len(voxels))
    if n_nureg is None:
        room = min(MOST_COMPONENTS, distinct // 2, dof - MIN_RESIDUAL_DOF)
        return min(int(count_components(spectrum, dof, len(voxels))), room)
    if n_nureg >= distinct:
        raise ValueError(f"n_nureg={n_nureg} leaves no noise: the residuals have rank {distinct}.")
    return n_nureg
