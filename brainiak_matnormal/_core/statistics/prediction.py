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
    """Return each voxel's gain in correlation, summed over all subjects, and their number.

    The gain is the voxel's correlation with its prediction from the other subjects' aligned data,
    minus its correlation with the same voxel in their unaligned data.

    `subjects` are the indices of this rank's subjects. Given an index, `read` returns voxels x time
    (it is called twice for each subject), `project` turns those data into features x time, and
    `loadings` returns the voxels x features forward map.
    """
    local_subjects = list(subjects)
    local_sums = list[Array]()  # Of the voxels and of the features; empty without subjects.
    with ranks.together():
        for index in local_subjects:
            data = read(index)
            terms = [data, project(index, data)]
            if not local_sums:
                local_sums = [np.zeros(term.shape) for term in terms]
            for total, term in zip(local_sums, terms, strict=True):
                total += term
    shapes_by_rank = ranks.gather([total.shape for total in local_sums])
    n_subjects = sum(ranks.gather(len(local_subjects)))
    if n_subjects < 2:
        return np.zeros(1), 0
    if ranks.is_alone:
        voxel_sum, feature_sum = local_sums
    else:
        voxel_shape, feature_shape = next(filter(None, shapes_by_rank))
        voxel_sum = ranks.total(local_sums[:1], voxel_shape)
        feature_sum = ranks.total(local_sums[1:], feature_shape)

    def gain(index: int) -> Array:
        data = read(index)
        forward = loadings(index)
        others = feature_sum - project(index, data)
        gains = np.empty(len(data))
        for span in column_blocks(data.shape[1], len(data)):
            block = data[span].astype(float)
            aligned = _correlation(block, forward[span] @ others)
            unaligned = _correlation(block, voxel_sum[span] - block)
            gains[span] = aligned - unaligned
        return gains

    return ranks.total(map(gain, local_subjects), len(voxel_sum)), n_subjects


def _correlation(first: Array, second: Array) -> Array:
    """Correlate row by row; zero where either is constant."""
    first = first - first.mean(axis=1, keepdims=True)
    second = second - second.mean(axis=1, keepdims=True)
    cross = np.einsum("vt,vt->v", first, second)
    scale = np.einsum("vt,vt->v", first, first) * np.einsum("vt,vt->v", second, second)
    return cross / np.sqrt(np.where(scale > 0, scale, np.inf))
