"""The studentised test statistic under permutations of the condition labels.

Conditions differ in how precisely they are measured, so their labels are not exchangeable. A
studentised statistic allows for that. It is ``<H*, S>`` divided by the square root of the sum of
``tr(H* C_r H* C_s)`` over r != s, where ``C_r`` holds the products within run r.
"""

from collections.abc import Sequence

import numpy as np

from ...._core.linalg import column_blocks, gram_root
from ...._core.typing import Array
from ..._first_level.blocks import Blocks
from ..._first_level.products import Products
from .terms import Term

#: Each permutation's variance is computed exactly until these computations have cost this many
#: multiplications, and the later permutations get the mean of the earlier ones. This happens with
#: hundreds of conditions, where a variance has so many terms that permuting hardly changes it.
_MOST_OPERATIONS = 4e9

#: At least this many permutations, besides the identity, get an exact variance.
_LEAST_EXACT = 4

#: `_by_upper_triangle` gathers this many rows at a time, which fit in the processor's cache.
_ROWS_AT_ONCE = 64


def permuted_scores(
    products: Products, terms: Sequence[Term], weights: Sequence[Array], permutations: Array
) -> tuple[Array, Array]:
    """Return ``<H*, S>`` and its covariance, for each term's weighted sum and each permutation.

    The scores have shape (n_regions, n_permutations, n_terms), and the covariances have shape
    (n_regions, n_permutations, n_terms, n_terms).
    """
    structures = [
        term.structure(np.nan_to_num(term_weights))
        for term, term_weights in zip(terms, weights, strict=True)
    ]
    n_exact = _n_exact_variances(products.information, terms)
    scores, covariances = _with_exact_covariances(
        products, terms, structures, permutations[:n_exact]
    )
    remaining = permutations[n_exact:]
    if not len(remaining):
        return scores, covariances

    by_term = [
        relabelled_products(structure, term.unexplained(products.between), remaining)
        for term, structure in zip(terms, structures, strict=True)
    ]
    remaining_scores = np.stack(by_term, axis=-1)
    mean_covariance = covariances[:, 1:].mean(axis=1, keepdims=True)
    remaining_covariances = np.repeat(mean_covariance, len(remaining), axis=1)
    return np.hstack([scores, remaining_scores]), np.hstack([covariances, remaining_covariances])


def studentised(raw_scores: Array, covariance: Array, contrasts: Array) -> Array:
    """Return the studentised statistic for each row of `contrasts`, which weights the terms."""
    variances = np.sum(contrasts @ covariance * contrasts, axis=-1)
    # If two structures are the same, the variance of their difference is only rounding error.
    floor = 1e-10 * np.diagonal(covariance, axis1=-2, axis2=-1) @ contrasts.T**2 + 1e-300
    return raw_scores @ contrasts.T / np.sqrt(np.maximum(variances, floor))


def item_scores(products: Products, term: Term, weights: Array) -> Array:
    """Return each condition's part of the first region's ``<H*, S>``, as a standard score."""
    residual = term.residual(np.nan_to_num(weights))
    within = products.within[0]
    scores = np.sum(residual * term.unexplained(products.between[:1])[0], axis=1)
    # For each run, the diagonals of C, H* C and H* C H*, where C holds its within-run products.
    shape = (len(within), len(residual))
    diag_c = np.zeros(shape)
    diag_hc = np.zeros(shape)
    diag_hch = np.zeros(shape)
    for run, present in enumerate(products.information.present):
        ch = within[run] @ residual[present]
        diag_c[run, present] = np.diag(within[run])
        diag_hc[run, present] = np.diag(ch[:, present])
        diag_hch[run] = np.sum(ch * residual[present], axis=0)
    hch_of_other_runs = diag_hch.sum(axis=0) - diag_hch
    hc_of_other_runs = diag_hc.sum(axis=0) - diag_hc
    variances = np.sum(diag_c * hch_of_other_runs + diag_hc * hc_of_other_runs, axis=0)
    is_estimable = variances > 1e-12 * variances.max()
    return scores / np.sqrt(np.where(is_estimable, variances, np.nan) / products.n_effective[0])


def relabelled_products(structure: Array, matrices: Array, permutations: Array) -> Array:
    """Return the inner product of each matrix with each permutation of `structure`.

    The result is matrices x permutations. The method is the cheapest that the structure allows.
    Each matrix must sum to zero, so that adding a constant to the structure changes nothing.
    """
    tolerance = 1e-9 * np.abs(structure).max()
    shifted = structure - np.median(structure[0])
    is_nonzero = np.abs(shifted) > tolerance
    if np.count_nonzero(is_nonzero) < len(structure) ** 2 / 20:
        return _by_nonzero_entries(shifted, is_nonzero, matrices, permutations)
    factor = gram_root(structure, tolerance)
    if factor.shape[1] < 30 and np.allclose(factor @ factor.T, structure, atol=10 * tolerance):
        return _by_low_rank_factor(factor, matrices, permutations)
    return _by_upper_triangle(shifted.astype(np.float32), matrices, permutations)


def _by_nonzero_entries(
    structure: Array, is_nonzero: Array, matrices: Array, permutations: Array
) -> Array:
    """Compute `relabelled_products` for a sparse structure."""
    rows, columns = np.nonzero(is_nonzero)
    values = structure[is_nonzero]
    inverses = permutations.argsort()
    return np.column_stack(
        [matrices[:, inverse[rows], inverse[columns]] @ values for inverse in inverses]
    )


def _by_low_rank_factor(factor: Array, matrices: Array, permutations: Array) -> Array:
    """Compute `relabelled_products` for the structure ``factor @ factor.T``."""
    permuted_factors = factor.astype(np.float32)[permutations.T]
    matrices = matrices.astype(np.float32)
    sums = []
    for block in column_blocks(len(matrices) * factor.size, len(permutations), least=128):
        factors = permuted_factors[:, block]
        # The axes are n: matrix; k: condition; p: permutation; m: column of the factor.
        sums.append(np.einsum("nkpm,kpm->np", np.tensordot(matrices, factors, 1), factors))
    return np.hstack(sums)


def _by_upper_triangle(structure: Array, matrices: Array, permutations: Array) -> Array:
    """Compute `relabelled_products` for any symmetric structure, from its upper triangle."""
    starts = range(0, len(structure), _ROWS_AT_ONCE)
    doubled = (2 * np.triu(matrices, 1) + matrices * np.eye(len(structure))).astype(np.float32)
    matrix_strips = [
        doubled[:, start : start + _ROWS_AT_ONCE, start:].reshape(len(matrices), -1)
        for start in starts
    ]
    results = []
    for permutation in permutations:
        partial_sums = []
        for start, matrix_strip in zip(starts, matrix_strips, strict=True):
            rows = structure[permutation[start : start + _ROWS_AT_ONCE]]
            structure_strip = rows.take(permutation[start:], axis=1, mode="wrap")
            partial_sums.append(matrix_strip @ structure_strip.ravel())
        results.append(np.sum(partial_sums, axis=0, dtype=float))
    return np.column_stack(results)


def _n_exact_variances(information: Blocks, terms: Sequence[Term]) -> int:
    """Return how many permutations, the identity included, can be given an exact variance."""
    n_conditions = information.size
    n_operations = n_conditions * information.values.size + 30 * n_conditions**2
    if any(term.basis.regression.left_out is not None for term in terms):
        n_operations *= 30  # Left-out pairs are fitted iteratively.
    return 1 + max(int(_MOST_OPERATIONS / n_operations), _LEAST_EXACT)


def _with_exact_covariances(
    products: Products, terms: Sequence[Term], structures: list[Array], permutations: Array
) -> tuple[Array, Array]:
    """Compute `permuted_scores` exactly, in blocks of permutations and regions to bound memory."""
    information = products.information
    n_regions = len(products.within)
    n_copies = len(terms) * (1 + len(information.values))
    scores = []
    covariances = []
    for block in column_blocks(n_copies * information.size**2, len(permutations), least=1):
        rows = permutations[block, :, None]
        columns = permutations[block, None, :]
        residuals = np.stack(
            [
                term.residuals(structure[rows, columns])
                for term, structure in zip(terms, structures, strict=True)
            ],
            axis=1,
        )
        by_region_block = [
            _covariance(information, products.within[regions], residuals)
            for regions in column_blocks(n_copies * residuals[:, 0].size, n_regions, least=1)
        ]
        scores.append(np.tensordot(products.between, residuals, axes=((1, 2), (2, 3))))
        covariances.append(np.concatenate(by_region_block))
    return np.concatenate(scores, axis=1), np.concatenate(covariances, axis=1)


def _covariance(information: Blocks, within: Array, residuals: Array) -> Array:
    """Return the sum of ``tr(H*_a C_r H*_b C_s)`` over r != s, for each two structures a and b.

    It is computed as the sum over all pairs of runs, minus that of each run with itself. The factor
    ``1 + 1e-13`` keeps rounding from making a variance negative. `within` is regions x runs x width
    x width, and `residuals` is permutations x structures x conditions x conditions.
    """
    if information.is_full:
        total_then_runs = np.concatenate([within.sum(axis=1, keepdims=True), within], axis=1)
        hc = residuals.reshape(-1, information.size) @ total_then_runs
        traces = _pairwise_traces(hc.reshape(*total_then_runs.shape[:2], *residuals.shape))
        return traces[:, 0] * (1 + 1e-13) - traces[:, 1:].sum(axis=1)
    ch_total = np.zeros((len(within), *residuals.shape))
    same_run_traces = np.zeros(())
    for present, run_within in zip(information.present, within.swapaxes(0, 1), strict=True):
        ch = run_within[:, None, None] @ residuals[..., present, :]
        ch_total[..., present, :] += ch
        same_run_traces = same_run_traces + _pairwise_traces(ch[..., present])
    return _pairwise_traces(ch_total) * (1 + 1e-13) - same_run_traces


def _pairwise_traces(matrices: Array) -> Array:
    """Return ``tr(M_a M_b)`` for each two matrices a and b along the third axis from the end."""
    flat_shape = (*matrices.shape[:-2], -1)
    flat = matrices.reshape(flat_shape)
    flat_transposed = matrices.swapaxes(-1, -2).reshape(flat_shape)
    return flat @ flat_transposed.swapaxes(-1, -2)
