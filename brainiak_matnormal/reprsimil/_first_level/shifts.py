"""Surrogate designs: all columns shifted together, circularly, within each run."""

import math

import numpy as np

from ..._core.mpi import Ranks
from ..._core.typing import Array
from ...matnormal._algebra.runs import Runs


def shifted_parts(runs: Runs) -> Runs:
    """Return the parts that a test shifts independently: the runs, or a lone run's halves.

    A whole run has few shifts, and a search for the delay undoes the smallest of them.
    """
    return runs if len(runs) > 1 else Runs(np.array([0, runs.n_timepoints // 2]), runs.n_timepoints)


def draw_shifts(
    runs: dict[int, Runs], count: int, rng: np.random.Generator, ranks: Ranks
) -> dict[int, Array]:
    """Return each subject's shifts, of shape (n_shifts, n_runs).

    The sets of shifts differ, and none is all zero; there are fewer if there are no more.
    """
    lengths = ranks.merge({index: own.lengths for index, own in runs.items()})
    every = np.concatenate(list(lengths.values()))
    count = min(count, math.prod(every.tolist()) - 1)
    drawn = {(0,) * len(every): None}
    while len(drawn) <= count:
        drawn[tuple(rng.integers(every).tolist())] = None
    cuts = np.cumsum([len(own) for own in lengths.values()])[:-1]
    return dict(
        zip(lengths, np.split(ranks.agree(np.array(list(drawn)[1:])), cuts, 1), strict=True)
    )


def even_shifts(runs: Runs, count: int) -> Array:
    """Return steps of the golden ratio, which spread evenly over a run, and differently in each."""
    turns = np.outer(np.arange(1, count + 1), np.arange(1, len(runs) + 1))
    return (turns * (np.sqrt(5) - 1) / 2 % 1 * runs.lengths).astype(int)
