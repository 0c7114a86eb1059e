"""Threshold-free cluster enhancement on any graph (Smith and Nichols, 2009)."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..typing import Array


def enhanced(levels: Array, edges: Array, weights: Array, extent_power: float) -> Array:
    """Add up, over the thresholds that a node passes, its cluster's size to a power times a weight.

    Parameters
    ----------
    levels : ndarray of int, shape (n_maps, n_nodes)
        How many of the rising thresholds each node passes.
    edges : ndarray of shape (2, n_edges)
    weights : ndarray of shape (n_thresholds,)
    """
    # The maps are one graph. With its nodes in descending order, those that pass come first.
    flat = levels.ravel().astype(np.int16)
    order = np.argsort(-flat, kind="stable")[: np.count_nonzero(flat)]
    rank = np.zeros(flat.size, np.int32)
    rank[order] = np.arange(len(order))
    ends = (edges[:, None] + levels.shape[1] * np.arange(len(levels))[:, None]).reshape(2, -1)
    heights = np.minimum(flat[ends[0]], flat[ends[1]])
    by_height = np.argsort(-heights, kind="stable")[: np.count_nonzero(heights)]
    ends = rank[ends[:, by_height]]
    heights = heights[by_height]

    sums = np.zeros(len(order))
    cluster = np.empty(0, np.int32)
    n_clusters = 0
    for level, count in reversed(list(enumerate(np.bincount(flat)))[1:]):
        cluster = np.r_[cluster, n_clusters + np.arange(count, dtype=np.int32)]
        first, last = np.searchsorted(-heights, [-level, 1 - level])
        links = cluster[ends[:, first:last]]
        size = n_clusters + count
        graph = sparse.coo_array((np.ones(last - first, bool), tuple(links)), shape=(size, size))
        n_clusters, merged = connected_components(graph, directed=False)
        cluster = merged[cluster]
        sums[: len(cluster)] += (weights[level - 1] * np.bincount(cluster) ** extent_power)[cluster]
    whole = np.zeros(flat.size)
    whole[order] = sums
    return whole.reshape(levels.shape)
