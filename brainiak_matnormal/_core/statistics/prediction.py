"""How much better the other subjects predict a subject's voxels once they are aligned."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..linalg import column_blocks
from ..mpi import Ranks
from ..typing import Array

#: Noise is autocorrelated, so this many time points are left out between training and test data.
GAP = 5


def alignment_gains(
    subjects: Iterable[int],
    read: Callable[[int], Array],
    project: Callable[[int, Array], Array],
    loadings: Callable[[int], Any],
    ranks: Ranks,
) -> tuple[Array, int]:
    """Return each voxel's gain in correlation, summed over subjects of all ranks, and their number.

    `read` gives one of this rank's `subjects` as voxels x time, and is called twice for each.
    """
    own = list(subjects)
    sums = list[Array]()
    with ranks.together():
        for index in own:
            terms = [data := read(index), project(index, data)]
            sums = sums or [np.zeros(term.shape) for term in terms]
            for total, term in zip(sums, terms, strict=True):
                total += term
    shapes = next(filter(None, ranks.gather([total.shape for total in sums])), [])
    if (count := sum(ranks.gather(len(own)))) < 2:
        return np.zeros(1), 0
    voxels, features = (
        sums if ranks.is_alone else (ranks.total(sums[i : i + 1], x) for i, x in enumerate(shapes))
    )

    def gain(index: int) -> Array:
        data = read(index)
        forward = loadings(index)
        others = features - project(index, data)
        gains = np.empty(len(data))
        for span in column_blocks(*data.shape[::-1]):
            block = data[span].astype(float)
            gains[span] = _correlation(block, forward[span] @ others)
            gains[span] -= _correlation(block, voxels[span] - block)
        return gains

    return ranks.total(map(gain, own), len(voxels)), count


def _correlation(first: Array, second: Array) -> Array:
    """Correlate row by row; zero where either is constant."""
    first, second = (x - x.mean(axis=1, keepdims=True) for x in (first, second))
    cross, *powers = (
        np.einsum("vt,vt->v", a, b) for a, b in [(first, second), (first, first), (second, second)]
    )
    return cross / np.sqrt(np.where((scale := powers[0] * powers[1]) > 0, scale, np.inf))
