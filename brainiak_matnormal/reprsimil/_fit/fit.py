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
    """What to fit. None learns `n_nureg`, and leaves `rank` free."""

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
        with ranks.together():
            own = {
                i: PatternPosterior.of(x, *self.effects[i], self.factor)
                for i, x in self.regions.items()
            }
        factor, snrs = second_moment(own, rank, ranks)
        return factor, own, snrs


def fit_subjects(
    subjects: dict[int, SubjectData], settings: FitSettings, ranks: Ranks
) -> tuple[dict[int, Estimate], Trace]:
    """Fit one U to all subjects."""
    fit = fit_regions(
        decompose(subjects, settings, ranks), settings.prior, settings.stopping, ranks
    )
    return estimates(fit, subjects, settings.rank, ranks), fit.trace


def fit_stack(glm: LeastSquares, voxels: Array, n_nureg: int | None, rank: int) -> Result:
    """Return `U` and `signal_fraction` of the regions whose voxels are the rows of `voxels`."""
    regions = Decomposition.of(glm, voxels, n_nureg)
    # Small regions are many, and their U is uncertain: they stop at a tenth of its standard error.
    stopping = Stopping(max_iter=1000, tol=1e-6 + 2e-3 * np.exp(-voxels.shape[1] / 50))
    fit = fit_regions({0: regions}, VOXEL_GAINS, stopping, Ranks())
    factor, _, snrs = fit.patterns(rank, Ranks())
    shares = signal_fraction(glm.regressors, factor, snrs[0] * regions.sigma, glm.variance[voxels])
    return {"U": factor @ factor.swapaxes(1, 2), "signal_fraction": shares}


def decompose(
    subjects: dict[int, SubjectData], settings: FitSettings, ranks: Ranks
) -> dict[int, Decomposition]:
    """Time each subject's design, and take its varying voxels as a stack of one region."""
    is_alone = sum(ranks.gather(len(subjects))) == 1
    regions = {}
    with ranks.together():
        for index, subject in subjects.items():
            with naming(name := "" if is_alone else f"Subject {index}"):
                _check_model(subject, settings.rank)
                regressors = timed(subject.data, subject.regressors, settings.response, name)
                serial = NoiseSettings.of(subject, None).serial
                regions[index] = one_region(subject.data, regressors, serial, settings.n_nureg)
    return regions


def one_region(
    data: Array, regressors: Regressors, serial: bool, n_nureg: int | None
) -> Decomposition:
    """Decompose all voxels that vary, and refuse a number of components that leaves no noise."""
    glm = LeastSquares.of(data, regressors, serial, may_round=False)
    check_all_have_noise(glm.noiseless)
    voxels = np.flatnonzero(glm.varying)
    room = regressors.residual_dof - MIN_RESIDUAL_DOF
    if n_nureg is not None and n_nureg > room:
        raise ValueError(f"Too few time points for n_nureg={n_nureg}: there is room for {room}.")
    if n_nureg is not None and n_nureg >= len(voxels):
        raise ValueError(
            f"Too few voxels for n_nureg={n_nureg}: it must be below the {len(voxels)} that vary."
        )
    region = Decomposition.of(glm, voxels[None], n_nureg)
    if (found := region.maps.shape[2]) < (n_nureg or 0):
        raise ValueError(f"n_nureg={n_nureg} leaves no noise: the residuals have rank {found + 1}.")
    return region


def fit_regions(
    regions: dict[int, Decomposition], prior: GainPrior, stopping: Stopping, ranks: Ranks
) -> Fit:
    """A moment estimate of U separates the voxels from the components, and U is then fitted."""
    with ranks.together():
        projected = {index: one.effects(prior) for index, one in regions.items()}
    powers = ranks.merge({index: column_power(one.glm.root) for index, one in regions.items()})
    lengths = np.sqrt(sum(powers.values()))
    first = ranks.agree(Objective(projected, lengths, ranks).start()[0])
    with ranks.together():
        effects = {i: separated(regions[i], *parts, first) for i, parts in projected.items()}
    return Fit(regions, effects, *maximise(Objective(effects, lengths, ranks), stopping))


def estimates(
    fit: Fit, subjects: dict[int, SubjectData], rank: int | None, ranks: Ranks
) -> dict[int, Estimate]:
    """Return each subject's one region in the units of its data."""
    factor, patterns, snrs = fit.patterns(rank or fit.factor.shape[1], ranks)
    return {
        i: x.regions.estimate(subjects[i].data, x.separation.mean()[0], factor[0], snrs[i][0])
        for i, x in patterns.items()
    }


def _check_model(subject: SubjectData, rank: int | None) -> None:
    subject.rank(rank)
    noise = noise_model(subject.time_cov, subject.space_cov)
    if noise is None or noise.variances != "each":
        raise ValueError(
            "A group needs an identity, isotropic or AR(1) time_cov and a diagonal space_cov, "
            f"none held fixed; got {subject.time_cov} and {subject.space_cov}."
        )
