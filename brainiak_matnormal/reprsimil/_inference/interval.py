"""An interval for each similarity, from planting responses like the fitted ones in the residuals.

Shifting the design pairs it with other stretches of the real noise, whose correlations in space
and time are kept. Resampling voxels would take them as independent.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.stats import t as student

from ..._core.checks import check_count, naming
from ..._core.haemodynamics.response import Response
from ..._core.linalg import column_power, cov_to_corr
from ..._core.mpi import Ranks
from ..._core.progress import progress_bar
from ..._core.typing import Array, Seed
from .._data.regressors import Regressors
from .._data.subject import SubjectData
from .._first_level.shifts import draw_shifts
from .._first_level.timing import OutOfStepWarning
from .._fit.estimate import SubjectFit
from .._fit.fit import one_region
from .._fit.likelihood import VOXEL_GAINS, Posterior

#: Fits data and designs, each by subject, and returns the similarity matrix.
Refit = Callable[[dict[int, Array], dict[int, Array]], Array]

#: One component says little of how smooth a response is, so this many on each side join it.
_NEIGHBOURS = 8

#: A neighbour counts with at most this excess, so that a few strong ones do not dominate.
_MOST_EXCESS = 3.0

#: Similarities that are attenuated more than this are mostly noise, which widens their intervals.
_LEAST_SLOPE = 0.5


def resample_errors(
    subjects: dict[int, tuple[SubjectData, SubjectFit]],
    refit: Refit,
    n_resamples: int,
    random_state: Seed,
    verbose: bool,
    ranks: Ranks,
) -> Array:
    """Return each refit's error in the similarities of the patterns that were planted for it."""
    rng = np.random.default_rng(random_state)
    regressors = {index: one.regressors for index, (one, _) in subjects.items()}
    runs = {index: one.runs for index, one in regressors.items()}
    shifts = draw_shifts(runs, check_count(n_resamples, "n_resamples", 2), rng, ranks)
    seed = ranks.agree(int(rng.integers(2**62)))
    with ranks.together():
        simulations = {
            index: _Simulation.of(index, *subject) for index, subject in subjects.items()
        }
    refits = []
    planted = []
    with progress_bar("Resampling", verbose and ranks.is_first, len(shifts[0])) as bar:
        for draw in range(len(shifts[0])):
            data = {}
            designs = {}
            moments = {}
            for i, simulation in simulations.items():
                rolled = regressors[i].rolled(shifts[i][draw])
                data[i], moments[i] = simulation.draw(
                    rolled, np.random.default_rng([seed, draw, i])
                )
                designs[i] = rolled.design
            planted.append(cov_to_corr(np.sum(list(ranks.merge(moments).values()), axis=0)))
            with warnings.catch_warnings(action="ignore", category=OutOfStepWarning):
                refits.append(refit(data, designs))
            bar.update()
    return _errors(np.array(refits), np.array(planted))


def _errors(refits: Array, planted: Array) -> Array:
    """Weak responses' similarities are attenuated, and those that were planted already are.

    So the errors are scaled back up by the slope of the refits on what was planted.
    """
    pairs = ~np.eye(planted.shape[1], dtype=bool)
    power = np.sum(planted[:, pairs] ** 2)
    slope = np.clip(np.vdot(refits[:, pairs], planted[:, pairs]) / (power or 1), _LEAST_SLOPE, 1)
    return (refits - planted) / slope


def interval_around(similarity: Array, errors: Array, level: float) -> tuple[Array, Array]:
    """Widen by the root mean squared error, so that a bias counts as well as the spread."""
    reach = student.ppf((1 + level) / 2, len(errors)) * np.sqrt(np.mean(errors**2, axis=0))
    return np.maximum(similarity - reach, -1), np.minimum(similarity + reach, 1)


@dataclass(frozen=True)
class _Simulation:
    """A subject's noise, and patterns ``u_factor @ (Z diag(own_sd) + Z' smooth_maps)``."""

    noise: Array
    u_factor: Array
    own_sd: Array
    smooth_maps: Array
    voxel_weights: Array
    response: Response

    @classmethod
    def of(cls, index: int, subject: SubjectData, fit: SubjectFit) -> "_Simulation":
        with naming(f"Subject {index}" if index else ""):
            regressors = subject.regressors.under(fit.response)
            noise = _residuals(subject.data, regressors, fit)
        varying = fit.sigma > 0
        variance = (fit.nSNR * fit.sigma) ** 2
        weights = np.zeros(len(varying))
        weights[varying] = 1 / regressors.without_fixed(noise[:, varying]).var(axis=0)
        maps = _smooth_maps(subject.data, regressors, fit)
        smooth = np.sum(maps**2, axis=0)
        own = np.maximum(variance - smooth, 0.1 * variance)
        scale = np.sqrt(variance @ weights / ((own + smooth) @ weights))
        return cls(noise, scale * fit.L, np.sqrt(own), maps, weights, fit.response)

    def draw(self, regressors: Regressors, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return new data, and the second moment of their patterns."""
        rank = self.u_factor.shape[1]
        own = rng.standard_normal((rank, len(self.own_sd))) * self.own_sd
        smooth = rng.standard_normal((rank, len(self.smooth_maps))) @ self.smooth_maps
        patterns = self.u_factor @ (own + smooth)
        data = self.noise + self.response.filtered(regressors.delayer) @ patterns
        return data, (patterns * self.voxel_weights) @ patterns.T


def _smooth_maps(data: Array, regressors: Regressors, fit: SubjectFit) -> Array:
    """Return the components' maps, each scaled to the response that it seems to hold.

    The fit counts only what a single component shows clearly. An interval must also allow for what
    many components show together.
    """
    region = one_region(data, regressors, True, fit.n_nureg)
    glm = region.glm
    [voxels] = region.voxels
    [maps] = region.maps
    shared = region.effects(VOXEL_GAINS)[1]
    noise = len(fit.L) * shared.variances[0]
    of_u = np.sum((glm.root @ fit.L) ** 2) / noise
    posterior = column_power(glm.root @ Posterior(shared, fit.L[None]).mean()[0]) / noise
    independent = of_u * (((fit.nSNR * fit.sigma)[voxels] / glm.unit[voxels]) ** 2 @ maps**2)
    excess = np.mean(shared.values[0] ** 2, axis=0) - 1 - independent
    is_near = np.abs(np.subtract.outer(*[np.arange(len(noise))] * 2)) <= _NEIGHBOURS
    counts = is_near.sum(axis=1)
    together = is_near @ np.clip(excess, -1, _MOST_EXCESS) / counts
    together -= np.sqrt(2 / (len(fit.L) * counts))  # Its standard error.
    scaled = np.zeros((len(noise), data.shape[1]))
    scaled[:, voxels] = (maps * np.sqrt(np.maximum(posterior, together) / of_u)).T * glm.unit[
        voxels
    ]
    return scaled


def _residuals(data: Array, regressors: Regressors, fit: SubjectFit) -> Array:
    maps = fit.beta0
    is_same = (
        data.shape[1] == maps.shape[1]
        and regressors.design.shape == fit.design.shape
        and np.allclose(regressors.design, fit.design, 0, 1e-9 * np.abs(fit.design).max(0))
        and np.array_equal(regressors.nuisance, fit.X0[:, fit.n_nureg :])
    )
    if is_same:
        residuals = data - regressors.design @ fit.beta
        unexplained = np.sqrt(np.mean((residuals - fit.X0 @ maps) ** 2, axis=0))
        if unexplained.sum() < 10 * np.sum(fit.sigma / np.sqrt(1 - fit.rho**2)):
            return residuals
    raise ValueError("An interval needs the same four arguments that were given to fit.")
