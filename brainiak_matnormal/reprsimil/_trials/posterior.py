"""Each voxel's single-trial betas, averaged over its candidate HRFs and ridge penalties.

In a run, a voxel's whitened series is ``X_h (m + d) + e``, for an HRF h. The common response m is a
fixed effect. The noise e is white, with a variance that is integrated out. Each trial's deviation d
is normal, with that variance times the voxel's gain.

The HRF is judged by the t statistic of the common response of all runs. The deviations would
mislead: a voxel's noise has a spectrum of its own, which some HRF always fits better than the rest.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import logsumexp, softmax

from ..._core.convergence import Stopping, Trace, iterate
from ..._core.linalg import column_blocks
from ..._core.typing import Array
from .runs import TrialRun

#: Grids of signal variance over noise variance: for a typical principal axis of the trials'
#: deviations, and for the t statistic of the common response.
TRIAL_GAINS = 4.0 ** np.arange(-3, 6)
COMMON_GAINS = np.append(0, 4.0 ** np.arange(7))

#: The priors are learned from at most this many voxels, evenly spaced.
MOST_SAMPLED = 20_000

_EM = Stopping(max_iter=200, tol=1e-4)


class Priors(NamedTuple):
    """Probabilities of `TRIAL_GAINS`, of `COMMON_GAINS`, and of the candidate HRFs."""

    trial_gains: Array
    common_gains: Array
    hrfs: Array


class Estimates(NamedTuple):
    """`responses` are voxels x trials, and `hrfs` the posterior, voxels x candidates."""

    responses: Array
    hrfs: Array


class _Loglikes(NamedTuple):
    """Arrays of candidates x voxels x gains."""

    of_trials: Array
    of_common: Array


@dataclass(frozen=True)
class TrialModel:
    """The data, and all that does not depend on a voxel.

    Attributes
    ----------
    series : ndarray of shape (n_voxels, n_timepoints)
        The runs' whitened data.
    shrinkage : list of ndarray of shape (n_candidates, n_trials, n_trial_gains)
        For each run, the ridge shrinkage factor along each principal axis of the deviations.
    log_determinants : ndarray of shape (n_candidates, n_trial_gains)
    """

    series: Array
    runs: list[TrialRun]
    shrinkage: list[Array]
    log_determinants: Array

    @classmethod
    def of(cls, series: Array, runs: list[TrialRun]) -> Self:
        powers = [run.designs.powers[:, 1:] for run in runs]
        typical = np.mean(np.concatenate([run[0] for run in powers])) or 1.0
        signals = [run[..., None] / typical * TRIAL_GAINS for run in powers]
        return cls(
            series,
            runs,
            shrinkage=[(signal / (1 + signal)).astype(np.float32) for signal in signals],
            log_determinants=np.sum([np.log1p(signal).sum(axis=1) for signal in signals], axis=0),
        )

    def learn_priors(self, voxels: Array, hrf_priors: Array) -> Priors:
        """Learn the gains' priors under the subject's HRF, and choose a row of `hrf_priors`."""
        blocks = self._blocks(evenly_spaced(voxels))
        block_loglikes = [self._loglikes(block, self._project(block)) for block in blocks]
        of_trials = np.vstack([block.of_trials[0] for block in block_loglikes])
        of_common = np.concatenate([block.of_common for block in block_loglikes], axis=1)
        common_gains = mixture_weights(of_common[0])[0]
        by_hrf = softmax(logsumexp(of_common, axis=2, b=common_gains), axis=0)
        evidence = np.log(hrf_priors @ by_hrf + 1e-300).sum(axis=1)
        return Priors(
            trial_gains=mixture_weights(of_trials)[0],
            common_gains=common_gains,
            hrfs=hrf_priors[evidence.argmax()],
        )

    def estimate(self, voxels: Array, priors: Priors) -> Iterator[tuple[Array, Estimates]]:
        """Yield blocks of voxels and their posterior means, with the runs' trials side by side.

        The deviations are scaled up by as much as they were shrunk on average. So differences
        between trials keep their size, however noisy the voxel is.
        """
        for block in self._blocks(voxels):
            projections = self._project(block)
            loglikes = self._loglikes(block, projections)
            evidence = logsumexp(loglikes.of_common, axis=2, b=priors.common_gains)
            hrf_posterior = softmax(evidence + np.log(priors.hrfs + 1e-300)[:, None], axis=0)
            hrf_posterior = np.where(priors.hrfs[:, None] > 0, hrf_posterior, 0)
            gain_posterior = softmax(loglikes.of_trials + np.log(priors.trial_gains), axis=2)
            weights = hrf_posterior[..., None] * gain_posterior
            weights /= np.einsum("hvg,hg->v", weights, self._mean_shrinkage())[:, None]
            # Smaller weights would be subnormal in single precision, where arithmetic is slow.
            weights = np.where(weights > 1e-12, weights, 0).astype(np.float32)
            common_weights = np.where(hrf_posterior > 1e-12, hrf_posterior, 0).astype(np.float32)
            responses = []
            for run, shrinkage, values in zip(self.runs, self.shrinkage, projections, strict=True):
                values[..., 0] *= common_weights
                values[..., 1:] *= weights @ shrinkage.swapaxes(1, 2)
                responses.append(np.sum(values @ run.designs.to_trials, axis=0))
            yield block, Estimates(np.hstack(responses), hrf_posterior.T)

    def _blocks(self, voxels: Array) -> Iterator[Array]:
        widest = max(run.designs.powers.size for run in self.runs)
        return (voxels[block] for block in column_blocks(widest, len(voxels)))

    def _project(self, voxels: Array) -> list[Array]:
        """Return each run's data along its axes, as candidates x voxels x axes."""
        series = self.series[voxels]
        return [series[:, run.columns] @ run.designs.axes.swapaxes(1, 2) for run in self.runs]

    def _loglikes(self, voxels: Array, projections: list[Array]) -> _Loglikes:
        """Return each voxel's log-likelihood under every candidate HRF and gain."""
        n_candidates = len(self.log_determinants)
        series = self.series[voxels]
        total = np.tile(np.einsum("vt,vt->v", series, series, dtype=float), (n_candidates, 1))
        explained = np.zeros((*total.shape, len(TRIAL_GAINS)))
        common = np.zeros(total.shape)
        along_design = np.zeros(len(voxels))
        for run, shrinkage, values in zip(self.runs, self.shrinkage, projections, strict=True):
            powers = run.designs.powers
            squares = np.square(values)
            total -= squares[..., 0]
            explained += squares[..., 1:] @ shrinkage
            common += np.sqrt(powers[:, :1]) * values[..., 0]
            along_design += squares[0, :, 1:] @ powers[0, 1:]
        dof = sum(run.dof - 1 for run in self.runs)
        total = np.maximum(total, 1e-30)[..., None]
        unexplained = np.maximum(total - explained, 1e-6 * total)
        of_trials = -(dof * np.log(unexplained) + self.log_determinants[:, None]) / 2

        # The common response's error is that of the design's frequencies, not that of white noise.
        deviation_power = sum(run.designs.powers[0, 1:].sum() for run in self.runs) or np.inf
        variance = np.maximum(along_design / deviation_power, unexplained[0, :, -1] / dof)
        common_power = np.sum([run.designs.powers[:, :1] for run in self.runs], axis=0)
        squared_t = (common**2 / common_power / variance)[..., None]
        of_common = (squared_t * COMMON_GAINS / (1 + COMMON_GAINS) - np.log1p(COMMON_GAINS)) / 2
        return _Loglikes(of_trials, of_common)

    def _mean_shrinkage(self) -> Array:
        """Return the mean shrinkage over the design's axes, of shape (n_candidates, n_gains)."""
        sums = np.sum([run.sum(axis=1) for run in self.shrinkage], axis=0)
        counts = np.sum([np.count_nonzero(run, axis=1) for run in self.shrinkage], axis=0)
        return np.where(counts > 0, sums / np.maximum(counts, 1), 1)


def mixture_weights(loglikes: Array) -> tuple[Array, Trace]:
    """Estimate the prior over gains by EM, from log-likelihoods of shape (n_voxels, n_gains).

    A pseudo-count of one voxel, spread evenly over the gains, keeps every weight above zero.
    """
    likelihood = softmax(loglikes, axis=1) + 1e-100
    n_voxels, n_gains = likelihood.shape
    weights = np.full(n_gains, 1 / n_gains)

    def step() -> float:
        counts = weights * ((1 / (likelihood @ weights)) @ likelihood)
        weights[:] = (counts + 1 / n_gains) / (n_voxels + 1)
        return float(np.log(likelihood @ weights).sum() + np.log(weights).mean())

    return weights, iterate(step, _EM, n_voxels)


def evenly_spaced(voxels: Array) -> Array:
    """Return at most `MOST_SAMPLED` of the `voxels`, evenly spaced."""
    return voxels[np.linspace(0, len(voxels) - 1, min(len(voxels), MOST_SAMPLED)).astype(int)]
