"""The voxelwise model for any number of subjects: what MNRSA, GroupMNRSA and the drop-ins run.

Subjects share U, and their log posteriors are added; `voxelwise.fit` has the objective.
"""

from dataclasses import dataclass

from ..._core.checks import naming
from ..._core.convergence import Stopping
from ..._core.mpi import Ranks
from ..._core.typing import Array
from .._data.subject import SubjectData
from .._first_level.delay import aligned_voxels
from .estimate import Estimate, SubjectFit
from .noise import noise_model, record_noise
from .voxelwise.fit import SubjectStats, VoxelwiseFit, fit_voxelwise
from .voxelwise.mixture import LEARNED_SNR, SNRPrior

#: The tightest tolerance that rounding to single precision leaves within reach.
_SINGLE_TOL = 1e-8


@dataclass(frozen=True)
class Settings:
    """What to fit. None learns `n_nureg` or `lag`; without a `rho_grid`, voxels share one rho."""

    n_nureg: int | None
    rank: int | None
    lag: float | None
    stopping: Stopping
    rho_grid: Array | None
    snr_prior: SNRPrior = LEARNED_SNR


def fit_group(subjects: dict[int, SubjectData], settings: Settings, ranks: Ranks) -> VoxelwiseFit:
    """Fit one U to all subjects."""
    stats, u_ranks = {}, {}
    is_alone = sum(ranks.gather(len(subjects))) == 1
    with ranks.together():
        for index, subject in subjects.items():
            with naming(name := "" if is_alone else f"Subject {index}"):
                u_ranks[index] = subject.rank(settings.rank)
                stats[index] = _summarise(subject, settings, name)
    rank = ranks.merge(u_ranks)[0]
    return fit_voxelwise(stats, rank, settings.snr_prior, settings.stopping, ranks)


def subject_fit(estimate: Estimate, stats: SubjectStats, subject: SubjectData) -> SubjectFit:
    """Put one subject's estimate into the units of its data, and its noise into its covariances."""
    record_noise(subject.time_cov, subject.space_cov, estimate, stats.voxels)
    return SubjectFit.of(estimate, stats.voxels, subject)


def _summarise(subject: SubjectData, settings: Settings, name: str) -> SubjectStats:
    noise = noise_model(subject.time_cov, subject.space_cov)
    if noise is None or noise.variances != "each":
        raise ValueError(
            "A group needs an identity, isotropic or AR(1) time_cov and a diagonal space_cov, "
            f"none held fixed; got {subject.time_cov} and {subject.space_cov}."
        )
    may_round = settings.stopping.tol >= _SINGLE_TOL
    voxels = aligned_voxels(subject.data, subject.regressors, settings.lag, name, may_round)
    return SubjectStats.of(voxels, noise, settings.n_nureg, settings.rho_grid)
