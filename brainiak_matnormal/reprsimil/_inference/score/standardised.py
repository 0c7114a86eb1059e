"""Each pair's between-run product divided by its standard error, for plotting the geometry."""

import numpy as np

from ...._core.typing import Array
from ..._first_level.products import Products
from .regression import MomentRegression


def standardised_products(products: Products) -> Array:
    """Return the first region's standardised products, for centred least-squares patterns."""
    information = products.information
    n_runs = len(information.values)
    n_conditions = information.size
    to_patterns = information.inverse.total()
    to_patterns -= _mean_weights(information.total(), to_patterns) @ to_patterns

    covariance_sum = np.zeros((n_conditions, n_conditions))
    squared_covariance_sum = np.zeros((n_conditions, n_conditions))
    run_variances = np.zeros((n_runs, n_conditions))
    occurs = np.zeros((n_runs, n_conditions))
    for run, (present, run_information) in enumerate(information):
        covariance = to_patterns[:, present] @ products.within[0, run] @ to_patterns[:, present].T
        covariance_sum += covariance
        squared_covariance_sum += covariance**2
        run_variances[run] = np.diag(covariance)
        occurs[run, present] = np.diag(run_information) > 0
    # Each sum over pairs of different runs is that over all pairs, minus each run with itself.
    variance_products = run_variances.T @ (run_variances.sum(axis=0) - run_variances)
    variance = variance_products + covariance_sum**2 - squared_covariance_sum
    in_different_runs = occurs.T @ (occurs.sum(axis=0) - occurs) > 0
    is_estimable = in_different_runs & (variance > 0)
    se = np.sqrt(np.where(is_estimable, variance, np.nan) / products.n_effective[0])

    def standardised(matrix: Array) -> Array:
        return to_patterns @ matrix @ to_patterns.T / se

    # A true second moment is symmetric, so the antisymmetric part is pure noise. If its spread is
    # above one, the standard errors are too small by that factor.
    antisymmetric = standardised(products.ordered[0] - products.ordered[0].T)
    noise = antisymmetric[np.triu(is_estimable, 1)]
    inflation = np.sqrt(max(np.sum(noise**2) / max(noise.size, 1), 1))
    without_nuisance = MomentRegression(information).unexplained(products.between[0])
    return standardised(without_nuisance) / inflation


def _mean_weights(information: Array, inverse: Array) -> Array:
    """Return each condition's weight in the mean pattern, in proportion to its precision.

    With equal weights, the noise of a trial cut short by the end of a run would swamp all others.
    """
    diagonal = np.diag(information)
    # A pseudo-inverse understates the variance of a pattern that is not identified.
    variance_inflation = np.maximum(diagonal * np.diag(inverse), 1)
    precisions = diagonal / variance_inflation
    return precisions / max(precisions.sum(), 1e-300)
