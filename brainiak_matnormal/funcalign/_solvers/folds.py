"""Score candidate settings by time-segment matching in a held-out block of the training data.

Inter-subject correlation would be simpler, but it chooses badly on band-passed data. Such data can
also be extrapolated from neighbouring time points, in the same way in every subject, which favours
maps that overfit. So the held-out block is at one end of the scan, with a gap before the rest.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._core.linalg import zscore_rows
from ..._core.statistics.segment_matching import match_segments
from ..._core.typing import Array
from .multiset import WhitenedGram
from .shrunk import Blend
from .template import Training

#: With fewer time points, a held-out block is too short for two segments that do not overlap.
LEAST_TIMEPOINTS = 12

#: This many held-out time points are enough to rank the settings.
_MOST_HELD_OUT = 500

#: The length of a segment, in time points.
_WINDOW = 9

#: The gap is twice the lag at which the data's autocorrelation falls to this.
_NEGLIGIBLE_AUTOCORRELATION = 0.1

#: Eigenvectors with this relative residual rank the settings as exact ones do.
_EIGENVECTOR_TOL = 0.03

#: Data with more values than this, and no more voxels than time points, are scored in single
#: precision. Smaller data may have fewer dimensions than features, where rounding would decide.
_SINGLE_PRECISION_SIZE = 2**18


class Regularisation(NamedTuple):
    """The weight of the common map, and the shrinkage for the response and for the projections."""

    anatomy: float
    response: float
    projection: float


class Fold:
    """Fits the model without the time points `left_out`, and matches segments in `held_out`.

    Attributes
    ----------
    n_segments : float
        The number of non-overlapping segments that fit in the held-out block.
    """

    def __init__(
        self, training: Training, held_out: slice, left_out: slice, counts: Sequence[int]
    ) -> None:
        cohort = training.cohort
        n_values = max(cohort.voxel_counts) * cohort.n_timepoints
        is_long = not cohort.is_wide and n_values > _SINGLE_PRECISION_SIZE
        dtype = np.float32 if is_long else float
        self._dtype = dtype
        self._train = training.without(left_out, dtype)
        self._test = training.subjects.map(
            lambda moments: moments.during(held_out, left_out, dtype)
        )
        self._training_fraction = self._train.n_timepoints / training.n_timepoints
        length = held_out.stop - held_out.start
        self._counts = counts
        self._shape = min(max(counts), self._train.n_timepoints - 1), length
        self._window = min(_WINDOW, length // 3)
        self.n_segments = length / self._window
        # A subject with missing runs is scored only if it has both training and held-out data.
        self._is_scored: Any = np.ones(len(cohort), bool)
        if cohort.presence is not None:
            has_test_data = cohort.presence[:, held_out].any(axis=1)
            has_training_data = np.delete(cohort.presence, left_out, axis=1).any(axis=1)
            self._is_scored = has_test_data & has_training_data
        self._responses: dict[tuple[float, float], Array] = {}

    def score(self, settings: Regularisation) -> Array:
        """Return the subjects' mean matching accuracy, and mean correlation of the true matches.

        There is a row for each candidate number of features. One fit serves all rows, because the
        solution with fewer features is the start of the one with more.
        """
        anatomy, response, projection = settings
        # The fold has only a fraction of the data, so the prior weighs more than in the full fit.
        anatomy /= anatomy + (1 - anatomy) * self._training_fraction
        cohort = self._train.cohort
        shared = self._response(anatomy, response)
        blend = Blend(self._train.pooled, anatomy, projection)
        with cohort.ranks.together():
            pairs = zip(cohort.local_subjects, self._project(shared, blend), strict=True)
            projected = [series for index, series in pairs if self._is_scored[index]]
        total = cohort.ranks.total(projected, self._shape).astype(self._dtype)

        def match(series: Array) -> list[tuple[float, float]]:
            others = total - series
            return [match_segments(series[:k], others[:k], self._window) for k in self._counts]

        summed_scores = cohort.ranks.total(map(match, projected), (len(self._counts), 2))
        return summed_scores / max(self._is_scored.sum(), 1)

    def _response(self, anatomy: float, shrinkage: float) -> Array:
        """Return the shared response as time x features, cached for each pair of settings."""
        cache = self._responses
        key = (anatomy, shrinkage)
        if key not in cache:
            # The solution for the most similar settings is a good start for the eigensolver.
            nearest = min(cache, key=lambda k: np.abs(np.subtract(k, key)).sum(), default=key)
            gram = WhitenedGram(self._train, anatomy, shrinkage)
            _, vectors = gram.top(self._shape[0], _EIGENVECTOR_TOL, start=cache.get(nearest))
            cache[key] = vectors.astype(self._dtype)
        return cache[key]

    def _project(self, shared: Array, blend: Blend) -> Iterator[Array]:
        """Yield each subject's held-out data, projected into the shared space and z-scored."""
        data_weights = (1 - blend.anatomy) * shared
        axes_weights = blend.anatomy * (self._train.mean @ shared)
        for subject, (rows, products) in zip(self._train.subjects, self._test, strict=True):
            weights = blend.solve(subject, data_weights, axes_weights)
            terms = [(weights.of_rows, rows), (weights.of_timepoints, products)]
            projected = np.sum([w.T @ data for w, data in terms if data.size], axis=0)
            yield zscore_rows(projected).astype(self._dtype)


def make_folds(training: Training, counts: Sequence[int], only: int | None = None) -> list[Fold]:
    """Return folds that hold out the end of the scan and its start, or only the end if it is long.

    With `only`, return one fold: the end for an even number, and the start for an odd one.
    """
    end = training.n_timepoints
    length = _block_length(end)
    gap = 2 * _decorrelation_lag(training, max_lag=length * 3 // 8)
    # Each pair is the block that is scored, and that block with the gap.
    at_end = (slice(end - length, end), slice(end - length - gap, end))
    at_start = (slice(0, length), slice(length + gap))
    blocks = [at_end, at_start]
    blocks = blocks[: folds_needed(end)] if only is None else [blocks[only % 2]]
    return [Fold(training, held_out, left_out, counts) for held_out, left_out in blocks]


def folds_needed(n_timepoints: int) -> int:
    """Return how many folds hold out enough time points in all."""
    return -(-_MOST_HELD_OUT // _block_length(n_timepoints))  # Rounded up.


def _block_length(n_timepoints: int) -> int:
    is_long = n_timepoints >= 3 * _MOST_HELD_OUT
    return _MOST_HELD_OUT if is_long else min(n_timepoints // 3, _MOST_HELD_OUT // 2)


def _decorrelation_lag(training: Training, max_lag: int) -> int:
    """Return the first lag, up to `max_lag`, at which the mean autocorrelation is negligible."""
    ranks = training.cohort.ranks
    subjects = training.subjects
    for lag in range(1, max_lag):
        correlation = ranks.total(moments.autocorrelation(lag) for moments in subjects)
        if ranks.agree(correlation < _NEGLIGIBLE_AUTOCORRELATION * len(training.cohort)):
            return lag
    return max_lag
