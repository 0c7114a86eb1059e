"""The voxelwise stage: refit U with an AR(1) coefficient and an SNR for each voxel."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_softmax, softmax

from .._ascent import Stopping, Trace, ascend
from .._linalg import descending_eigh
from .._typing import Array
from ._estimate import Estimate
from ._mixture import loglike_and_slopes, posterior
from ._start import above_noise
from ._voxel_stats import VoxelStats

#: Each step doubles the signal's variance, from far below a typical voxel's to far above.
SNR_GRID = np.sqrt(2.0) ** np.arange(-9, 7)

#: The weights' prior: as many imagined voxels as grid values, with standard log-normal SNRs.
#: It also fixes the scale of U, which could otherwise be traded against the weights.
_PRIOR_COUNTS = len(SNR_GRID) * softmax(-0.5 * np.log(SNR_GRID) ** 2)

#: The tolerance of each round, relative to the user's. The first only ranks voxels by SNR.
_SCHEDULE = (1e4, 1.0)


@dataclass(frozen=True)
class MixtureParams:
    """L, of shape (n_conditions, rank), and the log weights of `SNR_GRID`."""

    task_root: Array
    log_weights: Array

    @property
    def cov(self) -> Array:
        return self.task_root @ self.task_root.T


def fit_voxelwise(
    stats: VoxelStats, task: Array, rank: int, stopping: Stopping
) -> tuple[Estimate, Trace]:
    """Alternate between U and the nuisance time courses' part in the span of `task`."""
    params, loglike = _start(stats, rank), np.empty(0)
    for tol in _SCHEDULE:
        if len(loglike):
            stats = _refit_courses(stats, task, params, loglike[-1])
        budget = replace(
            stopping, max_iter=stopping.max_iter - len(loglike), tol=tol * stopping.tol
        )
        params, trace = _fit_mixture(stats, params, budget)
        loglike = np.append(loglike, trace.loglike)
        if len(loglike) >= stopping.max_iter:
            return _estimate(stats, params), Trace(loglike, converged=False)
    return _estimate(stats, params), Trace(loglike, trace.converged)


def _refit_courses(
    stats: VoxelStats, task: Array, params: MixtureParams, best: float
) -> VoxelStats:
    """Take a reweighted least-squares step, if that raises the objective above `best`."""
    if not stats.courses.size:
        return stats
    moved = stats.with_courses_moved(task, _weighted_overlap(stats, params))
    return moved if log_posterior(moved, params)[0] > best else stats


def log_posterior(stats: VoxelStats, params: MixtureParams) -> tuple[float, Array, Array]:
    """Return the objective and its derivatives with respect to L and the weights' logits."""
    loglike, by_cov, counts = loglike_and_slopes(stats, params.cov, SNR_GRID, params.log_weights)
    counts = counts + _PRIOR_COUNTS
    by_logits = counts - counts.sum() * np.exp(params.log_weights)
    return loglike + _PRIOR_COUNTS @ params.log_weights, 2 * by_cov @ params.task_root, by_logits


def _start(stats: VoxelStats, rank: int) -> MixtureParams:
    """Start from the covariance that the responses have above their sampling noise."""
    noise_root = np.linalg.cholesky(stats.mean_response_cov)
    white = np.linalg.solve(noise_root, stats.responses)
    variances, patterns = descending_eigh(white @ white.T / len(stats))
    root = noise_root @ patterns * np.sqrt(above_noise(variances - 1, len(stats)))
    log_weights = log_softmax(np.log(_PRIOR_COUNTS))
    return MixtureParams(root[:, :rank] / np.sqrt(np.exp(log_weights) @ SNR_GRID**2), log_weights)


def _fit_mixture(
    stats: VoxelStats, start: MixtureParams, stopping: Stopping
) -> tuple[MixtureParams, Trace]:
    # Steps are scaled by the inverse root of the Fisher information, roughly.
    root_step = np.linalg.cholesky(stats.mean_response_cov + start.cov)
    logit_step = (np.exp(start.log_weights) + 1 / len(SNR_GRID)) ** -0.5

    def unpack(x: Array) -> MixtureParams:
        root, logits = np.split(x, [start.task_root.size])
        return MixtureParams(
            start.task_root + root_step @ root.reshape(start.task_root.shape),
            log_softmax(start.log_weights + logit_step * logits),
        )

    def objective(x: Array) -> tuple[float, Array]:
        value, by_root, by_logits = log_posterior(stats, unpack(x))
        return value, np.append(root_step.T @ by_root, logit_step * by_logits)

    origin = np.zeros(start.task_root.size + len(SNR_GRID))
    best, trace = ascend(objective, origin, stopping, scale=len(stats))
    return unpack(best), trace


def _weighted_overlap(stats: VoxelStats, params: MixtureParams) -> Array:
    """Regress responses on nuisance loadings, trusting most the voxels with least signal."""
    trust = np.empty(len(stats))
    for batch in posterior(stats, params.cov, SNR_GRID, params.log_weights):
        trust[batch.place] = batch.noise_share.mean(axis=1) @ (batch.probability / batch.variance)
    weighted = stats.loadings * trust
    return np.linalg.lstsq(weighted @ stats.loadings.T, weighted @ stats.responses.T)[0].T


def _estimate(stats: VoxelStats, params: MixtureParams) -> Estimate:
    """Return posterior means, with the voxels back in their own order."""
    weights = np.empty_like(stats.weights)
    sigma, snr, rho = np.empty((3, len(stats)))
    for batch in posterior(stats, params.cov, SNR_GRID, params.log_weights):
        place, members = batch.place, stats.order[batch.place]
        noise = batch.to_white.T @ (batch.white * (batch.noise_share.T @ batch.probability))
        error = stats.cov[batch.group][:, : stats.n_conditions] @ noise
        weights[:, members] = (stats.weights[:, place] - error) * stats.sigma[place]
        sigma[members] = stats.sigma[place] * np.sqrt(np.sum(batch.probability * batch.variance, 0))
        snr[members] = SNR_GRID @ batch.probability
    rho[stats.order] = stats.rho
    typical = np.exp(np.log(snr).mean())
    beta, loadings, offsets = np.split(weights, np.cumsum([len(params.cov), len(stats.loadings)]))
    return Estimate(
        params.task_root * typical,
        beta,
        stats.courses,
        loadings,
        offsets,
        sigma,
        rho,
        snr / typical,
    )
