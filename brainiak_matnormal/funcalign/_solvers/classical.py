"""The classical SRM of Chen et al. (2015): EM, and its deterministic counterpart."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._core.typing import Array
from .._data.cohort import Cohort
from .procrustes import Procrustes


@dataclass(frozen=True)
class Step:
    """The model after an iteration. The maps are `Procrustes.best_map` of `target`.

    The start has random maps, and no target.
    """

    target: Array | None
    shared: Array
    shared_cov: Array
    noise_var: Array
    objective: float = np.nan


class ClassicalSolver:
    """Runs either model from BrainIAK's random start; `seeds` has one for each subject."""

    def __init__(self, cohort: Cohort, features: int, n_iter: int, seeds: list[int]) -> None:
        self._cohort = cohort
        self._ranks = cohort.ranks
        self._seeds = seeds
        self._shape = min(features, *cohort.voxel_counts), cohort.n_timepoints
        self._n_voxels = np.array(cohort.voxel_counts)
        with self._ranks.together():
            self._own = {i: Procrustes(s, features, n_iter) for i, s in cohort.own.items()}
            self._projected = {i: p.random_projection(seeds[i]) for i, p in self._own.items()}
        self._power = cohort.everyones({i: p.power for i, p in self._own.items()})

    def probabilistic(self) -> Iterator[Step]:
        """Yield the start, then EM iterations, with the log-likelihood as the objective."""
        features, n_timepoints = self._shape
        shared_cov = np.eye(features)
        noise_var = np.ones(len(self._n_voxels))
        evidence = self._pooled(1 / noise_var)
        yield Step(None, np.zeros(self._shape), shared_cov, noise_var)
        while True:
            uncertainty = _posterior_cov(shared_cov, noise_var)
            shared = uncertainty @ evidence
            shared_cov = uncertainty + shared @ shared.T / n_timepoints
            self._realign(shared)
            noise_var = self._noise_var(shared, n_timepoints * np.trace(shared_cov))
            evidence = self._pooled(1 / noise_var)
            loglike = self._loglike(shared_cov, noise_var, evidence)
            yield Step(shared, shared, shared_cov, noise_var, loglike)

    def deterministic(self) -> Iterator[Step]:
        """Yield the start, then coordinate steps; the objective is minus half the squared error."""
        n_timepoints = self._shape[1]
        equal = np.full(len(self._n_voxels), 1 / len(self._n_voxels))
        target = None
        while True:
            shared = self._pooled(equal)
            noise_var = self._noise_var(shared, float(np.sum(shared**2)))
            error = n_timepoints * float(noise_var @ self._n_voxels)
            yield Step(target, shared, shared @ shared.T / n_timepoints, noise_var, -error / 2)
            target = shared
            self._realign(target)

    def maps(self, step: Step) -> dict[int, Array]:
        """Return this rank's orthonormal maps."""
        with self._ranks.together():
            maps = {
                i: one.random_map(self._seeds[i])
                if step.target is None
                else one.best_map(step.target)
                for i, one in self._own.items()
            }
        return maps

    def _realign(self, shared: Array) -> None:
        with self._ranks.together():
            self._projected = {index: one.projection(shared) for index, one in self._own.items()}

    def _pooled(self, weights: Array) -> Array:
        return self._ranks.total((weights[i] * p for i, p in self._projected.items()), self._shape)

    def _noise_var(self, shared: Array, shared_power: float) -> Array:
        fit = self._cohort.everyones({i: np.vdot(p, shared) for i, p in self._projected.items()})
        # Noise-free data would otherwise leave a difference of rounding errors.
        misfit = np.maximum(self._power - 2 * fit + shared_power, 1e-14 * self._power)
        return misfit / (self._shape[1] * self._n_voxels)

    def _loglike(self, shared_cov: Array, noise_var: Array, evidence: Array) -> float:
        spread = np.eye(len(shared_cov)) + np.sum(1 / noise_var) * shared_cov
        logdet = np.linalg.slogdet(spread)[1] + self._n_voxels @ np.log(2 * np.pi * noise_var)
        explained = np.vdot(evidence, _posterior_cov(shared_cov, noise_var) @ evidence)
        return float(-0.5 * (self._shape[1] * logdet + self._power @ (1 / noise_var) - explained))


def _posterior_cov(shared_cov: Array, noise_var: Array) -> Array:
    return np.linalg.solve(np.eye(len(shared_cov)) + np.sum(1 / noise_var) * shared_cov, shared_cov)
