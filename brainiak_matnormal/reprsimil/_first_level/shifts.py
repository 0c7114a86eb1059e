"""Surrogate designs: all columns shifted together, circularly, within each run."""

import math

import numpy as np

from ..._core.mpi import Ranks
from ..._core.typing import Array
from ...matnormal._algebra.runs import Runs


def shifted_parts(runs: Runs) -> Runs:
    """Return the segments that a test shifts independently: the runs, or a single run's halves.

    A whole run has few possible shifts, and the search for the HRF delay undoes the smallest ones.
    """
    return runs if len(runs) > 1 else Runs(np.array([0, runs.n_timepoints // 2]), runs.n_timepoints)


def draw_shifts(
    runs: dict[int, Runs], count: int, rng: np.random.Generator, ranks: Ranks
) -> dict[int, Array]:
    """Draw random circular shifts for each subject, of shape (n_shifts, n_runs).

    All draws are different, and none is all zero. Fewer than `count` are returned if no more exist.
    """
    lengths = ranks.merge({index: subject_runs.lengths for index, subject_runs in runs.items()})
    all_lengths = np.concatenate(list(lengths.values()))
    count = min(count, math.prod(all_lengths.tolist()) - 1)
    # A dict serves as an ordered set. It starts with the zero shift, so that this is never drawn.
    drawn = {(0,) * len(all_lengths): None}
    while len(drawn) <= count:
        drawn[tuple(rng.integers(all_lengths).tolist())] = None
    shifts = ranks.agree(np.array(list(drawn)[1:]))
    boundaries = np.cumsum([len(run_lengths) for run_lengths in lengths.values()])[:-1]
    return dict(zip(lengths, np.split(shifts, boundaries, axis=1), strict=True))


def even_shifts(runs: Runs, count: int) -> Array:
    """Return `count` fixed shifts that cover each run evenly, by steps of the golden ratio."""
    turns = np.outer(np.arange(1, count + 1), np.arange(1, len(runs) + 1))
    return (turns * (np.sqrt(5) - 1) / 2 % 1 * runs.lengths).astype(int)
