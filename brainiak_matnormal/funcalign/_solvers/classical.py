"""The classical SRM of Chen et al. (2015): EM, and its deterministic counterpart."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._core.typing import Array
from .._data.cohort import Cohort
from .procrustes import Procrustes


@dataclass(frozen=True)
class Step:
    """The model after an iteration.

    A subject's map is not stored, but is ``Procrustes.best_map(target)``. Before the first
    iteration the maps are random, and `target` is None.
    """

    target: Array | None
    shared: Array
    shared_cov: Array
    noise_var: Array
    objective: float = np.nan


class ClassicalSolver:
    """Fits SRM or DetSRM from BrainIAK's random start. `seeds` has a seed for each subject."""

    def __init__(self, cohort: Cohort, features: int, n_iter: int, seeds: list[int]) -> None:
        self._cohort = cohort
        self._ranks = cohort.ranks
        self._seeds = seeds
        self._shape = min(features, *cohort.voxel_counts), cohort.n_timepoints
        self._n_voxels = np.array(cohort.voxel_counts)
        with self._ranks.together():
            self._procrustes = {
                index: Procrustes(subject, features, n_iter)
                for index, subject in cohort.local_subjects.items()
            }
            self._projected = {
                index: procrustes.random_projection(seeds[index])
                for index, procrustes in self._procrustes.items()
            }
        powers = {index: procrustes.power for index, procrustes in self._procrustes.items()}
        self._power = cohort.everyones(powers)

    def probabilistic(self) -> Iterator[Step]:
        """Yield the start, then EM iterations, with the log-likelihood as the objective."""
        features, n_timepoints = self._shape
        shared_cov = np.eye(features)
        noise_var = np.ones(len(self._n_voxels))
        evidence = self._pooled(1 / noise_var)
        yield Step(
            target=None, shared=np.zeros(self._shape), shared_cov=shared_cov, noise_var=noise_var
        )
        while True:
            posterior_cov = _posterior_cov(shared_cov, noise_var)
            shared = posterior_cov @ evidence
            shared_cov = posterior_cov + shared @ shared.T / n_timepoints
            self._realign(shared)
            noise_var = self._noise_var(shared, n_timepoints * np.trace(shared_cov))
            evidence = self._pooled(1 / noise_var)
            loglike = self._loglike(shared_cov, noise_var, evidence)
            yield Step(
                target=shared,
                shared=shared,
                shared_cov=shared_cov,
                noise_var=noise_var,
                objective=loglike,
            )

    def deterministic(self) -> Iterator[Step]:
        """Yield the start, then coordinate steps; the objective is minus half the squared error."""
        n_timepoints = self._shape[1]
        equal_weights = np.full(len(self._n_voxels), 1 / len(self._n_voxels))
        target = None
        while True:
            shared = self._pooled(equal_weights)
            noise_var = self._noise_var(shared, float(np.sum(shared**2)))
            squared_error = n_timepoints * float(noise_var @ self._n_voxels)
            yield Step(
                target=target,
                shared=shared,
                shared_cov=shared @ shared.T / n_timepoints,
                noise_var=noise_var,
                objective=-squared_error / 2,
            )
            target = shared
            self._realign(target)

    def maps(self, step: Step) -> dict[int, Array]:
        """Return this rank's orthonormal maps."""
        maps = {}
        with self._ranks.together():
            for index, procrustes in self._procrustes.items():
                if step.target is None:
                    maps[index] = procrustes.random_map(self._seeds[index])
                else:
                    maps[index] = procrustes.best_map(step.target)
        return maps

    def _realign(self, shared: Array) -> None:
        """Refit each subject's map to `shared`, and keep the subject's projected data."""
        with self._ranks.together():
            self._projected = {
                index: procrustes.projection(shared)
                for index, procrustes in self._procrustes.items()
            }

    def _pooled(self, weights: Array) -> Array:
        """Return the weighted sum of all subjects' projected data."""
        terms = (weights[index] * projected for index, projected in self._projected.items())
        return self._ranks.total(terms, self._shape)

    def _noise_var(self, shared: Array, shared_power: float) -> Array:
        """Return each subject's mean squared residual."""
        overlaps = {i: np.vdot(projected, shared) for i, projected in self._projected.items()}
        misfit = self._power - 2 * self._cohort.everyones(overlaps) + shared_power
        # With noise-free data, this difference is only rounding error, and may be negative.
        misfit = np.maximum(misfit, 1e-14 * self._power)
        return misfit / (self._shape[1] * self._n_voxels)

    def _loglike(self, shared_cov: Array, noise_var: Array, evidence: Array) -> float:
        spread = np.eye(len(shared_cov)) + np.sum(1 / noise_var) * shared_cov
        logdet = np.linalg.slogdet(spread)[1] + self._n_voxels @ np.log(2 * np.pi * noise_var)
        explained = np.vdot(evidence, _posterior_cov(shared_cov, noise_var) @ evidence)
        return float(-0.5 * (self._shape[1] * logdet + self._power @ (1 / noise_var) - explained))


def _posterior_cov(shared_cov: Array, noise_var: Array) -> Array:
    """Return the posterior covariance of the shared response at one time point."""
    total_precision = np.sum(1 / noise_var)
    return np.linalg.solve(np.eye(len(shared_cov)) + total_precision * shared_cov, shared_cov)
