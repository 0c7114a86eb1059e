"""Warn about runs whose time course is shifted from, or unrelated to, the other subjects'."""

from typing import Any

import numpy as np

from .._core.mpi import Ranks
from .._core.statistics.lags import (
    LEAST_LENGTH,
    BestLag,
    best_lag,
    sampled_voxels,
    time_similarities,
)
from .._core.typing import Array
from .._core.warn import warn

#: A z-score that chance hardly ever reaches, even at the best of all lags.
_CLEAR_SCORE = 6.0
#: A z-score that chance often reaches at a single lag.
_CHANCE_SCORE = 2.0

#: People's HRFs differ by about this many volumes.
_USUAL_LAG = 1


def warn_of_misfits(data: Any, ranks: Ranks) -> None:
    """Check each run of a `FilmData` against the other subjects. Every MPI rank calls this."""
    local_paths = {
        subject: paths if isinstance(paths, list) else [paths]
        for subject, paths in enumerate(data.series)
        if paths
    }
    same_voxels = data.shared_space is not None
    for number, name in enumerate(data.run_names):
        runs = {
            subject: np.load(paths[number], "r")
            for subject, paths in local_paths.items()
            if paths[number] is not None
        }
        where = f" in {name}" if len(data.run_names) > 1 else ""
        for subject, problem in misfits(runs, ranks, same_voxels).items():
            label = data.subjects[subject].label.removeprefix("sub-")
            warn(f"sub-{label}{where} {problem}")


def misfits(runs: dict[int, Array], ranks: Ranks, same_voxels: bool) -> dict[int, str]:
    """Describe the problem of each subject, on any rank, whose run does not match the others'.

    `runs` has voxels x time for this rank's subjects. If the voxels correspond well anatomically,
    they show a lag more clearly than `time_similarities` do, so the measure on which the subjects
    agree better is used.
    """
    lengths = ranks.merge({index: run.shape[1] for index, run in runs.items()})
    if len(lengths) < 3 or min(lengths.values()) < LEAST_LENGTH:
        return {}
    with ranks.together():
        voxels = {index: sampled_voxels(run) for index, run in runs.items()}
        similarities = {index: time_similarities(sample) for index, sample in voxels.items()}
    measures = [similarities, voxels] if same_voxels else [similarities]
    fits = max((_best_lags(measure, ranks) for measure in measures), key=_agreement)
    others_agree = _agreement(fits) > _CLEAR_SCORE
    problems = {index: _problem(fit, others_agree) for index, fit in fits.items()}
    return {index: problem for index, problem in problems.items() if problem}


def _best_lags(series: dict[int, Array], ranks: Ranks) -> dict[int, BestLag]:
    """Return the lag at which each subject best matches the sum of the other subjects."""
    shapes = ranks.merge({index: values.shape for index, values in series.items()})
    total = ranks.total(series.values(), next(iter(shapes.values())))
    return ranks.merge(
        {index: best_lag(values, total - values) for index, values in series.items()}
    )


def _agreement(fits: dict[int, BestLag]) -> float:
    return float(np.median([fit.unshifted_score for fit in fits.values()]))


def _problem(fit: BestLag, others_agree: bool) -> str:
    """Return the warning's text after the subject's name, or an empty text if all is well."""
    is_clearly_better = fit.score > max(_CLEAR_SCORE, fit.unshifted_score + _CHANCE_SCORE)
    if abs(fit.lag) > _USUAL_LAG and is_clearly_better:
        direction = "later" if fit.lag > 0 else "earlier"
        return (
            f"seems to respond {abs(fit.lag)} volumes {direction} than the other subjects, so it "
            "will align poorly. Check when the stimulus began, and give its onset in the run's "
            "events file."
        )
    if others_agree and fit.unshifted_score < _CHANCE_SCORE:
        return (
            "does not follow the other subjects' response at any lag. Check that the stimulus was "
            "the same and that the data are of good quality, or exclude the run."
        )
    return ""
