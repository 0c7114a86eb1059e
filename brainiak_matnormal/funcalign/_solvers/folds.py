"""Judge settings by time-segment matching in a block that is held out of the training data.

Inter-subject correlation would be simpler, but it chooses badly on band-passed data. Such data
can also be extrapolated, alike in every subject, which flatters maps that have memorised the
training data. So a block lies at an end of the scan, behind a gap.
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

#: The fewest time points that leave each block a window with a rival.
LEAST_TIMEPOINTS = 12

#: This many held-out time points are enough to rank the settings.
_MOST_HELD_OUT = 500

_WINDOW = 9

#: The gap is twice the lag at which the data's autocorrelation falls to this.
_FORGOTTEN = 0.1

#: Eigenvectors with this relative residual rank the settings as exact ones do.
_ROUGH = 0.03

#: Long scans of more values than this are judged in single precision. Short ones may have fewer
#: dimensions than features, and rounding would then decide.
_LEAST_SINGLE = 2**18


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
        How many windows fit side by side in the block.
    """

    def __init__(
        self, training: Training, held_out: slice, left_out: slice, counts: Sequence[int]
    ) -> None:
        cohort = training.cohort
        is_long = (
            not cohort.is_wide and max(cohort.voxel_counts) * cohort.n_timepoints > _LEAST_SINGLE
        )
        self._dtype = dtype = np.float32 if is_long else float
        self._train = training.without(left_out, dtype)
        self._test = training.subjects.map(
            lambda moments: moments.during(held_out, left_out, dtype)
        )
        self._share = self._train.n_timepoints / training.n_timepoints
        length = held_out.stop - held_out.start
        self._counts = counts
        self._shape = min(max(counts), self._train.n_timepoints - 1), length
        self._window = min(_WINDOW, length // 3)
        self.n_segments = length / self._window
        # A subject who lacks runs is judged only if it has data on both sides.
        self._is_judged: Any = np.ones(len(cohort), bool)
        if (has := cohort.presence) is not None:
            self._is_judged = has[:, held_out].any(axis=1) & np.delete(has, left_out, 1).any(axis=1)
        self._responses: dict[tuple[float, float], Array] = {}

    def score(self, settings: Regularisation) -> Array:
        """Return the subjects' mean share of hits, and the true matches' mean correlation.

        There is a row for each number of features. Fewer are the first of more, so one fit serves.
        """
        # Anatomy weighs a prior against the data, of which the fold has only a share.
        anatomy, response, projection = settings
        anatomy /= anatomy + (1 - anatomy) * self._share
        cohort = self._train.cohort
        shared = self._response(anatomy, response)
        blend = Blend(self._train.pooled, anatomy, projection)
        with cohort.ranks.together():
            every = zip(cohort.own, self._project(shared, blend), strict=True)
            projected = [own for index, own in every if self._is_judged[index]]
        total = cohort.ranks.total(projected, self._shape).astype(self._dtype)
        matches = (
            [match_segments(own[:k], (total - own)[:k], self._window) for k in self._counts]
            for own in projected
        )
        return cohort.ranks.total(matches, (len(self._counts), 2)) / max(self._is_judged.sum(), 1)

    def _response(self, anatomy: float, shrinkage: float) -> Array:
        known = self._responses
        key = (anatomy, shrinkage)
        if key not in known:
            nearest = min(known, key=lambda k: np.abs(np.subtract(k, key)).sum(), default=key)
            gram = WhitenedGram(self._train, anatomy, shrinkage)
            known[key] = gram.top(self._shape[0], _ROUGH, known.get(nearest))[1].astype(self._dtype)
        return known[key]

    def _project(self, shared: Array, blend: Blend) -> Iterator[Array]:
        own = (1 - blend.anatomy) * shared
        common = blend.anatomy * (self._train.mean @ shared)
        for subject, (rows, products) in zip(self._train.subjects, self._test, strict=True):
            weights = blend.solve(subject, own, common)
            parts = [(weights.of_rows, rows), (weights.of_timepoints, products)]
            projected = np.sum([w.T @ data for w, data in parts if data.size], axis=0)
            yield zscore_rows(projected).astype(self._dtype)


def make_folds(training: Training, counts: Sequence[int], only: int | None = None) -> list[Fold]:
    """Hold out each end of the scan in turn, or of a long scan only the last part.

    With a number as `only`, even ones take the end and odd ones the start.
    """
    length = _block_length(end := training.n_timepoints)
    reach = length + 2 * _memory(training, most=length * 3 // 8)
    blocks = [(slice(end - length, end), slice(end - reach, end)), (slice(0, length), slice(reach))]
    blocks = blocks[: folds_needed(end)] if only is None else [blocks[only % 2]]
    return [Fold(training, *block, counts) for block in blocks]


def folds_needed(n_timepoints: int) -> int:
    """Return how many folds hold out enough time points in all."""
    return -(-_MOST_HELD_OUT // _block_length(n_timepoints))


def _block_length(n_timepoints: int) -> int:
    is_long = n_timepoints >= 3 * _MOST_HELD_OUT
    return _MOST_HELD_OUT if is_long else min(n_timepoints // 3, _MOST_HELD_OUT // 2)


def _memory(training: Training, most: int) -> int:
    """Return the first lag, up to `most`, at which the data have forgotten their past."""
    ranks = training.cohort.ranks
    subjects = training.subjects
    for lag in range(1, most):
        correlation = ranks.total(one.autocorrelation(lag) for one in subjects)
        if ranks.agree(correlation < _FORGOTTEN * len(training.cohort)):
            return lag
    return most
