"""Whether subjects are at the same moment of a stimulus, judged without aligning their voxels.

Two moments of a film evoke alike patterns in every viewer, or unlike ones, whichever voxels carry
them. So the similarities between a subject's time points follow those of the other subjects, at the
lag by which that subject is late.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, rfft
from scipy.stats import median_abs_deviation

from ..linalg import zscore_rows
from ..typing import Array

#: Each time point is compared with at most this many later ones, and in at most this many voxels.
_MOST_STEPS = 200
_MOST_VOXELS = 1000

#: Closer time points share their noise.
_LEAST_STEP = 3

#: A shorter run has too few lags to show what chance gives.
LEAST_LENGTH = 40


class BestLag(NamedTuple):
    """The lag in volumes at which a subject fits best, and the standard scores there and at 0."""

    lag: int
    score: float
    unshifted_score: float


def sampled_voxels(series: Array) -> Array:
    """Return some of voxels x time, z-scored."""
    return zscore_rows(np.asarray(series[:: -(-len(series) // _MOST_VOXELS)], np.float32))


def time_similarities(sample: Array) -> Array:
    """Given `sampled_voxels`, return steps x time: each pattern's cosine with the one a step later.

    Time is taken as a circle, and each row is standardised.
    """
    patterns = (sample / np.maximum(np.linalg.norm(sample, axis=0), 1e-12)).T.copy()
    length = len(patterns)
    steps = range(_LEAST_STEP, min(length // 2, _MOST_STEPS))
    twice = np.vstack([patterns, patterns])
    cosines = [np.einsum("tv,tv->t", patterns, twice[step : step + length]) for step in steps]
    return zscore_rows(np.array(cosines, float))


def best_lag(own: Array, others: Array) -> BestLag:
    """Cross-correlate one subject's `time_similarities`, or its voxels, with the sum of the "
    "others'."""
    length = own.shape[1]
    by_lag = irfft(np.sum(rfft(own) * rfft(others).conj(), axis=0), length)
    spread = median_abs_deviation(by_lag, scale="normal")
    scores = (by_lag - np.median(by_lag)) / (spread or np.inf)
    best = int(scores.argmax())
    return BestLag(best - length * (best > length // 2), float(scores[best]), float(scores[0]))
