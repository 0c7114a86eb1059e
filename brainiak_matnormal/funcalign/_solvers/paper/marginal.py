"""The temporal side of MN-SRM: with W integrated out, a voxel has covariance ``Sigma_t + S'S``."""

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from ...._core.solvers.eigen import top_eigenpairs
from ...._core.typing import Array
from ....matnormal.covs import CovBase, CovIdentity

#: A feature that the data do not support keeps this much variance, so its direction is defined.
_LEAST_STRENGTH = 1e-8


class TimeCov:
    """`Sigma_t` held at determinant one: the posterior is unbounded if its scale is free."""

    def __init__(self, cov: CovBase) -> None:
        self.cov = cov
        self.scale = float(np.exp(np.asarray(cov.logdet) / cov._known_size))
        self.precision = self.solve(np.eye(cov._known_size))

    def solve(self, series: Array) -> Array:
        return self.scale * np.asarray(self.cov.solve(series))

    def best_response(self, gram: Array, n_voxels: float, features: int) -> Array:
        """Return the S of highest posterior: the top eigenvectors of the whitened Gram matrix."""
        if type(self.cov) is CovIdentity:
            values, directions = top_eigenpairs(gram, features)
        else:
            whitener = cholesky(self.precision)
            values, white = top_eigenpairs(whitener @ gram @ whitener.T, features)
            directions = solve_triangular(whitener, white)
        return (directions * np.sqrt(feature_strengths(values, n_voxels))).T


def feature_strengths(eigenvalues: Array, n_voxels: float) -> Array:
    """Return the features' optimal squared lengths, from the whitened Gram matrix's eigenvalues."""
    values = np.maximum(eigenvalues, 0)
    # The positive root of (1 + strength)^2 + n_voxels (1 + strength) = value.
    strength = 2 * values / (n_voxels + np.sqrt(n_voxels**2 + 4 * values)) - 1
    return np.maximum(strength, _LEAST_STRENGTH)


class Marginal:
    """``K = Sigma_t + S'S``, with each voxel's mean estimated by generalised least squares.

    Attributes
    ----------
    mean_weights : ndarray of shape (n_timepoints,)
        A voxel's mean is ``x @ mean_weights``.
    logdet : float
        The log-determinant of K.
    log_prior : float
        The log density of S under its prior.
    """

    def __init__(self, time: TimeCov, shared: Array) -> None:
        self.time = time
        self.shared = shared
        self._weighted = time.solve(shared.T)
        information = np.eye(len(shared)) + shared @ self._weighted
        self._loading_cov = np.linalg.inv(information)
        self.logdet = float(np.linalg.slogdet(information)[1])
        prior_misfit = np.vdot(shared.T, self._weighted)
        self.log_prior = -0.5 * (prior_misfit + shared.size * np.log(2 * np.pi))

        explained = np.linalg.solve(np.linalg.cholesky(information), self._weighted.T).T
        to_mean = time.precision.sum(axis=1) - explained @ explained.sum(axis=0)
        self.mean_weights = to_mean / to_mean.sum()
        self._explained = np.column_stack([explained, to_mean / np.sqrt(to_mean.sum())])

    def precision_times(self, series: Array) -> Array:
        """Return M @ series, where ``x' M x`` is a voxel's misfit about its best mean."""
        return self.time.solve(series) - self._explained @ (self._explained.T @ series)

    def misfit(self, gram: Array) -> float:
        """Return the misfit summed over voxels with the given Gram matrix."""
        explained = np.vdot(self._explained, gram @ self._explained)
        return float(np.vdot(self.time.precision, gram) - explained)

    def noise_scatter(self, gram: Array, n_voxels: float) -> Array:
        """Return the expected scatter that `Sigma_t` is fitted to, with that of S itself."""
        shared = self.shared
        to_loadings = self._weighted @ self._loading_cov
        cross = gram @ to_loadings
        inner = to_loadings.T @ cross + n_voxels * self._loading_cov + np.eye(len(shared))
        return gram - cross @ shared - shared.T @ cross.T + shared.T @ inner @ shared


def about_means(gram: Array, mean_weights: Array) -> Array:
    """Return the Gram matrix of the data after subtracting each voxel's weighted mean."""
    cross = gram @ mean_weights
    return gram - cross - cross[:, None] + mean_weights @ cross
