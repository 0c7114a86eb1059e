"""Threshold-free cluster enhancement on any graph (Smith and Nichols, 2009)."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..typing import Array


def enhanced(levels: Array, edges: Array, weights: Array, extent_power: float) -> Array:
    """Return each node's TFCE score, for several maps at once.

    The score is a sum over the thresholds that the node passes. Each term is the threshold's weight
    times the size of the node's cluster at that threshold, raised to `extent_power`.

    Parameters
    ----------
    levels : ndarray of int, shape (n_maps, n_nodes)
        How many of the rising thresholds each node passes.
    edges : ndarray of shape (2, n_edges)
    weights : ndarray of shape (n_thresholds,)
    """
    # All maps form one graph, with a copy of the edges for each. Its nodes are sorted by descending
    # level, so that the nodes that pass any given threshold come first.
    flat = levels.ravel().astype(np.int16)
    order = np.argsort(-flat, kind="stable")[: np.count_nonzero(flat)]
    rank = np.zeros(flat.size, np.int32)
    rank[order] = np.arange(len(order))
    map_offsets = levels.shape[1] * np.arange(len(levels))
    ends = (edges[:, None] + map_offsets[:, None]).reshape(2, -1)
    # An edge's height is the highest threshold that both of its nodes pass.
    heights = np.minimum(flat[ends[0]], flat[ends[1]])
    by_height = np.argsort(-heights, kind="stable")[: np.count_nonzero(heights)]
    ends = rank[ends[:, by_height]]
    heights = heights[by_height]

    sums = np.zeros(len(order))
    cluster = np.empty(0, np.int32)
    n_clusters = 0
    nodes_per_level = np.bincount(flat)
    # Lower the threshold step by step. New nodes start clusters, and new edges merge them.
    for level in range(len(nodes_per_level) - 1, 0, -1):
        count = nodes_per_level[level]
        cluster = np.r_[cluster, n_clusters + np.arange(count, dtype=np.int32)]
        first, last = np.searchsorted(-heights, [-level, 1 - level])
        links = cluster[ends[:, first:last]]
        size = n_clusters + count
        graph = sparse.coo_array((np.ones(last - first, bool), tuple(links)), shape=(size, size))
        n_clusters, merged = connected_components(graph, directed=False)
        cluster = merged[cluster]
        cluster_scores = weights[level - 1] * np.bincount(cluster) ** extent_power
        sums[: len(cluster)] += cluster_scores[cluster]
    scores = np.zeros(flat.size)
    scores[order] = sums
    return scores.reshape(levels.shape)
