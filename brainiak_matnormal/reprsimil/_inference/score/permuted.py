"""The studentised statistic under permutations of the conditions' labels.

Conditions differ in how well they are measured, so their labels are not exchangeable. A
studentised statistic allows for that: ``<H*, S>`` over the root of the sum of
``tr(H* C_r H* C_s)`` over r != s, where ``C_r`` holds the products within run r.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ...._core.linalg import column_blocks, gram_root
from ...._core.typing import Array
from ..._first_level.blocks import Blocks
from ..._first_level.products import Products
from .terms import Term

#: Permutations get variances of their own until those have cost this many multiplications. With
#: hundreds of conditions, a variance is a sum of so many terms that it hardly depends on the
#: permutation, and the later ones take the mean of the first.
_MOST_OPERATIONS = 4e9
_LEAST_EXACT = 4


def permuted_scores(
    products: Products, terms: Sequence[Term], weights: Sequence[Array], orders: Array
) -> tuple[Array, Array]:
    """Return ``<H*, S>`` and its covariance for each term's weighted sum, under each of `orders`.

    They have shape (n_regions, n_orders, n_terms), and that with the last axis twice.
    """
    structures = [
        term.structure(np.nan_to_num(own)) for term, own in zip(terms, weights, strict=True)
    ]
    information = products.information
    n_exact = _affordable(products.information, terms)
    copies = len(terms) * (1 + len(information.values))
    blocks = []
    for span in column_blocks(copies * information.size**2, len(orders[:n_exact]), least=1):
        rows = orders[span, :, None]
        columns = orders[span, None, :]
        pairs = zip(terms, structures, strict=True)
        residuals = np.stack([term.residuals(one[rows, columns]) for term, one in pairs], axis=1)
        regions = column_blocks(copies * residuals[:, 0].size, len(products.within), least=1)
        covariance = [_covariance(information, products.within[x], residuals) for x in regions]
        raw = np.tensordot(products.between, residuals, ((1, 2), (2, 3)))
        blocks.append((raw, np.concatenate(covariance)))
    raw, exact = (np.concatenate(part, axis=1) for part in zip(*blocks, strict=True))
    if not len(later := orders[n_exact:]):
        return raw, exact
    pairs = zip(terms, structures, strict=True)
    rest = [
        relabelled_products(one, term.unexplained(products.between), later) for term, one in pairs
    ]
    typical = np.repeat(exact[:, 1:].mean(axis=1, keepdims=True), len(later), axis=1)
    return np.hstack([raw, np.stack(rest, axis=-1)]), np.hstack([exact, typical])


def studentised(raw_scores: Array, covariance: Array, contrasts: Array) -> Array:
    """Return the statistic of each row of `contrasts`, which are weights on the structures."""
    variances = np.sum(contrasts @ covariance * contrasts, axis=-1)
    # Two structures that are the same leave only rounding error in their difference.
    least = 1e-10 * np.diagonal(covariance, 0, -2, -1) @ contrasts.T**2 + 1e-300
    return raw_scores @ contrasts.T / np.sqrt(np.maximum(variances, least))


def item_scores(products: Products, term: Term, weights: Array) -> Array:
    """Return the first region's ``<H*, S>`` row by row, each over its standard deviation."""
    residual = term.residual(np.nan_to_num(weights))
    within = products.within[0]
    scores = np.sum(residual * term.unexplained(products.between[:1])[0], axis=1)
    # For each run and condition i: C[i, i], (H* C)[i, i] and (H* C H*)[i, i].
    own, once, twice = np.zeros((3, len(within), len(residual)))
    for run, (present, block) in enumerate(zip(products.information.present, within, strict=True)):
        half = block @ residual[present]
        own[run, present] = np.diag(block)
        once[run, present] = np.diag(half[:, present])
        twice[run] = np.sum(half * residual[present], axis=0)
    variances = np.sum(own * (twice.sum(axis=0) - twice) + once * (once.sum(axis=0) - once), axis=0)
    is_seen = variances > 1e-12 * variances.max()
    return scores / np.sqrt(np.where(is_seen, variances, np.nan) / products.n_effective[0])


def relabelled_products(structure: Array, matrices: Array, orders: Array) -> Array:
    """Return each matrix's product with each relabelling of `structure`, by the cheapest route.

    The matrices must have a sum of zero, so that the structure's constant does not count.
    """
    size = len(structure)
    tolerance = 1e-9 * np.abs(structure).max()
    rest = structure - np.median(structure[0])
    if np.count_nonzero(is_set := np.abs(rest) > tolerance) < size**2 / 20:
        (rows, columns) = np.nonzero(is_set)
        values = rest[is_set]
        return _for_each(lambda x: matrices[:, x[rows], x[columns]] @ values, orders.argsort())
    factor = gram_root(structure, tolerance)
    if factor.shape[1] < 30 and np.allclose(factor @ factor.T, structure, atol=10 * tolerance):
        stacked = factor.astype("f4")[orders.T]
        single = matrices.astype("f4")
        sums = [
            np.einsum("nkom,kom->no", np.tensordot(single, stacked[:, span], 1), stacked[:, span])
            for span in column_blocks(len(matrices) * factor.size, len(orders), least=128)
        ]
        return np.hstack(sums)
    return _for_each(_by_triangle(rest.astype("f4"), matrices), orders)


def _for_each(function: Callable[[Array], Array], orders: Array) -> Array:
    return np.column_stack(list(map(function, orders)))


def _by_triangle(structure: Array, matrices: Array) -> Callable[[Array], Array]:
    """Gather a few rows of the upper triangle at a time, which stay in the processor's cache."""
    starts = range(0, len(structure), step := 64)
    doubled = (2 * np.triu(matrices, 1) + matrices * np.eye(len(structure))).astype("f4")
    parts = [doubled[:, i : i + step, i:].reshape(len(matrices), -1) for i in starts]

    def product(order: Array) -> Array:
        rows = (structure[order[i : i + step]].take(order[i:], 1, mode="wrap") for i in starts)
        return np.sum([x @ own.ravel() for x, own in zip(parts, rows, strict=True)], 0, float)

    return product


def _affordable(information: Blocks, terms: Sequence[Term]) -> int:
    size = information.size
    is_masked = any(x.basis.regression.left_out is not None for x in terms)
    operations = (size * information.values.size + 30 * size**2) * (30 if is_masked else 1)
    return 1 + max(int(_MOST_OPERATIONS / operations), _LEAST_EXACT)


def _covariance(information: Blocks, within: Array, residuals: Array) -> Array:
    """Sum over pairs of different runs, as all pairs less those of a run with itself.

    `within` is regions x runs x width x width; `residuals` are orders x structures x K x K.
    """
    if information.is_full:
        stacked = np.concatenate([within.sum(axis=1, keepdims=True), within], axis=1)
        halves = residuals.reshape(-1, information.size) @ stacked
        traces = _traces(halves.reshape(*stacked.shape[:2], *residuals.shape))
        return traces[:, 0] * (1 + 1e-13) - traces[:, 1:].sum(axis=1)
    total = np.zeros((len(within), *residuals.shape))
    own = np.zeros(())
    for present, block in zip(information.present, within.swapaxes(0, 1), strict=True):
        total[..., present, :] += (half := block[:, None, None] @ residuals[..., present, :])
        own = own + _traces(half[..., present])
    return _traces(total) * (1 + 1e-13) - own


def _traces(halves: Array) -> Array:
    """Return the trace of the product of each two matrices along the third axis from the end."""
    left, right = (x.reshape(*x.shape[:-2], -1) for x in (halves, halves.swapaxes(-1, -2)))
    return left @ right.swapaxes(-1, -2)
