"""Choose anatomy, shrinkage and the number of features by held-out time-segment matching."""

import numbers
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from ..._core.progress import progress_bar
from ..._core.typing import Array
from .folds import LEAST_TIMEPOINTS, Regularisation, make_folds
from .template import Training

#: The anatomy weights to try. They are denser near one, where a subject's covariance drops out.
_ANATOMIES = [0.0, 0.3, 0.6, 0.85, 1.0]

#: The identity's weight in O, relative to the sample covariance's mean non-zero eigenvalue.
_RIDGES = 10 ** np.arange(-2, 2, 0.5)

#: A point of the search grid: the indices of the anatomy weight and of the two shrinkages.
_Point = tuple[int, ...]

#: The steps of the hill climb on that grid, coarse ones first.
_MOVES: list[_Point] = [(2, 0, 0), (0, 2, 2), (1, 0, 0), (0, 1, 1), (0, 0, 1), (0, 1, 0)]


def check_anatomy(anatomy: Any) -> float | None:
    """Return the anatomy weight as a float, or None for "auto"."""
    if isinstance(anatomy, str) and anatomy == "auto":
        return None
    if not isinstance(anatomy, numbers.Real) or not 0 <= float(anatomy) <= 1:
        raise ValueError(f"anatomy must be 'auto' or a number in [0, 1], got {anatomy!r}.")
    return float(anatomy)


def check_shrinkage(shrinkage: Any) -> tuple[float, float] | None:
    """Return the shrinkage for the response and for the projections, or None for "auto"."""
    if isinstance(shrinkage, str) and shrinkage == "auto":
        return None
    pair = shrinkage if isinstance(shrinkage, tuple | list) else (shrinkage, shrinkage)
    if len(pair) != 2 or not all(isinstance(a, numbers.Real) and 0 < float(a) <= 1 for a in pair):
        raise ValueError(
            f"shrinkage must be 'auto', a number in (0, 1] or a pair of them, got {shrinkage!r}."
        )
    return float(pair[0]), float(pair[1])


def check_can_choose(counts: Sequence[int], n_timepoints: int) -> None:
    """Refuse to choose among several `counts` of features if the scan is too short."""
    if len(counts) > 1 and n_timepoints < LEAST_TIMEPOINTS:
        raise ValueError(
            f"features='auto' needs {LEAST_TIMEPOINTS} time points or more, got {n_timepoints}. "
            "Pass a number of features."
        )


def choose_settings(
    training: Training,
    counts: Sequence[int],
    anatomy: float | None,
    shrinkage: tuple[float, float] | None,
    verbose: bool,
) -> tuple[Regularisation, int]:
    """Fill in the settings that are None, and choose among the `counts` of features.

    The highest matching accuracy wins, and the correlation of the true matches breaks ties.
    """
    if anatomy is not None and shrinkage is not None and len(counts) == 1:
        return Regularisation(anatomy, *shrinkage), counts[0]
    folds = make_folds(training, counts)
    ranks = training.cohort.ranks

    def score(settings: Regularisation) -> Array:
        return ranks.agree(np.mean([fold.score(settings) for fold in folds], axis=0))

    n_segments = sum(fold.n_segments for fold in folds)
    grid = shrinkage_grid(training)
    is_verbose = verbose and ranks.is_first
    settings, count_index = best_settings(score, n_segments, grid, anatomy, shrinkage, is_verbose)
    return settings, counts[count_index]


def best_settings(
    judge: Callable[[Regularisation], Array],
    n_segments: float,
    grid: list[float],
    anatomy: float | None,
    shrinkage: tuple[float, float] | None,
    verbose: bool,
) -> tuple[Regularisation, int]:
    """Search the grid, and return the best settings and the index of the best number of features.

    `judge` scores settings as `Fold.score` does, with a row for each number of features.
    `n_segments` is the total number of held-out segments behind those scores.
    """
    if shrinkage:
        # Single precision cannot factor O with much less shrinkage than the grid's smallest.
        shrinkage_choices = [[max(value, grid[0])] for value in shrinkage]
    else:
        shrinkage_choices = [grid, grid]
    anatomy_choices = _ANATOMIES if anatomy is None else [anatomy]
    choices = [anatomy_choices, *shrinkage_choices]

    def settings_at(point: _Point) -> Regularisation:
        return Regularisation(
            anatomy=choices[0][point[0]],
            response=choices[1][point[1]],
            projection=choices[2][point[2]],
        )

    with progress_bar("Choosing settings", verbose) as bar:

        @cache
        def scores_by_count(point: _Point) -> list[tuple[float, float]]:
            bar.update()
            return [
                (round(accuracy, 9), correlation)
                for accuracy, correlation in judge(settings_at(point))
            ]

        def score(point: _Point) -> tuple[float, float]:
            is_on_grid = all(0 <= i < len(values) for values, i in zip(choices, point, strict=True))
            # The response pools all subjects while a projection is learned from one, so a
            # projection may need more shrinkage, but not less.
            if not is_on_grid or point[2] < point[1]:
                return -np.inf, -np.inf
            return max(scores_by_count(point))

        point = _best_point(score, list(map(len, choices)), n_segments)
    settings = settings_at(point)
    if shrinkage:
        settings = Regularisation(settings.anatomy, *shrinkage)
    return settings, scores_by_count(point).index(score(point))


def _best_point(
    score: Callable[[_Point], tuple[float, float]], sizes: list[int], n_segments: float
) -> _Point:
    """Hill-climb from the middle of the grid, and prefer one map for all subjects.

    Separate maps are chosen only if they score clearly better than the largest anatomy weight.
    """
    middle = tuple((size - 1) // 2 for size in sizes)
    best = _climb(score, middle, _MOVES)
    one_map = (sizes[0] - 1, *best[1:])
    accuracy = score(best)[0]
    # Overlapping segments succeed or fail together, so a gain of less than one whole segment is no
    # evidence. The margin shrinks as the accuracy nears zero or one.
    margin = 2 * np.sqrt(accuracy * (1 - accuracy)) / n_segments
    if score(one_map)[0] + margin > accuracy:
        shrinkage_moves = [move for move in _MOVES if not move[0]]
        return _climb(score, one_map, shrinkage_moves)
    return best


def _climb(
    score: Callable[[_Point], tuple[float, float]], best: _Point, moves: list[_Point]
) -> _Point:
    """Repeat each move, forward or backward, for as long as it raises the score."""
    for move in moves:
        previous = None
        while best != previous:
            around = (tuple(np.add(best, sign * np.array(move)).tolist()) for sign in (0, 1, -1))
            previous = best
            best = max(around, key=score)
    return best


def shrinkage_grid(training: Training) -> list[float]:
    """Return the shrinkages to try, which are larger if voxels outnumber time points."""
    cohort = training.cohort
    counts = (subject.varying.sum() for subject in cohort.local_subjects.values())
    n_voxels = cohort.ranks.total(counts) / len(cohort)
    odds = _RIDGES * max(1, n_voxels / cohort.n_timepoints)
    return (odds / (1 + odds)).tolist()
