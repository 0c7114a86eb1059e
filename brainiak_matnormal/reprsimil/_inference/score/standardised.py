"""Each pair's product between runs over its standard error, as a picture of the geometry."""

import numpy as np

from ...._core.typing import Array
from ..._first_level.products import Products
from .regression import MomentRegression


def standardised_products(products: Products) -> Array:
    """Return the first region's, for least-squares patterns from which their mean is removed."""
    information = products.information
    to_patterns = information.inverse.total()
    to_patterns -= _mean_weights(information.total(), to_patterns) @ to_patterns
    total, own = np.zeros((2, information.size, information.size))
    variances, is_in = np.zeros((2, len(information.values), information.size))
    for run, ((present, block), within) in enumerate(
        zip(information, products.within[0], strict=True)
    ):
        covariance = to_patterns[:, present] @ within @ to_patterns[:, present].T
        total += covariance
        own += covariance**2
        variances[run] = np.diag(covariance)
        is_in[run, present] = np.diag(block) > 0
    variance = variances.T @ (variances.sum(axis=0) - variances) + total**2 - own
    is_seen = (is_in.T @ (is_in.sum(axis=0) - is_in) > 0) & (variance > 0)
    error = np.sqrt(np.where(is_seen, variance, np.nan) / products.n_effective[0])

    def standardised(matrix: Array) -> Array:
        return to_patterns @ matrix @ to_patterns.T / error

    # A true moment is symmetric, so the antisymmetric part shows if the errors are too small.
    noise = standardised(products.ordered[0] - products.ordered[0].T)[np.triu(is_seen, 1)]
    excess = np.sqrt(max(np.sum(noise**2) / max(noise.size, 1), 1))
    return standardised(MomentRegression(information).unexplained(products.between[0])) / excess


def _mean_weights(information: Array, inverse: Array) -> Array:
    """Weight by precision, or a trial that the end of a run cuts short would swamp all others."""
    own = np.diag(information)
    # A pseudo-inverse understates the variance of a pattern that is not identified.
    precisions = own / np.maximum(own * np.diag(inverse), 1)
    return precisions / max(precisions.sum(), 1e-300)
