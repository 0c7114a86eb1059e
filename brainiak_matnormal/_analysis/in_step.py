"""Warn of subjects whose run does not follow the same moments as the other subjects' runs."""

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

#: A standard score that chance hardly reaches at any lag, and one that it often reaches at one.
_CLEAR = 6.0
_NONE = 2.0

#: People's HRFs differ by about this many volumes.
_USUAL_LAG = 1


def warn_of_misfits(data: Any, ranks: Ranks) -> None:
    """Judge each run of a `FilmData`. Every rank calls this."""
    local = {i: x if isinstance(x, list) else [x] for i, x in enumerate(data.series) if x}
    for place, name in enumerate(data.run_names):
        runs = {i: np.load(own[place], "r") for i, own in local.items() if own[place] is not None}
        for index, problem in misfits(runs, ranks, data.shared_space is not None).items():
            where = f" in {name}" if len(data.run_names) > 1 else ""
            warn(f"sub-{data.subjects[index].label.removeprefix('sub-')}{where} {problem}")


def misfits(runs: dict[int, Array], ranks: Ranks, same_voxels: bool) -> dict[int, str]:
    """Given this rank's subjects' voxels x time, say what is wrong with any subject of any rank.

    Where anatomy aligns the voxels well, they show a lag more clearly than `time_similarities` do.
    The measure on which the subjects agree better is used.
    """
    lengths = ranks.merge({index: run.shape[1] for index, run in runs.items()})
    if len(lengths) < 3 or min(lengths.values()) < LEAST_LENGTH:
        return {}
    with ranks.together():
        voxels = {index: sampled_voxels(run) for index, run in runs.items()}
        similarities = {index: time_similarities(own) for index, own in voxels.items()}
    measures = [similarities, voxels] if same_voxels else [similarities]
    fits = max((_best_lags(measure, ranks) for measure in measures), key=_agreement)
    problems = {index: _problem(fit, _agreement(fits) > _CLEAR) for index, fit in fits.items()}
    return {index: problem for index, problem in problems.items() if problem}


def _best_lags(series: dict[int, Array], ranks: Ranks) -> dict[int, BestLag]:
    shapes = ranks.merge({index: own.shape for index, own in series.items()})
    total = ranks.total(series.values(), next(iter(shapes.values())))
    return ranks.merge({index: best_lag(own, total - own) for index, own in series.items()})


def _agreement(fits: dict[int, BestLag]) -> float:
    return float(np.median([fit.unshifted_score for fit in fits.values()]))


def _problem(fit: BestLag, others_agree: bool) -> str:
    if abs(fit.lag) > _USUAL_LAG and fit.score > max(_CLEAR, fit.unshifted_score + _NONE):
        return (
            f"seems to respond {abs(fit.lag)} volumes {'later' if fit.lag > 0 else 'earlier'} than "
            "the other subjects, and so aligns badly. Check when the stimulus began, and state "
            "its onset in the run's events."
        )
    if others_agree and fit.unshifted_score < _NONE:
        return (
            "does not follow the other subjects' response at any lag. Check that the stimulus was "
            "the same, and the quality of the data; or exclude the run."
        )
    return ""
