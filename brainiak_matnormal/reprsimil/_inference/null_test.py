"""Test for any response to the design, by comparing it with time-shifted surrogate designs."""

from dataclasses import dataclass

import numpy as np

from ..._core.checks import check_count, naming
from ..._core.mpi import Ranks
from ..._core.progress import progress_bar
from ..._core.statistics.permutations import permutation_pvalues
from ..._core.typing import Array, Seed
from .._data.regressors import Regressors
from .._data.subject import SubjectData
from .._first_level.noise import NoiseSettings
from .._first_level.scoring import DesignScorer, response_statistic
from .._first_level.shifts import draw_shifts, shifted_parts
from .._first_level.timing import ResponseSettings, surrogate_designs

#: Statistics that are this close count as tied. A shift that merely permutes the conditions gives
#: the same statistic as the real design, but only up to single precision.
SURROGATE_ROUNDING = 1e-3


@dataclass(frozen=True)
class NullTestResult:
    """The result of testing the null hypothesis of no response to the design (U = 0).

    Attributes
    ----------
    statistic : float
        The whitened variance that the design explains, in units of its standard deviation over the
        real and surrogate designs. For a group, it is the sum over subjects divided by the square
        root of their number.
    pvalue : float
        The fraction of all designs, the real one included, whose statistic is at least as high.
    null_distribution : ndarray of shape (n_surrogates,)
        The statistics of the surrogate designs.
    """

    statistic: float
    pvalue: float
    null_distribution: Array


def run_null_test(
    subjects: dict[int, SubjectData],
    n_nureg: int | None,
    response: ResponseSettings,
    n_surrogates: int,
    random_state: Seed,
    verbose: bool,
    ranks: Ranks,
) -> NullTestResult:
    """Test the real designs against surrogates, with the statistics summed over subjects."""
    regressors = {index: subject.regressors for index, subject in subjects.items()}
    shifts = design_shifts(regressors, n_surrogates, np.random.default_rng(random_state), ranks)
    n_subjects = len(shifts)  # On all MPI ranks together.
    n_designs = len(shifts[0])
    n_steps = len(subjects) * n_designs
    local_statistics = {}
    with ranks.together(), progress_bar("Testing", verbose and ranks.is_first, n_steps) as bar:
        for index, subject in subjects.items():
            with naming(f"Subject {index}" if n_subjects > 1 else ""):
                settings = NoiseSettings.of(subject, n_nureg)
                local_statistics[index] = _statistics(subject, settings, response, shifts[index])
            bar.update(n_designs)
    subject_statistics = list(ranks.merge(local_statistics).values())
    statistics = np.sum(subject_statistics, axis=0) / np.sqrt(n_subjects)
    pvalue = permutation_pvalues(statistics, statistics[0], SURROGATE_ROUNDING)
    return NullTestResult(
        statistic=float(statistics[0]), pvalue=float(pvalue), null_distribution=statistics[1:]
    )


def design_shifts(
    regressors: dict[int, Regressors], n_surrogates: int, rng: np.random.Generator, ranks: Ranks
) -> dict[int, Array]:
    """Return each subject's time shifts: zeros for the real design, then a row per surrogate."""
    segments = {index: shifted_parts(regressors[index].runs) for index in regressors}
    drawn = draw_shifts(segments, check_count(n_surrogates, "n_surrogates"), rng, ranks)
    return {index: np.vstack([0 * shifts[0], shifts]) for index, shifts in drawn.items()}


def _statistics(
    subject: SubjectData, settings: NoiseSettings, response: ResponseSettings, shifts: Array
) -> Array:
    """Return one subject's test statistic for the design under each row of `shifts`."""
    data = subject.data
    regressors = subject.regressors
    scorer = DesignScorer(data, regressors, settings, len(shifts))
    # The search for the HRF's timing can reuse this scorer only if it has the default settings.
    timing_scorer = scorer if settings == NoiseSettings() else None
    designs = surrogate_designs(data, regressors, response, shifts, timing_scorer)
    return response_statistic(scorer.explained(designs)[0][1:])
