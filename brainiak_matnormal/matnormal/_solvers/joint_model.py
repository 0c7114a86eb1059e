"""Maximise a lower bound on ``log p(Y, behaviour)``, plus the priors, where::

    Z ~ MN(0, time_cov, I),    Y ~ MN(X B + Z W, time_cov, space_cov),
    behaviour[t] ~ cognitive((X M + Z A')[t])

Y is trials x voxels, X trials x regressors, Z trials x factors, and A parameters x factors. This is
the paper's simultaneous model (Appendix A), with Z integrated out in place of W.

The neural likelihood is exact. Given the neural data the parameters are Gaussian, and the
behaviour's likelihood is bounded with a Gaussian posterior for each trial.
"""

import itertools
from typing import Any

import numpy as np

from ..._core.convergence import Stopping, Trace
from ..._core.typing import Array, Tensor
from .. import ops
from .._algebra.solves import factor_posterior, gls_weights
from .._fitting.autodiff import run_ascent
from ..cognitive import CognitiveModel
from ..covs import CovBase, CovIdentity
from ..matnormal_likelihoods import matnorm_logp_marginal_col
from ..parameters import Parameter

#: A parameter's least standard deviation, over its guess's. The readout is nil if no voxel tells.
_LEAST_SPREAD = 1e-4


def neural_readout(
    components: Tensor, readout: Tensor, space_cov: CovBase
) -> tuple[Tensor, Tensor]:
    """Return the map from neural residuals to the parameters' mean, and their covariance."""
    to_factors, cov = factor_posterior(components, space_cov)
    return to_factors @ ops.transpose(readout), readout @ cov @ ops.transpose(readout)


def quadrature(n_dimensions: int) -> tuple[Array, Array]:
    """Return points and weights for a standard normal: a Gauss-Hermite grid while that is small."""
    if n_dimensions > 3:
        axes = np.sqrt(n_dimensions) * np.eye(n_dimensions)
        return np.vstack([axes, -axes]), np.full(2 * n_dimensions, 0.5 / n_dimensions)
    nodes, weights = np.polynomial.hermite_e.hermegauss((9, 5, 3)[n_dimensions - 1])
    grid = np.array(list(itertools.product(range(len(nodes)), repeat=n_dimensions)))
    return nodes[grid], np.prod(weights[grid] / weights.sum(), axis=1)


class JointModel:
    """Everything that is learned, started from the behaviour's `guess` of the parameters.

    `start` has a factor analysis's components, temporal covariance and spatial covariance.
    """

    def __init__(
        self,
        arrays: tuple[Array, Array, Array],
        cognitive: CognitiveModel,
        guess: Array,
        start: tuple[Array, CovBase, CovBase],
    ) -> None:
        self._data, self._behaviour, self._regressors = arrays
        self._cognitive = cognitive
        components, self.time_cov, self.space_cov = start
        residual = self._data - self._regressors @ np.linalg.lstsq(self._regressors, self._data)[0]
        scores = residual @ np.asarray(factor_posterior(components, self.space_cov)[0])
        weights = np.linalg.lstsq(np.hstack([self._regressors, scores]), guess)[0]
        # Free numbers are in units of each voxel's and each parameter's spread.
        self._voxel_sd = residual.std(axis=0)
        self._guess_sd = guess.std(axis=0)
        self._regressor_size = np.sqrt(np.mean(self._regressors**2, axis=0))[:, None]
        means, readout = np.split(weights / self._guess_sd, [self._regressors.shape[1]])
        self._components = Parameter(components / self._voxel_sd)
        self._means = Parameter(means * self._regressor_size)
        # The small diagonal keeps the parameters' covariance regular if the guesses are collinear.
        self._readout = Parameter(readout.T + 1e-3 * np.eye(*readout.T.shape))
        self._shifts = Parameter(np.zeros(guess.shape))
        self._spreads = Parameter(np.zeros((*guess.shape, guess.shape[1])))

    @property
    def components(self) -> Tensor:
        return self._components.value * self._voxel_sd

    @property
    def readout(self) -> Tensor:
        return self._readout.value * self._guess_sd[:, None]

    @property
    def mean_weights(self) -> Tensor:
        return self._means.value * (self._guess_sd / self._regressor_size)

    @property
    def beta(self) -> Tensor:
        return gls_weights(self._regressors, self._data, self.time_cov)

    def fit(self, stopping: Stopping) -> Trace:
        # Steps even out the curvatures, which go as the number of values that see a parameter.
        by_all_trials = np.sqrt(self._data.shape[1])
        by_one = np.sqrt(self._data.size)
        common = [self._components, self._means, self._readout, *self._cognitive._held_trainables()]
        learned: list[Any] = [self.time_cov, self.space_cov, *((p, by_all_trials) for p in common)]
        learned += [(p, by_one) for p in (self._shifts, self._spreads)]
        return run_ascent(self.bound, learned, stopping, self._data.size)

    def posterior(self) -> tuple[Tensor, Tensor]:
        """Return each trial's posterior mean and the root of its covariance."""
        to_mean, cov = neural_readout(self.components, self.readout, self.space_cov)
        root = ops.cholesky(cov + np.diag((_LEAST_SPREAD * self._guess_sd) ** 2))
        mean = self._regressors @ self.mean_weights + self._residual() @ to_mean
        return mean + self._shifts.value @ ops.transpose(root), root @ self._relative_roots()

    def bound(self) -> Tensor:
        """Return the lower bound on the log-likelihood, with the log priors."""
        covs = self.time_cov, self.space_cov
        neural = matnorm_logp_marginal_col(self._residual(), *covs, self.components, CovIdentity())
        bound = neural + self._expected_behaviour() - self._divergence()
        # One more trial's worth of noise keeps each variance above its voxel's over n_trials.
        spread = self._voxel_sd[:, None]
        in_time = ops.sum(ops.diagonal(self.time_cov._prec))
        bound -= 0.5 * in_time / len(self._data) * ops.sum(spread * self.space_cov.solve(spread))
        if self._cognitive.prior_sd is None:
            return bound
        return bound - 0.5 * ops.sum((self.readout / self._cognitive.prior_sd) ** 2)

    def _residual(self) -> Tensor:
        return self._data - self._regressors @ self.beta

    def _relative_roots(self) -> Tensor:
        free = self._spreads.value
        size = self._shifts.value.shape[1]
        return free * np.tri(size, k=-1) + ops.exp(free * np.eye(size)) * np.eye(size)

    def _expected_behaviour(self) -> Tensor:
        mean, roots = self.posterior()
        points, weights = quadrature(mean.shape[1])
        draws = mean + ops.transpose(roots @ points.T, (2, 0, 1))
        behaviour = np.tile(self._behaviour, (len(points), 1))
        logp = self._cognitive.logp(behaviour, ops.reshape(draws, (-1, mean.shape[1])))
        if tuple(logp.shape) != (len(behaviour),):
            raise ValueError(
                f"The cognitive model's logp must give one number a row, got {logp.shape}."
            )
        return ops.sum(weights[:, None] * ops.reshape(logp, (len(points), -1)))

    def _divergence(self) -> Tensor:
        """Return the Kullback-Leibler divergence of the posterior from what the neural data say."""
        shifts = self._shifts.value
        (n_trials, size) = self._shifts.value.shape
        spread = ops.sum(ops.sum(self._relative_roots() ** 2, axis=2), axis=1)
        misfit = ops.sum(shifts * self.time_cov.solve(shifts))
        misfit += ops.sum(ops.diagonal(self.time_cov._prec) * spread)
        volume = size * self.time_cov.logdet - 2 * ops.sum(self._spreads.value * np.eye(size))
        return 0.5 * (misfit + volume - n_trials * size)
