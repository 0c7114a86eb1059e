"""Choose anatomy, shrinkage and the number of features by their hits in held-out blocks."""

import numbers
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from ..._core.progress import progress_bar
from ..._core.typing import Array
from .folds import LEAST_TIMEPOINTS, Regularisation, make_folds
from .template import Training

#: Closer together near one, where a subject's own covariance stops counting.
_ANATOMIES = [0.0, 0.3, 0.6, 0.85, 1.0]

#: The identity's weight in O, relative to the sample covariance's mean non-zero eigenvalue.
_RIDGES = 10 ** np.arange(-2, 2, 0.5)

#: The indices of anatomy and of the two shrinkages, or a step in them.
_Point = tuple[int, ...]

_MOVES: list[_Point] = [(2, 0, 0), (0, 2, 2), (1, 0, 0), (0, 1, 1), (0, 0, 1), (0, 1, 0)]


def check_anatomy(anatomy: Any) -> float | None:
    """Return the weight, or None if it is to be chosen."""
    if isinstance(anatomy, str) and anatomy == "auto":
        return None
    if not isinstance(anatomy, numbers.Real) or not 0 <= float(anatomy) <= 1:
        raise ValueError(f"anatomy must be 'auto' or a number in [0, 1], got {anatomy!r}.")
    return float(anatomy)


def check_shrinkage(shrinkage: Any) -> tuple[float, float] | None:
    """Return the pair, or None if it is to be chosen."""
    if isinstance(shrinkage, str) and shrinkage == "auto":
        return None
    pair = shrinkage if isinstance(shrinkage, tuple | list) else (shrinkage, shrinkage)
    if len(pair) != 2 or not all(isinstance(a, numbers.Real) and 0 < float(a) <= 1 for a in pair):
        raise ValueError(
            f"shrinkage must be 'auto', a number in (0, 1] or a pair of them, got {shrinkage!r}."
        )
    return float(pair[0]), float(pair[1])


def check_can_choose(counts: Sequence[int], n_timepoints: int) -> None:
    if len(counts) > 1 and n_timepoints < LEAST_TIMEPOINTS:
        raise ValueError(
            f"features='auto' needs {LEAST_TIMEPOINTS} time points, got {n_timepoints}: pass a "
            "number."
        )


def choose_settings(
    training: Training,
    counts: Sequence[int],
    anatomy: float | None,
    shrinkage: tuple[float, float] | None,
    verbose: bool,
) -> tuple[Regularisation, int]:
    """Fill in the settings that are None, and choose among the `counts` of features.

    The most hits win, and correlation breaks ties.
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
    settings, place = best_settings(score, n_segments, grid, anatomy, shrinkage, is_verbose)
    return settings, counts[place]


def best_settings(
    judge: Callable[[Regularisation], Array],
    n_segments: float,
    grid: list[float],
    anatomy: float | None,
    shrinkage: tuple[float, float] | None,
    verbose: bool,
) -> tuple[Regularisation, int]:
    """Return the best settings, and their best row in what `judge` returns.

    That is `Fold.score` of this many segments in all.
    """
    # Single precision cannot factor O with much less shrinkage than the grid's.
    tried = [[max(value, grid[0])] for value in shrinkage] if shrinkage else [grid, grid]
    choices = [_ANATOMIES if anatomy is None else [anatomy], *tried]

    def at(point: _Point) -> Regularisation:
        return Regularisation(
            *(values[index] for values, index in zip(choices, point, strict=True))
        )

    with progress_bar("Choosing settings", verbose) as bar:

        @cache
        def scores_by_count(point: _Point) -> list[tuple[float, float]]:
            bar.update()
            return [(round(hits, 9), correlation) for hits, correlation in judge(at(point))]

        def score(point: _Point) -> tuple[float, float]:
            inside = all(0 <= i < len(values) for values, i in zip(choices, point, strict=True))
            # The response pools all subjects while a projection is learned from one, so a
            # projection may need more shrinkage, but not less.
            if not inside or point[2] < point[1]:
                return -np.inf, -np.inf
            return max(scores_by_count(point))

        point = _best_point(score, list(map(len, choices)), n_segments)
    settings = Regularisation(at(point).anatomy, *shrinkage) if shrinkage else at(point)
    return settings, scores_by_count(point).index(score(point))


def _best_point(
    score: Callable[[_Point], tuple[float, float]], sizes: list[int], n_segments: float
) -> _Point:
    """Climb from the middle, and keep one map for all unless the subjects' own clearly win."""
    best = _climb(score, tuple((size - 1) // 2 for size in sizes), _MOVES)
    one_map = (sizes[0] - 1, *best[1:])
    hits = score(best)[0]
    # Overlapping windows hit or miss together, so a gain of less than one whole segment is no
    # evidence. The doubt fades as the hits near all or none.
    doubt = 2 * np.sqrt(hits * (1 - hits)) / n_segments
    if score(one_map)[0] + doubt > hits:
        return _climb(score, one_map, [move for move in _MOVES if not move[0]])
    return best


def _climb(
    score: Callable[[_Point], tuple[float, float]], best: _Point, moves: list[_Point]
) -> _Point:
    """Take each of the moves, either way, for as long as it helps."""
    for move in moves:
        previous = None
        while best != previous:
            around = (tuple(np.add(best, sign * np.array(move)).tolist()) for sign in (0, 1, -1))
            previous = best
            best = max(around, key=score)
    return best


def shrinkage_grid(training: Training) -> list[float]:
    cohort = training.cohort
    n_voxels = cohort.ranks.total(s.varying.sum() for s in cohort.own.values()) / len(cohort)
    odds = _RIDGES * max(1, n_voxels / cohort.n_timepoints)
    return (odds / (1 + odds)).tolist()
