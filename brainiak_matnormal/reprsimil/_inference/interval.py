"""Confidence intervals for the similarities, by refitting the model to simulated data.

Each simulation adds responses like the fitted ones to the real residuals. Shifting the design in
time pairs it with other stretches of that noise, and keeps the noise's correlations in space and
time. Resampling voxels instead would wrongly treat them as independent.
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

#: A function that fits the data and designs, both by subject, and returns the similarity matrix.
Refit = Callable[[dict[int, Array], dict[int, Array]], Array]

#: One spatial component gives a noisy estimate of how smooth the response is, so its excess
#: variance is averaged with that of this many neighbouring components on each side.
_NEIGHBOURS = 8

#: The excess variance is clipped at this value, so that a few strong components do not dominate.
_MOST_EXCESS = 3.0

#: The lower bound on the attenuation slope. Similarities that are attenuated more than this are
#: mostly noise, which already widens their intervals.
_LEAST_SLOPE = 0.5


def resample_errors(
    subjects: dict[int, tuple[SubjectData, SubjectFit]],
    refit: Refit,
    n_resamples: int,
    random_state: Seed,
    verbose: bool,
    ranks: Ranks,
) -> Array:
    """Return the error of each refitted similarity matrix, relative to the simulated truth."""
    rng = np.random.default_rng(random_state)
    regressors = {index: subject.regressors for index, (subject, _) in subjects.items()}
    runs = {index: regressors[index].runs for index in subjects}
    shifts = draw_shifts(runs, check_count(n_resamples, "n_resamples", 2), rng, ranks)
    n_draws = len(shifts[0])
    seed = ranks.agree(int(rng.integers(2**62)))
    with ranks.together():
        simulations = {
            index: _Simulation.of(index, subject, fit) for index, (subject, fit) in subjects.items()
        }
    refitted = []
    simulated = []
    with progress_bar("Resampling", verbose and ranks.is_first, n_draws) as bar:
        for draw in range(n_draws):
            data = {}
            designs = {}
            moments = {}
            for index, simulation in simulations.items():
                shifted = regressors[index].rolled(shifts[index][draw])
                subject_rng = np.random.default_rng([seed, draw, index])
                data[index], moments[index] = simulation.draw(shifted, subject_rng)
                designs[index] = shifted.design
            group_moment = np.sum(list(ranks.merge(moments).values()), axis=0)
            simulated.append(cov_to_corr(group_moment))
            with warnings.catch_warnings(action="ignore", category=OutOfStepWarning):
                refitted.append(refit(data, designs))
            bar.update()
    return _disattenuated_errors(np.array(refitted), np.array(simulated))


def _disattenuated_errors(refitted: Array, simulated: Array) -> Array:
    """Return the errors, divided by the slope of the refitted on the simulated similarities.

    Fitting attenuates the similarities of weak responses. The simulated similarities come from a
    fit, so they are already attenuated, and the raw errors would be too small.
    """
    is_pair = ~np.eye(simulated.shape[1], dtype=bool)
    sum_of_squares = np.sum(simulated[:, is_pair] ** 2)
    slope = np.vdot(refitted[:, is_pair], simulated[:, is_pair]) / (sum_of_squares or 1)
    return (refitted - simulated) / np.clip(slope, _LEAST_SLOPE, 1)


def interval_around(similarity: Array, errors: Array, level: float) -> tuple[Array, Array]:
    """Return confidence limits from the root mean squared error, which includes any bias."""
    rms_error = np.sqrt(np.mean(errors**2, axis=0))
    margin = student.ppf((1 + level) / 2, len(errors)) * rms_error
    return np.maximum(similarity - margin, -1), np.minimum(similarity + margin, 1)


@dataclass(frozen=True)
class _Simulation:
    """One subject's residual noise, and the distribution of the patterns that are added to it.

    The patterns are ``u_factor @ (Z1 diag(independent_sd) + Z2 smooth_maps)``, where Z1 and Z2 are
    standard normal. The first part is independent between voxels, and the second is smooth.
    """

    noise: Array
    u_factor: Array
    independent_sd: Array
    smooth_maps: Array
    voxel_weights: Array
    response: Response

    @classmethod
    def of(cls, index: int, subject: SubjectData, fit: SubjectFit) -> "_Simulation":
        with naming(f"Subject {index}" if index else ""):
            regressors = subject.regressors.under(fit.response)
            noise = _residuals(subject.data, regressors, fit)
        varying = fit.sigma > 0
        weights = np.zeros(len(varying))
        weights[varying] = 1 / regressors.without_fixed(noise[:, varying]).var(axis=0)
        smooth_maps = _smooth_maps(subject.data, regressors, fit)
        fitted_variance = (fit.nSNR * fit.sigma) ** 2
        smooth_variance = np.sum(smooth_maps**2, axis=0)
        independent_variance = np.maximum(fitted_variance - smooth_variance, 0.1 * fitted_variance)
        simulated_variance = independent_variance + smooth_variance
        scale = np.sqrt(fitted_variance @ weights / (simulated_variance @ weights))
        return cls(
            noise=noise,
            u_factor=scale * fit.L,
            independent_sd=np.sqrt(independent_variance),
            smooth_maps=smooth_maps,
            voxel_weights=weights,
            response=fit.response,
        )

    def draw(self, regressors: Regressors, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return simulated data, and the second moment of the patterns in them."""
        rank = self.u_factor.shape[1]
        independent = rng.standard_normal((rank, len(self.independent_sd))) * self.independent_sd
        smooth = rng.standard_normal((rank, len(self.smooth_maps))) @ self.smooth_maps
        patterns = self.u_factor @ (independent + smooth)
        data = self.noise + self.response.filtered(regressors.delayer) @ patterns
        moment = (patterns * self.voxel_weights) @ patterns.T
        return data, moment


def _smooth_maps(data: Array, regressors: Regressors, fit: SubjectFit) -> Array:
    """Return the maps of the spatial components, each scaled by the response estimated along it.

    The fit includes a response along a component only if that component alone shows it clearly. An
    interval must also allow for a response that is visible only in many components together.
    """
    region = one_region(data, regressors, True, fit.n_nureg)
    glm = region.glm
    [voxels] = region.voxels
    [maps] = region.maps
    component_effects = region.effects(VOXEL_GAINS)[1]
    n_conditions = len(fit.L)

    # Each component's response power, relative to its noise power.
    noise_power = n_conditions * component_effects.variances[0]
    n_components = len(noise_power)
    unit_power = np.sum((glm.root @ fit.L) ** 2) / noise_power
    posterior_mean = Posterior(component_effects, fit.L[None]).mean()[0]
    fitted_power = column_power(glm.root @ posterior_mean) / noise_power
    voxel_variance = ((fit.nSNR * fit.sigma)[voxels] / glm.unit[voxels]) ** 2
    independent_power = unit_power * (voxel_variance @ maps**2)
    excess = np.mean(component_effects.values[0] ** 2, axis=0) - 1 - independent_power

    # Average the excess over neighbouring components, and subtract one standard error.
    positions = np.arange(n_components)
    is_neighbour = np.abs(positions[:, None] - positions) <= _NEIGHBOURS
    n_neighbours = is_neighbour.sum(axis=1)
    mean_excess = is_neighbour @ np.clip(excess, -1, _MOST_EXCESS) / n_neighbours
    mean_excess -= np.sqrt(2 / (n_conditions * n_neighbours))

    amplitudes = np.sqrt(np.maximum(fitted_power, mean_excess) / unit_power)
    scaled_maps = np.zeros((n_components, data.shape[1]))
    scaled_maps[:, voxels] = (maps * amplitudes).T * glm.unit[voxels]
    return scaled_maps


def _residuals(data: Array, regressors: Regressors, fit: SubjectFit) -> Array:
    """Return the data minus the fitted response, after checking that these data were fitted."""
    matches_fit = (
        data.shape[1] == fit.beta0.shape[1]
        and regressors.design.shape == fit.design.shape
        and np.allclose(
            regressors.design, fit.design, rtol=0, atol=1e-9 * np.abs(fit.design).max(axis=0)
        )
        and np.array_equal(regressors.nuisance, fit.X0[:, fit.n_nureg :])
    )
    if matches_fit:
        residuals = data - regressors.design @ fit.beta
        residual_sd = np.sqrt(np.mean((residuals - fit.X0 @ fit.beta0) ** 2, axis=0))
        fitted_noise_sd = fit.sigma / np.sqrt(1 - fit.rho**2)
        if residual_sd.sum() < 10 * np.sum(fitted_noise_sd):
            return residuals
    raise ValueError(
        "These arguments do not match the fitted model. An interval needs the same data, design, "
        "nuisance regressors and scan onsets that were given to fit."
    )
