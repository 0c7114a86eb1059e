"""A Gaussian-process prior on the voxels' log SNR, by expectation propagation.

Each voxel's likelihood is replaced by a Gaussian "site", kept as a precision and a
precision-weighted mean. A voxel's prior in the fit is then its cavity distribution: its log SNR
given the sites of all other voxels.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_solve, cholesky
from scipy.special import log_softmax, softmax

from ..._core.convergence import Stopping
from ..._core.mpi import Ranks
from ..._core.solvers.optimize import ascend
from ..._core.typing import Array
from .._fit.fit import Fit, fit_regions
from .._fit.likelihood import GainPrior, Posterior

_STEP = 0.2
_LOG_SNR = np.arange(-4.4, 3.1, _STEP)
_FLAT = GainPrior(np.exp(2 * _LOG_SNR), np.ones((1, len(_LOG_SNR))))

#: A weak voxel's likelihood is not log-concave, so its site's precision could turn negative.
_LEAST_PRECISION = 0.02
_DAMPING = 0.7
_ROUNDS = 4
_SWEEPS = 2
_KERNEL_STEPS = Stopping(max_iter=6, tol=1e-5)


@dataclass(frozen=True)
class GPPrior:
    """The kernel ``tau^2 (exp(-sum_k d_k^2 / (2 length_k^2)) + jitter I)`` and its priors.

    Attributes
    ----------
    distances : list of ndarray of shape (n_voxels, n_voxels)
        Squared distances, in space and perhaps in intensity.
    ranges : ndarray
        The scale of each length's half-Cauchy prior.
    variance_prior : callable
        Maps a quadratic form to the tau^2 that is likeliest for it, and that value's log prior.
    jitter : float
    """

    distances: list[Array]
    ranges: Array
    variance_prior: Callable[[float], tuple[float, float]]
    jitter: float


def fit_gp(fit: Fit, prior: GPPrior, stopping: Stopping) -> tuple[Fit, float, Array]:
    """Refit U under the Gaussian-process prior, alternating between sites, kernel and U.

    Return the fit, the kernel's standard deviation tau, and its length scales.
    """
    field = _Field(prior)
    for _ in range(_ROUNDS):
        voxel_effects, _ = fit.effects[0]
        posterior = Posterior(replace(voxel_effects, prior=_FLAT), fit.factor)
        for _ in range(_SWEEPS):
            field.update_sites(np.log(posterior.probability[0] + 1e-300))
        field.update_kernel()
        informed = _FLAT._replace(log_weights=field.log_priors())
        fit = fit_regions(fit.regions, informed, stopping, Ranks())
    tau = float(np.sqrt(field.variance(field.free)[0]))
    lengths = np.exp(field.free[1:])
    return fit, tau, lengths


class _Field:
    """The Gaussian process's state: each voxel's site, and the kernel's parameters.

    `free` holds the parameters: the log of a quadratic form that sets tau^2, then the log lengths.
    """

    def __init__(self, prior: GPPrior) -> None:
        self._prior = prior
        self._precision = np.full(len(prior.distances[0]), _LEAST_PRECISION)
        self._weighted_mean = np.zeros(len(self._precision))
        self.free = np.append(0.0, np.log(prior.ranges / 4))
        self._is_new = True

    def variance(self, free: Array) -> tuple[float, float]:
        """Return tau^2 and its log prior, which the user's prior derives from a quadratic form."""
        return self._prior.variance_prior(len(self._precision) * float(np.exp(free[0])))

    def log_priors(self) -> Array:
        """Return each voxel's log prior over the grid of SNRs, given all other voxels."""
        mean, var = self._cavities()
        return log_softmax(-0.5 * (_LOG_SNR[:, None] - mean) ** 2 / var, axis=0)

    def update_sites(self, loglike: Array) -> None:
        """Match each site to the moments that the voxel's true likelihood gives."""
        mean, var = self._cavities()
        weights = softmax(loglike - 0.5 * (_LOG_SNR[:, None] - mean) ** 2 / var, axis=0)
        new_mean = _LOG_SNR @ weights
        new_var = np.maximum(_LOG_SNR**2 @ weights - new_mean**2, _STEP**2 / 12)
        precision = np.maximum(1 / new_var - 1 / var, _LEAST_PRECISION)
        weighted_mean = new_mean * (precision + 1 / var) - mean / var
        step = 1.0 if self._is_new else _DAMPING
        self._is_new = False
        self._precision = self._precision + step * (precision - self._precision)
        self._weighted_mean = self._weighted_mean + step * (weighted_mean - self._weighted_mean)

    def update_kernel(self) -> None:
        self.free = ascend(self.evidence, self.free, _KERNEL_STEPS, len(self._precision))[0]

    def evidence(self, free: Array) -> tuple[float, Array]:
        """Return the log posterior of the kernel's parameters, and its gradient."""
        if np.abs(free).max() > 30:
            return np.nan, free
        smooth, inverse, logdet = self._observed(free)
        targets = self._weighted_mean / self._precision
        variance, log_prior = self.variance(free)
        weights = inverse @ targets
        by_kernel = 0.5 * (np.outer(weights, weights) - inverse)
        by_variance = np.vdot(by_kernel, smooth) + self._prior.jitter * np.trace(by_kernel)
        slopes = np.subtract(self.variance(free + 1e-5), self.variance(free - 1e-5)) / 2e-5

        lengths = np.exp(free[1:])
        weighted = variance * by_kernel * smooth
        weighted_distances = [np.vdot(weighted, distance) for distance in self._prior.distances]
        by_lengths = weighted_distances / lengths**2
        relative = (lengths / self._prior.ranges) ** 2
        value = log_prior - np.log1p(relative).sum() - 0.5 * (targets @ weights + logdet)
        by_form = by_variance * slopes[0] + slopes[1]
        return float(value), np.append(by_form, by_lengths - 2 * relative / (1 + relative))

    def _observed(self, free: Array) -> tuple[Array, Array, float]:
        """Return the smooth kernel, and the sites' covariance's inverse and log-determinant."""
        lengths = np.exp(free[1:])
        scaled = zip(self._prior.distances, lengths, strict=True)
        smooth = np.exp(sum(distance * (-0.5 / length**2) for distance, length in scaled))
        variance = self.variance(free)[0]
        cov = variance * smooth + np.diag(variance * self._prior.jitter + 1 / self._precision)
        factor = cholesky(cov, lower=True)
        inverse = cho_solve((factor, True), np.eye(len(cov)))
        return smooth, inverse, 2 * float(np.log(np.diag(factor)).sum())

    def _cavities(self) -> tuple[Array, Array]:
        """Return each log SNR's mean and variance given the other voxels alone."""
        inverse = self._observed(self.free)[1]
        targets = self._weighted_mean / self._precision
        spread = 1 / np.diag(inverse)
        # A prior narrower than the grid would fall between its points.
        var = np.maximum(spread - 1 / self._precision, 0) + _STEP**2 / 2
        return targets - spread * (inverse @ targets), var
