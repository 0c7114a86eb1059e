"""Is there any response to the design? The variance that it explains, among surrogate designs."""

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

#: A shift that only permutes the conditions gives the same statistic, up to single precision.
SURROGATE_ROUNDING = 1e-3


@dataclass(frozen=True)
class NullTestResult:
    """The outcome of a test of U = 0.

    Attributes
    ----------
    statistic : float
        The whitened variance that the design explains, in standard deviations of all designs'.
        For a group, it is the sum over subjects, divided by the root of their number.
    pvalue : float
        The share of all designs, this one included, whose statistic is at least as high.
    null_distribution : ndarray of shape (n_surrogates,)
        The surrogate designs' statistics.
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
    """Add up the subjects' statistics, for their designs and for each set of surrogates."""
    regressors = {index: subject.regressors for index, subject in subjects.items()}
    shifts = design_shifts(regressors, n_surrogates, np.random.default_rng(random_state), ranks)
    own = {}
    total = len(subjects) * len(shifts[0])
    with ranks.together(), progress_bar("Testing", verbose and ranks.is_first, total) as bar:
        for index, subject in subjects.items():
            with naming(f"Subject {index}" if len(shifts) > 1 else ""):
                own[index] = _statistics(
                    subject, NoiseSettings.of(subject, n_nureg), response, shifts[index]
                )
            bar.update(len(shifts[0]))
    statistics = np.sum(list(ranks.merge(own).values()), axis=0) / np.sqrt(len(shifts))
    pvalue = permutation_pvalues(statistics, statistics[0], SURROGATE_ROUNDING)
    return NullTestResult(float(statistics[0]), float(pvalue), statistics[1:])


def design_shifts(
    regressors: dict[int, Regressors], n_surrogates: int, rng: np.random.Generator, ranks: Ranks
) -> dict[int, Array]:
    """Return each subject's shifts: none for its own design, and then the surrogates'."""
    parts = {index: shifted_parts(own.runs) for index, own in regressors.items()}
    drawn = draw_shifts(parts, check_count(n_surrogates, "n_surrogates"), rng, ranks)
    return {index: np.vstack([0 * shifts[0], shifts]) for index, shifts in drawn.items()}


def _statistics(
    subject: SubjectData, settings: NoiseSettings, response: ResponseSettings, shifts: Array
) -> Array:
    data = subject.data
    regressors = subject.regressors
    scorer = DesignScorer(data, regressors, settings, len(shifts))
    searcher = scorer if settings == NoiseSettings() else None
    designs = surrogate_designs(data, regressors, response, shifts, searcher)
    return response_statistic(scorer.explained(designs)[0][1:])
