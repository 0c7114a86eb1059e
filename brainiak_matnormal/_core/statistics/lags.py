"""Detect subjects whose data are shifted in time, without aligning their voxels.

If two moments of a film evoke similar patterns in one viewer, they do so in all viewers, whichever
voxels carry the patterns. So a subject's time-by-time similarities match those of the other
subjects best at the lag by which that subject is late.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, rfft
from scipy.stats import median_abs_deviation

from ..linalg import zscore_rows
from ..typing import Array

#: Each time point is compared with at most this many later ones, and in at most this many voxels.
_MOST_STEPS = 200
_MOST_VOXELS = 1000

#: Time points closer than this are not compared, because their noise is correlated.
_LEAST_STEP = 3

#: A shorter run has too few lags to estimate the null distribution.
LEAST_LENGTH = 40


class BestLag(NamedTuple):
    """A subject's best-fitting lag in volumes, and the robust z-scores at that lag and at 0."""

    lag: int
    score: float
    unshifted_score: float


def sampled_voxels(series: Array) -> Array:
    """Return an evenly spaced sample of the rows of voxels x time, each z-scored."""
    step = math.ceil(len(series) / _MOST_VOXELS)
    return zscore_rows(np.asarray(series[::step], np.float32))


def time_similarities(sample: Array) -> Array:
    """Return the cosine similarity of each time point's pattern with later ones, as steps x time.

    `sample` comes from `sampled_voxels`. Time wraps around, and each row of the result is z-scored.
    """
    patterns = (sample / np.maximum(np.linalg.norm(sample, axis=0), 1e-12)).T.copy()
    length = len(patterns)
    steps = range(_LEAST_STEP, min(length // 2, _MOST_STEPS))
    twice = np.vstack([patterns, patterns])
    cosines = [np.einsum("tv,tv->t", patterns, twice[step : step + length]) for step in steps]
    return zscore_rows(np.array(cosines, float))


def best_lag(subject: Array, others: Array) -> BestLag:
    """Find the peak of the circular cross-correlation of one subject with the sum of the others.

    Both are `time_similarities`, or both are voxels x time.
    """
    length = subject.shape[1]
    by_lag = irfft(np.sum(rfft(subject) * rfft(others).conj(), axis=0), length)
    spread = median_abs_deviation(by_lag, scale="normal")
    scores = (by_lag - np.median(by_lag)) / (spread or np.inf)
    best = int(scores.argmax())
    lag = best - length if best > length // 2 else best
    return BestLag(lag=lag, score=float(scores[best]), unshifted_score=float(scores[0]))
