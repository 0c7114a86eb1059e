"""The crossnobis distance of each pair of conditions, with its standard error and its test.

If ``d_r`` is run r's estimate of the difference between two patterns, the distance is the weighted
mean of ``d_r . d_s`` over r != s (Walther et al., 2016). Each run is weighted by the precision with
which its design estimates the difference. A run that has only one of the two conditions contributes
to that condition's pattern.

If the patterns are equal, each product has a mean of zero, and a variance of ``|d_r|^2 |d_s|^2``
divided by the noise's effective number of voxels. This gives the standard score z.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.stats import t as student

from ...._core.linalg import column_blocks, pseudo_inverse
from ...._core.typing import Array
from ..._first_level.blocks import Blocks
from ..._first_level.run_patterns import NoiseShape, RunPatterns

#: The signs of a pair's first and second condition in their difference.
_SIGNS = np.array([1.0, -1.0])


class DistanceTests(NamedTuple):
    """Arrays of shape (n_regions, n_pairs); NaN where the design cannot estimate a distance."""

    distance: Array
    se: Array
    z: Array
    pvalue: Array


def pair_tests(runs: RunPatterns) -> DistanceTests:
    """Test all pairs of conditions, in the order of `numpy.triu_indices`."""
    pairs = np.transpose(np.triu_indices(runs.precision.size, 1))
    along_pattern = runs.noise.along_pattern
    return _tests(runs, pairs, along_pattern[:, pairs].mean(axis=2))


def set_test(runs: RunPatterns, first: Array, second: Array) -> DistanceTests:
    """Test two sets of conditions, each fitted as one regressor along with all other conditions."""
    along_pattern = runs.noise.along_pattern[:, np.r_[first, second]].mean(axis=1, keepdims=True)
    return _tests(_patterns_of_two_sets(runs, first, second), np.array([[0, 1]]), along_pattern)


class _PairDesign(NamedTuple):
    """How the runs' pattern estimates enter the distance, for a batch of pairs of conditions.

    A pair has two estimates, one per condition, in each run where either condition occurs.

    Attributes
    ----------
    columns : ndarray of shape (n_pairs, n_estimates)
        The index of each estimate among the patterns of all runs.
    weights : ndarray of shape (n_pairs, n_estimates)
        The precision of each estimate. It is zero for a condition that the run lacks.
    covariance : ndarray of shape (n_pairs, n_estimates, n_estimates)
        The covariance of the estimates in white noise.
    product_weights : ndarray of shape (n_pairs, n_estimates, n_estimates)
        The weight that the product of two estimates has in the distance.
    """

    columns: Array
    weights: Array
    covariance: Array
    product_weights: Array


def _tests(runs: RunPatterns, pairs: Array, along_pattern: Array) -> DistanceTests:
    """Test `pairs`. `along_pattern` is the fraction of each pair's noise along its patterns."""
    n_regions = len(runs.patterns)
    results = np.full((len(DistanceTests._fields), n_regions, len(pairs)), np.nan)
    if runs.precision.is_disjoint:
        return DistanceTests._make(results)
    patterns = runs.patterns.reshape(*runs.patterns.shape[:2], -1).astype(float, copy=False)
    gram = patterns.swapaxes(1, 2) @ patterns
    moments = _pair_noise_moments(runs.noise, along_pattern)
    for batch, design in _designs(runs, pairs):
        pair_grams = gram[:, design.columns[:, :, None], design.columns[:, None, :]]
        results[:, :, batch] = _test_batch(
            pair_grams, design, moments[:, :, batch], runs.noise.n_products
        )
    return DistanceTests._make(results)


def _pair_noise_moments(noise: NoiseShape, along_pattern: Array) -> Array:
    """Return the spectral moments of each pair's noise, of shape (3, n_regions, n_pairs).

    The response's amplitude varies from trial to trial, which adds noise along a pair's patterns.
    `noise.moments` mixes all conditions and so dilutes that direction, which is added back here.
    The estimate for one pair is imprecise, so the mean over all conditions is its lower bound.
    """
    fraction = np.maximum(along_pattern, noise.along_pattern.mean(axis=1, keepdims=True))
    powers = np.array([2, 3, 4])[:, None, None]
    return np.maximum(noise.moments.T[..., None], 0) + fraction**powers


def _designs(runs: RunPatterns, pairs: Array) -> Iterator[tuple[Array, _PairDesign]]:
    """Yield the estimable pairs in batches, as their indices in `pairs` and their design.

    All pairs of a batch occur in the same number of runs, so that their arrays can be stacked.
    """
    precision = runs.precision
    projectors = runs.covariances @ precision.values
    # Each condition's index within each run, or -1 if the run lacks it.
    slots = np.full((precision.size, len(precision.values)), -1)
    for run, (present, run_precision) in enumerate(precision):
        is_estimated = np.diag(run_precision) > 0
        slots[present[is_estimated], run] = np.flatnonzero(is_estimated)
    occurs = (slots >= 0).astype(float)
    n_runs_with_both = (occurs @ occurs.T)[pairs[:, 0], pairs[:, 1]]
    n_runs_with_either = (occurs.sum(axis=1)[pairs].sum(axis=1) - n_runs_with_both).astype(int)

    for n_runs in np.unique(n_runs_with_either[n_runs_with_either > 1]):
        pair_indices = np.flatnonzero(n_runs_with_either == n_runs)
        values_per_pair = len(runs.patterns) * (2 * n_runs) ** 2
        for block in column_blocks(values_per_pair, len(pair_indices), least=1):
            batch = pair_indices[block]
            pair_slots = slots[pairs[batch]].swapaxes(1, 2)
            design, is_estimable = _design(pair_slots, runs.covariances, projectors)
            yield batch[is_estimable], _PairDesign._make(field[is_estimable] for field in design)


def _design(slots: Array, covariances: Array, projectors: Array) -> tuple[_PairDesign, Array]:
    """Return the design of a batch of pairs, and whether each pair's distance can be estimated.

    `slots` is pairs x runs x 2: each condition's index within each run, or -1 if it is absent.
    """
    n_pairs = len(slots)
    is_run_used = (slots >= 0).any(axis=2)
    run_indices = np.nonzero(is_run_used)[1].reshape(n_pairs, -1)
    slots = slots[is_run_used].reshape(n_pairs, -1, 2)
    is_present = slots >= 0
    n_runs = run_indices.shape[1]
    entries = (run_indices[..., None, None], slots[..., :, None], slots[..., None, :])
    are_both_present = is_present[..., :, None] & is_present[..., None, :]
    covariance = covariances[entries] * are_both_present
    projector = projectors[entries] * are_both_present

    # A contrast is estimable in a run if the projector of that run's design leaves it unchanged.
    is_difference_estimable = np.abs(projector @ _SIGNS @ _SIGNS - 2) < 1e-6
    is_pattern_estimable = np.abs(np.diagonal(projector, axis1=2, axis2=3) - 1) < 1e-6
    pattern_variances = np.diagonal(covariance, axis1=2, axis2=3)
    fallback_variances = np.where(is_pattern_estimable, 2 * pattern_variances, np.inf)
    difference_variance = (covariance @ _SIGNS @ _SIGNS)[..., None]
    variances = np.where(
        is_difference_estimable[..., None], difference_variance, fallback_variances
    )
    weights = 1 / variances

    # The axes are p: pair; r, s: runs; i, j: the pair's two conditions.
    product_weights = np.einsum("pri,rs,psj->prisj", weights, 1 - np.eye(n_runs), weights)
    totals = product_weights.sum(axis=(1, 3), keepdims=True)
    product_weights *= np.outer(_SIGNS, _SIGNS)[:, None] / np.where(totals > 0, totals, np.inf)
    block_covariance = np.einsum("prij,rs->prisj", covariance, np.eye(n_runs))
    columns = run_indices[..., None] * covariances.shape[1] + np.maximum(slots, 0)
    matrix_shape = (n_pairs, 2 * n_runs, 2 * n_runs)
    design = _PairDesign(
        columns=columns.reshape(n_pairs, -1),
        weights=weights.reshape(n_pairs, -1),
        covariance=block_covariance.reshape(matrix_shape),
        product_weights=product_weights.reshape(matrix_shape),
    )
    is_estimable = (totals > 0).all(axis=(1, 2, 3, 4))
    return design, is_estimable


def _test_batch(gram: Array, design: _PairDesign, moments: Array, n_products: int) -> DistanceTests:
    """Test a batch of pairs. `gram` is regions x pairs x estimates x estimates."""
    distance = np.sum(design.product_weights * gram, axis=(2, 3))
    variance, skewness, kurtosis = _null_cumulants(gram, design, moments)
    z = distance / np.sqrt(np.where(variance > 0, variance, np.nan))
    return DistanceTests(
        distance=distance,
        se=_standard_error(gram, design, distance, moments[0]),
        z=z,
        pvalue=_upper_tail(z, skewness, kurtosis, n_products),
    )


def _null_cumulants(gram: Array, design: _PairDesign, moments: Array) -> tuple[Array, Array, Array]:
    """Return the distance's variance, skewness and excess kurtosis if the patterns are equal.

    The noise covariance is estimated from the within-run products, after removing the mean pattern
    of the two conditions.
    """
    n_estimates = gram.shape[-1]
    same_run = _same_run_mask(n_estimates)
    mean_weights = design.weights / design.weights.sum(axis=1, keepdims=True)
    centring = np.eye(n_estimates) - mean_weights[:, None, :]
    noise = same_run * _sandwich(centring, gram)
    # Centring also removes some of the noise, unless the two conditions occur in the same runs.
    centred_covariance = same_run * _sandwich(centring, design.covariance)
    uncentred = design.product_weights @ design.covariance
    centred = design.product_weights @ centred_covariance
    noise *= np.sqrt(_trace(uncentred, uncentred) / _trace(centred, centred))[:, None, None]

    weighted = design.product_weights @ noise
    squared = weighted @ weighted
    # If the two conditions' weights differ, products of their mean pattern with the noise remain.
    imbalance = design.product_weights.sum(axis=2)
    pattern_by_noise = _quadratic(mean_weights, gram) * _quadratic(imbalance, noise)
    variance = moments[0] * (2 * _trace(weighted, weighted) + 4 * pattern_by_noise)
    divisor = np.where(variance > 0, variance, np.inf)
    skewness = 8 * moments[1] * _trace(squared, weighted) / divisor**1.5
    kurtosis = 48 * moments[2] * _trace(squared, squared) / divisor**2
    return variance, skewness, kurtosis


def _standard_error(
    gram: Array, design: _PairDesign, distance: Array, inverse_n_effective: Array
) -> Array:
    """Return the standard error of the distance (Diedrichsen et al., 2016).

    Its variance has two parts: the products of noise with noise, and of the true difference with
    noise. The noise variance is estimated from how the difference varies between runs.
    """
    n_estimates = gram.shape[-1]
    signs = np.tile(_SIGNS, n_estimates // 2)
    same_condition = signs[:, None] == signs
    condition_weights = design.weights[:, None, :] * same_condition
    to_condition_means = condition_weights / condition_weights.sum(axis=2, keepdims=True)
    to_residuals = np.eye(n_estimates) - to_condition_means
    signed_roots = signs * np.sqrt(design.weights)
    difference_weights = (
        _same_run_mask(n_estimates) * signed_roots[:, :, None] * signed_roots[:, None, :]
    )
    observed = _trace(difference_weights, _sandwich(to_residuals, gram))
    in_white_noise = _trace(difference_weights, _sandwich(to_residuals, design.covariance))
    noise_variance = np.maximum(observed, 0) / in_white_noise

    weighted = design.product_weights @ design.covariance
    noise_by_noise = 2 * noise_variance**2 * _trace(weighted, weighted)
    signal_gain = _quadratic(design.product_weights @ signs / 2, design.covariance)
    signal_by_noise = 4 * noise_variance * np.maximum(distance, 0) * signal_gain
    return np.sqrt(inverse_n_effective * (noise_by_noise + signal_by_noise))


def _upper_tail(z: Array, skewness: Array, kurtosis: Array, n_products: int) -> Array:
    """Return the one-sided p-value of z, allowing for the skewness and kurtosis of its null.

    Wilson and Hilferty's cube root removes the skewness, and the result is referred to Student's t.
    The degrees of freedom cover the error in the effective number of voxels, and any kurtosis
    beyond that of a chi-squared distribution with this skewness.
    """
    skewness = np.maximum(skewness, 1e-6)
    symmetric_z = 6 / skewness * (np.cbrt(1 + skewness * z / 2) - 1) + skewness / 6
    remaining_kurtosis = np.maximum(kurtosis - 1.5 * skewness**2, 0)
    dof = 1 / (1 / max(n_products, 1) + remaining_kurtosis / 6)
    return student.sf(symmetric_z, dof)


def _patterns_of_two_sets(runs: RunPatterns, first: Array, second: Array) -> RunPatterns:
    """Return each run's patterns of two sets of conditions, with the others partialled out."""
    estimators = []
    precisions = []
    for present, run_precision in runs.precision:
        indicators = np.column_stack([np.isin(present, first), np.isin(present, second)])
        others = np.flatnonzero(~indicators.any(axis=1))
        indicators = indicators.astype(float)
        if others.size:
            others_covariance = pseudo_inverse(run_precision[np.ix_(others, others)])
        else:
            others_covariance = run_precision[:0, :0]
        explained = run_precision[:, others] @ others_covariance @ run_precision[others]
        partial_precision = run_precision - explained
        precision = indicators.T @ partial_precision @ indicators
        # A set that is collinear with the other conditions leaves only rounding error.
        is_estimable = np.diag(precision) > 1e-9 * np.diag(run_precision) @ indicators
        precision = precision * np.outer(is_estimable, is_estimable)
        precisions.append(precision)
        estimators.append(partial_precision @ indicators @ pseudo_inverse(precision))
    # The axes are n: region; v: voxel; r: run; k: condition; s: set.
    patterns = np.einsum("nvrk,rks->nvrs", runs.patterns, np.array(estimators), optimize=True)
    both_present = np.tile([0, 1], (len(precisions), 1))
    set_precision = Blocks(np.array(precisions), both_present, 2)
    return RunPatterns(patterns=patterns, precision=set_precision, noise=runs.noise)


def _same_run_mask(n_estimates: int) -> Array:
    """Return a matrix with ones where two estimates of a pair come from the same run."""
    return np.kron(np.eye(n_estimates // 2), np.ones((2, 2)))


def _sandwich(transform: Array, matrices: Array) -> Array:
    """Return ``T M T'`` for stacks of matrices."""
    return transform @ matrices @ transform.swapaxes(-1, -2)


def _trace(first: Array, second: Array) -> Array:
    """Return ``tr(A B)`` for stacks of matrices."""
    return np.einsum("...ij,...ji->...", first, second)


def _quadratic(vectors: Array, matrices: Array) -> Array:
    """Return ``v' M v`` for stacks of vectors and matrices."""
    return np.einsum("...i,...ij,...j->...", vectors, matrices, vectors)
