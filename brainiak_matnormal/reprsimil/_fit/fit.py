"""The default fit, from checked data to estimates: for subjects, and for a stack of regions."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._core.checks import naming
from ..._core.convergence import Stopping, Trace
from ..._core.linalg import column_power
from ..._core.mpi import Ranks
from ..._core.tasks import Result
from ..._core.typing import Array
from .._data.regressors import MIN_RESIDUAL_DOF, Regressors
from .._data.subject import SubjectData
from .._first_level.noise import NoiseSettings, check_all_have_noise
from .._first_level.timing import ResponseSettings, timed
from .decomposition import Decomposition
from .estimate import Estimate, signal_fraction
from .least_squares import LeastSquares
from .likelihood import VOXEL_GAINS, Effects, GainPrior
from .maximise import Objective, maximise
from .noise import noise_model
from .patterns import PatternPosterior, second_moment
from .separation import separated


@dataclass(frozen=True)
class FitSettings:
    """The settings of a fit. With None, `n_nureg` is chosen from the data and `rank` is full."""

    n_nureg: int | None
    rank: int | None
    response: ResponseSettings
    stopping: Stopping
    prior: GainPrior = VOXEL_GAINS


class Fit(NamedTuple):
    """This rank's subjects' regions and effects, and a factor of each region's U."""

    regions: dict[int, Decomposition]
    effects: dict[int, tuple[Effects, Effects]]
    factor: Array
    trace: Trace

    def patterns(
        self, rank: int, ranks: Ranks
    ) -> tuple[Array, dict[int, PatternPosterior], dict[int, Array]]:
        """Return a factor of the patterns' second moment, and each subject's patterns and SNRs."""
        posteriors = {}
        with ranks.together():
            for index, regions in self.regions.items():
                voxel_effects, component_effects = self.effects[index]
                posteriors[index] = PatternPosterior.of(
                    regions, voxel_effects, component_effects, self.factor
                )
        factor, snrs = second_moment(posteriors, rank, ranks)
        return factor, posteriors, snrs


def fit_subjects(
    subjects: dict[int, SubjectData], settings: FitSettings, ranks: Ranks
) -> tuple[dict[int, Estimate], Trace]:
    """Fit one U to all subjects."""
    regions = decompose(subjects, settings, ranks)
    fit = fit_regions(regions, settings.prior, settings.stopping, ranks)
    return estimates(fit, subjects, settings.rank, ranks), fit.trace


def fit_stack(glm: LeastSquares, voxels: Array, n_nureg: int | None, rank: int) -> Result:
    """Return `U` and `signal_fraction` of the regions whose voxels are the rows of `voxels`."""
    regions = Decomposition.of(glm, voxels, n_nureg)
    # Small regions are many, and their U is uncertain: they stop at a tenth of its standard error.
    stopping = Stopping(max_iter=1000, tol=1e-6 + 2e-3 * np.exp(-voxels.shape[1] / 50))
    fit = fit_regions({0: regions}, VOXEL_GAINS, stopping, Ranks())
    factor, _, snrs = fit.patterns(rank, Ranks())
    fractions = signal_fraction(
        glm.regressors, factor, snrs[0] * regions.sigma, glm.variance[voxels]
    )
    return {"U": factor @ factor.swapaxes(1, 2), "signal_fraction": fractions}


def decompose(
    subjects: dict[int, SubjectData], settings: FitSettings, ranks: Ranks
) -> dict[int, Decomposition]:
    """Fit each subject's HRF and GLM, and decompose its non-constant voxels as one region."""
    is_alone = sum(ranks.gather(len(subjects))) == 1
    regions = {}
    with ranks.together():
        for index, subject in subjects.items():
            name = "" if is_alone else f"Subject {index}"
            with naming(name):
                _check_model(subject, settings.rank)
                regressors = timed(subject.data, subject.regressors, settings.response, name)
                serial = NoiseSettings.of(subject, None).serial
                regions[index] = one_region(subject.data, regressors, serial, settings.n_nureg)
    return regions


def one_region(
    data: Array, regressors: Regressors, serial: bool, n_nureg: int | None
) -> Decomposition:
    """Decompose all non-constant voxels as one region, and check that `n_nureg` leaves noise."""
    glm = LeastSquares.of(data, regressors, serial, may_round=False)
    check_all_have_noise(glm.noiseless)
    voxels = np.flatnonzero(glm.varying)
    room = regressors.residual_dof - MIN_RESIDUAL_DOF
    if n_nureg is not None and n_nureg > room:
        raise ValueError(
            f"Too few time points for n_nureg={n_nureg}: the residual degrees of freedom allow at "
            f"most {room} nuisance time courses. Lower n_nureg."
        )
    if n_nureg is not None and n_nureg >= len(voxels):
        raise ValueError(
            f"Too few voxels for n_nureg={n_nureg}: it must be less than the number of "
            f"non-constant voxels, which is {len(voxels)}."
        )
    region = Decomposition.of(glm, voxels[None], n_nureg)
    n_components = region.maps.shape[2]
    if n_components < (n_nureg or 0):
        raise ValueError(
            f"n_nureg={n_nureg} leaves no noise, because the residuals have rank "
            f"{n_components + 1}. Use n_nureg={n_components} or lower."
        )
    return region


def fit_regions(
    regions: dict[int, Decomposition], prior: GainPrior, stopping: Stopping, ranks: Ranks
) -> Fit:
    """Fit one U per region to all subjects.

    A moment estimate of U first separates the voxel-specific effects from the components'. U is
    then fitted to both.
    """
    with ranks.together():
        projected = {index: region.effects(prior) for index, region in regions.items()}
    powers = ranks.merge(
        {index: column_power(region.glm.root) for index, region in regions.items()}
    )
    lengths = np.sqrt(sum(powers.values()))
    first_factor = ranks.agree(Objective(projected, lengths, ranks).start()[0])
    with ranks.together():
        effects = {
            index: separated(regions[index], voxel_effects, component_effects, first_factor)
            for index, (voxel_effects, component_effects) in projected.items()
        }
    factor, trace = maximise(Objective(effects, lengths, ranks), stopping)
    return Fit(regions, effects, factor, trace)


def estimates(
    fit: Fit, subjects: dict[int, SubjectData], rank: int | None, ranks: Ranks
) -> dict[int, Estimate]:
    """Return each subject's estimate in the units of its data, from a fit of one region."""
    factor, patterns, snrs = fit.patterns(rank or fit.factor.shape[1], ranks)
    return {
        index: posterior.regions.estimate(
            subjects[index].data,
            beta=posterior.separation.mean()[0],
            factor=factor[0],
            snr=snrs[index][0],
        )
        for index, posterior in patterns.items()
    }


def _check_model(subject: SubjectData, rank: int | None) -> None:
    """Check the rank, and that the covariances are ones that the voxelwise model covers."""
    subject.rank(rank)
    noise = noise_model(subject.time_cov, subject.space_cov)
    if noise is None or noise.variances != "each":
        raise ValueError(
            "A group fit needs an identity, isotropic or AR(1) time_cov and a diagonal space_cov, "
            f"with no parameter held fixed; got {subject.time_cov} and {subject.space_cov}."
        )
