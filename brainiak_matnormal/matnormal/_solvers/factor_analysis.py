"""Maximise ``log MN(X | 1 mean', time_cov, space_cov + W' W)`` plus the covariances' priors.

X is time x voxels, and W components x voxels. This is the paper's factor model (equation 10) for
one subject, with the latent time courses, ``MN(0, time_cov, I)``, integrated out.
"""

import numpy as np

from ..._core.linalg import gram_root
from ..._core.solvers.eigen import top_eigenpairs
from ..._core.typing import Array
from .._fitting.refit import ScatterFit, start_covs
from ..covs import CovBase, CovIdentity
from ..matnormal_likelihoods import matnorm_logp_marginal_col, solve_det_marginal


def factor_loglike(centred: Array, maps: Array, time_cov: CovBase, space_cov: CovBase) -> float:
    """Return the log-likelihood, with the latent time courses integrated out."""
    return float(matnorm_logp_marginal_col(centred, time_cov, space_cov, maps, CovIdentity()))


class FactorSolver:
    """The mean, components and temporal covariance are exact steps; the spatial one is EM."""

    def __init__(
        self, data: Array, n_components: int, time_cov: CovBase, space_cov: CovBase, gradient: bool
    ) -> None:
        room = min(len(data) - 1, int(np.count_nonzero(np.ptp(data, axis=0))))
        if n_components >= room:
            raise ValueError(
                f"n_components={n_components} leaves no noise to estimate, because the data vary "
                f"in at most {room} dimensions. Use fewer than {room} components."
            )
        self._data = data
        self._time_cov = time_cov
        self._space_cov = space_cov
        self._fit_time, self._fit_space = (ScatterFit(c, gradient) for c in (time_cov, space_cov))
        self.mean = data.mean(axis=0)
        self.components = np.zeros((n_components, data.shape[1]))
        start_covs(data - self.mean, time_cov, space_cov)

    def sweep(self) -> float:
        time_cov = self._time_cov
        space_cov = self._space_cov
        n_timepoints, n_voxels = self._data.shape
        weights = np.asarray(time_cov.solve(np.ones((n_timepoints, 1))))[:, 0]
        self.mean = weights @ self._data / weights.sum()
        centred = self._data - self.mean
        root = self._scatter_root(centred)
        self.components = maps = self._best_components(root)
        # At the best components, the noise's expected scatter is what they leave of the data's.
        left = np.vstack([root, maps]).T
        right = np.vstack([root, -n_timepoints * maps]).T
        self._fit_space(left, right, n_timepoints)
        weighted = np.asarray(solve_det_marginal(centred.T, space_cov, maps.T, CovIdentity())[0]).T
        self._fit_time(centred, weighted, n_voxels)
        priors = float(time_cov.logp + space_cov.logp)
        return factor_loglike(centred, maps, time_cov, space_cov) + priors

    def _scatter_root(self, centred: Array) -> Array:
        """Return R with ``R' R = X' inv(time_cov) X``, no taller than X's short side."""
        if len(centred) <= centred.shape[1]:
            return np.linalg.cholesky(np.asarray(self._time_cov._prec)).T @ centred
        scatter = centred.T @ np.asarray(self._time_cov.solve(centred))
        size = np.sqrt(np.maximum(np.diag(scatter), np.finfo(float).tiny ** 0.5))
        return gram_root(scatter / np.outer(size, size)).T * size

    def _best_components(self, root: Array) -> Array:
        n_timepoints = len(self._data)
        count = len(self.components)
        if len(root) <= count:
            raise ValueError(
                f"n_components={count} leaves no noise to estimate, because X has rank "
                f"{len(root)}. Use fewer than {len(root)} components."
            )
        white_gram = root @ np.asarray(self._space_cov.solve(root.T)) / n_timepoints
        values, axes = top_eigenpairs(white_gram, count)
        return (axes * np.sqrt((1 - 1 / np.maximum(values, 1)) / n_timepoints)).T @ root
