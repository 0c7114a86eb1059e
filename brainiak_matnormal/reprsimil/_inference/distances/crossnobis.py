"""The crossnobis distance of each pair of conditions, with its standard error and its test.

If ``d_r`` is run r's estimate of the difference between two patterns, the distance is the weighted
mean of ``d_r . d_s`` over r != s (Walther et al., 2016). A run's weight is the precision that its
design gives the difference. A run that has only one of the two conditions counts for that one.

If the patterns are equal, each product has a mean of zero, and a variance of ``|d_r|^2 |d_s|^2``
over the noise's effective number of voxels. The standard score follows from that.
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
    """Test two sets of conditions, each fitted as one regressor beside all other conditions."""
    along_pattern = runs.noise.along_pattern[:, np.r_[first, second]].mean(axis=1, keepdims=True)
    return _tests(_of_two_sets(runs, first, second), np.array([[0, 1]]), along_pattern)


class _PairDesign(NamedTuple):
    """Some pairs' designs. An estimate is one of a pair's two conditions, in one of its runs.

    Attributes
    ----------
    columns : ndarray of shape (n_pairs, n_estimates)
        Each estimate's place among all runs' patterns.
    weights : ndarray of shape (n_pairs, n_estimates)
        Zero for a condition that the run lacks.
    covariance, products : ndarray of shape (n_pairs, n_estimates, n_estimates)
        That of the estimates in white noise, and the weight of each product in the distance.
    """

    columns: Array
    weights: Array
    covariance: Array
    products: Array


def _tests(runs: RunPatterns, pairs: Array, along_pattern: Array) -> DistanceTests:
    n_regions = len(runs.patterns)
    results = np.full((4, n_regions, len(pairs)), np.nan)
    if runs.precision.is_disjoint:
        return DistanceTests(*results)
    patterns = runs.patterns.reshape(*runs.patterns.shape[:2], -1).astype(float, copy=False)
    gram = patterns.swapaxes(1, 2) @ patterns
    moments = _with_trial_heights(runs.noise, along_pattern)
    for places, design in _designs(runs, pairs):
        own = gram[:, design.columns[:, :, None], design.columns[:, None, :]]
        results[:, :, places] = _test(own, design, moments[:, :, places], runs.noise.n_products)
    return DistanceTests(*results)


def _with_trial_heights(noise: NoiseShape, along_pattern: Array) -> Array:
    """Return the moments of each pair's noise, of shape (3, n_regions, n_pairs).

    The null effects mix all conditions, and so dilute the direction of a pair's own pattern. It is
    added, with the mean over all conditions as its least, as one pair's estimate is rough.
    """
    fraction = np.maximum(along_pattern, noise.along_pattern.mean(axis=1, keepdims=True))
    powers = np.array([2, 3, 4])[:, None, None]
    return np.maximum(noise.moments.T[..., None], 0) + fraction**powers


def _designs(runs: RunPatterns, pairs: Array) -> Iterator[tuple[Array, _PairDesign]]:
    """Yield the places and the designs of pairs that occur in equally many runs."""
    precision = runs.precision
    projectors = runs.covariances @ precision.values
    slots = np.full((precision.size, len(precision.values)), -1)
    for run, (present, gram) in enumerate(precision):
        is_seen = np.diag(gram) > 0
        slots[present[is_seen], run] = np.flatnonzero(is_seen)
    occurs = 1.0 * (slots >= 0)
    n_runs = (occurs.sum(axis=1)[pairs].sum(axis=1) - (occurs @ occurs.T)[*pairs.T]).astype(int)
    for count in np.unique(n_runs[n_runs > 1]):
        alike = np.flatnonzero(n_runs == count)
        for block in column_blocks(len(runs.patterns) * 4 * count**2, len(alike), least=1):
            own_slots = slots[pairs[alike[block]]].swapaxes(1, 2)
            design, is_estimable = _design(own_slots, runs.covariances, projectors)
            yield alike[block][is_estimable], _PairDesign(*(x[is_estimable] for x in design))


def _design(slots: Array, covariances: Array, projectors: Array) -> tuple[_PairDesign, Array]:
    """`slots` are pairs x runs x 2: each condition's place in each run, or -1."""
    n_pairs = len(slots)
    is_used = (slots >= 0).any(axis=2)
    run = np.nonzero(is_used)[1].reshape(n_pairs, -1)
    slots = slots[is_used].reshape(n_pairs, -1, 2)
    is_present = slots >= 0
    n_runs = run.shape[1]
    entries = run[..., None, None], slots[..., :, None], slots[..., None, :]
    are_present = is_present[..., :, None] & is_present[..., None, :]
    covariance = covariances[entries] * are_present
    projector = projectors[entries] * are_present

    # A combination of patterns can be estimated if the design's projector leaves it as it is.
    has_difference = np.abs(projector @ _SIGNS @ _SIGNS - 2) < 1e-6
    has_own = np.abs(np.diagonal(projector, 0, 2, 3) - 1) < 1e-6
    own_variances = np.where(has_own, 2 * np.diagonal(covariance, 0, 2, 3), np.inf)
    of_difference = (covariance @ _SIGNS @ _SIGNS)[..., None]
    weights = 1 / np.where(has_difference[..., None], of_difference, own_variances)

    products = np.einsum("pri,rs,psj->prisj", weights, 1 - np.eye(n_runs), weights)
    totals = products.sum(axis=(1, 3), keepdims=True)
    products *= np.outer(_SIGNS, _SIGNS)[:, None] / np.where(totals > 0, totals, np.inf)
    by_run = np.einsum("prij,rs->prisj", covariance, np.eye(n_runs))
    columns = run[..., None] * covariances.shape[1] + np.maximum(slots, 0)
    square = n_pairs, 2 * n_runs, 2 * n_runs
    design = _PairDesign(
        columns.reshape(n_pairs, -1),
        weights.reshape(n_pairs, -1),
        by_run.reshape(square),
        products.reshape(square),
    )
    return design, (totals > 0).all(axis=(1, 2, 3, 4))


def _test(gram: Array, design: _PairDesign, moments: Array, n_products: int) -> list[Array]:
    """`gram` holds the products of each region's and pair's estimates."""
    distance = np.sum(design.products * gram, axis=(2, 3))
    variance, skewness, kurtosis = _null_cumulants(gram, design, moments)
    z = distance / np.sqrt(np.where(variance > 0, variance, np.nan))
    se = _standard_error(gram, design, distance, moments[0])
    return [distance, se, z, _upper_tail(z, skewness, kurtosis, n_products)]


def _null_cumulants(gram: Array, design: _PairDesign, moments: Array) -> tuple[Array, Array, Array]:
    """Return the distance's variance, skewness and excess kurtosis if the patterns are equal.

    The runs' own products stand for their noise, once the pattern that both share is removed.
    """
    size = gram.shape[-1]
    same_run = np.kron(np.eye(size // 2), np.ones((2, 2)))
    mean = design.weights / design.weights.sum(axis=1, keepdims=True)
    centring = np.eye(size) - mean[:, None, :]
    noise = same_run * _sandwich(centring, gram)
    # Centring also removes some of the noise, unless the two conditions share all their runs.
    centred_covariance = same_run * _sandwich(centring, design.covariance)
    full = design.products @ design.covariance
    reduced = design.products @ centred_covariance
    noise *= np.sqrt(_trace(full, full) / _trace(reduced, reduced))[:, None, None]

    once = design.products @ noise
    twice = once @ once
    # Where the weights of the two conditions differ, their shared pattern meets the noise too.
    imbalance = design.products.sum(axis=2)
    shared = _quadratic(mean, gram) * _quadratic(imbalance, noise)
    variance = moments[0] * (2 * _trace(once, once) + 4 * shared)
    scale = np.where(variance > 0, variance, np.inf)
    skewness = 8 * moments[1] * _trace(twice, once) / scale**1.5
    return variance, skewness, 48 * moments[2] * _trace(twice, twice) / scale**2


def _standard_error(gram: Array, design: _PairDesign, distance: Array, spread: Array) -> Array:
    """A true difference adds its products with the noise (Diedrichsen et al., 2016)."""
    size = gram.shape[-1]
    signs = np.tile(_SIGNS, size // 2)
    same_condition = signs[:, None] == signs
    means = design.weights[:, None, :] * same_condition
    deviation = np.eye(size) - means / means.sum(axis=2, keepdims=True)
    roots = signs * np.sqrt(design.weights)
    metric = np.kron(np.eye(size // 2), np.ones((2, 2))) * roots[:, :, None] * roots[:, None, :]
    observed = _trace(metric, _sandwich(deviation, gram))
    level = np.maximum(observed, 0) / _trace(metric, _sandwich(deviation, design.covariance))
    weighted = design.products @ design.covariance
    of_noise = 2 * level**2 * _trace(weighted, weighted)
    with_signal = _quadratic(design.products @ signs / 2, design.covariance)
    return np.sqrt(spread * (of_noise + 4 * level * np.maximum(distance, 0) * with_signal))


def _upper_tail(z: Array, skewness: Array, kurtosis: Array, n_products: int) -> Array:
    """Remove the skew by Wilson and Hilferty's cube root, and allow for the rest by Student's t.

    Its degrees of freedom cover the error in the effective number of voxels, and any kurtosis
    beyond that of a chi-squared distribution with this skew.
    """
    skewness = np.maximum(skewness, 1e-6)
    symmetric = 6 / skewness * (np.cbrt(1 + skewness * z / 2) - 1) + skewness / 6
    further_kurtosis = np.maximum(kurtosis - 1.5 * skewness**2, 0)
    return student.sf(symmetric, 1 / (1 / max(n_products, 1) + further_kurtosis / 6))


def _of_two_sets(runs: RunPatterns, first: Array, second: Array) -> RunPatterns:
    """Return the runs' patterns of the two sets, with the other conditions' integrated out."""
    estimators = []
    precisions = []
    for present, block in runs.precision:
        members = 1.0 * np.column_stack([np.isin(present, first), np.isin(present, second)])
        others = np.flatnonzero(~members.any(axis=1))
        to_others = pseudo_inverse(block[np.ix_(others, others)]) if others.size else block[:0, :0]
        partial = block - block[:, others] @ to_others @ block[others]
        precision = members.T @ partial @ members
        # What the other conditions explain wholly leaves only rounding error.
        is_seen = np.diag(precision) > 1e-9 * np.diag(block) @ members
        precisions.append(precision * np.outer(is_seen, is_seen))
        estimators.append(partial @ members @ pseudo_inverse(precisions[-1]))
    patterns = np.einsum("nvrk,rks->nvrs", runs.patterns, np.array(estimators), optimize=True)
    both = np.tile([0, 1], (len(precisions), 1))
    return RunPatterns(patterns, Blocks(np.array(precisions), both, 2), runs.noise)


def _sandwich(transform: Array, matrices: Array) -> Array:
    return transform @ matrices @ transform.swapaxes(-1, -2)


def _trace(first: Array, second: Array) -> Array:
    return np.einsum("...ij,...ji->...", first, second)


def _quadratic(vectors: Array, matrices: Array) -> Array:
    return np.einsum("...i,...ij,...j->...", vectors, matrices, vectors)
