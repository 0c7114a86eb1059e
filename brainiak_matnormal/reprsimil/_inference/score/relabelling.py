"""One subject's p-values, from permutations of the conditions' labels.

Conditions differ in how well they are measured, so their labels are not exchangeable. A
studentised statistic allows for that: ``<H*, S>`` over the root of the sum of
``tr(H* C_r H* C_s)`` over r != s, where ``C_r`` holds the products within run r.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from ...._core.linalg import column_blocks
from ...._core.typing import Array
from ..._first_level.effects import Products
from .regression import MomentRegression

#: Statistics that differ by less than this, relative to their size, are the same.
_TIED = 1e-6


def relabellings(n_conditions: int, count: int, rng: np.random.Generator) -> Array:
    """Return the true order and `count` random ones; or all orders, if there are no more."""
    labels = np.arange(n_conditions)
    if math.factorial(n_conditions) <= count + 1:
        return np.array(list(itertools.permutations(labels)))
    return np.vstack([labels, rng.permuted(np.tile(labels, (count, 1)), axis=1)])


def relabelled_codes(moments: Array, orders: Array) -> Array:
    """Return a number for each of `orders`, which is the same where the relabelled matrices are."""
    levels = np.unique((moments / (np.abs(moments).max() or 1)).round(9), return_inverse=True)[1]
    levels = levels.reshape(moments.shape).astype(np.uint64)
    factors = np.random.default_rng(0).integers(2**63, size=moments.size, dtype=np.uint64)
    blocks = (orders[span] for span in column_blocks(moments.size, len(orders), least=1))
    relabelled = (levels[:, some[:, :, None], some[:, None]].swapaxes(0, 1) for some in blocks)
    return np.concatenate([some.reshape(len(some), -1) @ factors for some in relabelled])


def distinct(codes: Array) -> Array:
    """Return the first order with each code, the true one first.

    Categories have few relabellings. Counting each once keeps chance repeats out of a p-value.
    """
    return np.sort(np.unique(codes, return_index=True)[1])


def permuted_scores(
    products: Products, regression: MomentRegression, structures: Array, orders: Array
) -> Iterator[tuple[Array, Array]]:
    """Yield ``<H*, S>`` and its covariance, for one block of `orders` after another.

    They have shape (n_regions, n_orders, n_structures), and that with the last axis twice.
    """
    between, within = products.between, products.within
    within = np.concatenate([within.sum(axis=1, keepdims=True), within], axis=1)
    for span in column_blocks(within.shape[1] * structures.size, len(orders), least=1):
        permuted = structures[:, orders[span, :, None], orders[span, None, :]].swapaxes(0, 1)
        residuals = regression.residuals(np.ascontiguousarray(permuted))
        regions = column_blocks(within.shape[1] * residuals.size, len(within), least=1)
        covariance = np.concatenate([_covariance(within[some], residuals) for some in regions])
        yield np.tensordot(between, residuals, ((1, 2), (2, 3))), covariance


def studentised(raw_scores: Array, covariance: Array, contrasts: Array) -> Array:
    """Return the statistic of each row of `contrasts`, which are weights on the structures."""
    variances = np.sum(contrasts @ covariance * contrasts, axis=-1)
    # Two structures that are the same leave only rounding error in their difference.
    least = 1e-10 * np.diagonal(covariance, 0, -2, -1) @ contrasts.T**2 + 1e-300
    return raw_scores @ contrasts.T / np.sqrt(np.maximum(variances, least))


def rank_pvalues(statistics: Array) -> Array:
    """Return the share along the last axis that is at least as high as its first entry."""
    return np.mean(statistics >= _lowered(statistics[..., :1]), axis=-1)


def least_pvalues(statistics: Array) -> Array:
    """Return the share that ties with the first entry: relabellings that change nothing."""
    return rank_pvalues(statistics) + rank_pvalues(-statistics) - 1


def step_down(statistics: Array) -> Array:
    """Correct regions x orders for their number, by Westfall and Young's maximum statistic."""
    ascending = np.argsort(statistics[:, 0])
    highest = np.maximum.accumulate(statistics[ascending], axis=0)
    pvalues = np.maximum.accumulate(rank_pvalues(highest)[::-1])[::-1]
    return pvalues[np.argsort(ascending)]


def holm(pvalues: Array) -> Array:
    """Correct for the number of tests, so that the chance of any false positive is controlled."""
    order = np.argsort(pvalues)
    n_left = np.isfinite(pvalues).sum() - np.arange(len(order))
    return np.minimum(np.maximum.accumulate(pvalues[order] * n_left), 1)[np.argsort(order)]


def _lowered(statistics: Array) -> Array:
    return statistics - _TIED * np.maximum(np.abs(statistics), 1)


def _covariance(within: Array, residuals: Array) -> Array:
    """Sum over pairs of different runs, as all pairs less those of a run with itself.

    `within` is regions x (their sum, then each run's); `residuals` are orders x structures.
    """
    size = residuals.shape[-1]
    halves = (residuals.reshape(-1, size) @ within).reshape(*within.shape[:2], *residuals.shape)
    left, right = (x.reshape(*x.shape[:4], -1) for x in (halves, halves.swapaxes(4, 5)))
    traces = left @ right.swapaxes(3, 4)
    return traces[:, 0] * (1 + 1e-13) - traces[:, 1:].sum(axis=1)
