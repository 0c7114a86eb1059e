"""Measures of how well a model did, and the baselines to hold it against."""

import numpy as np
from numpy.typing import ArrayLike

from ._checks import check_matrix, check_onsets, check_regressors
from ._linalg import cov_to_corr
from ._typing import Array
from .matnormal._runs import Runs
from .reprsimil._regressors import build_regressors
from .reprsimil._voxels import Voxels

__all__ = ["correlation_rmse", "naive_rsa"]


def correlation_rmse(estimate: ArrayLike, truth: ArrayLike) -> float:
    """Return the root mean squared difference of two correlation matrices.

    The mean is over all entries, the diagonal included, as in BrainIAK's example.

    Parameters
    ----------
    estimate, truth : array-like of shape (n_conditions, n_conditions)
        Correlations, or covariances, which are first turned into correlations.

    Returns
    -------
    float
    """
    first, second = check_matrix(estimate, "estimate"), check_matrix(truth, "truth")
    if first.shape != second.shape or first.shape[0] != first.shape[1]:
        raise ValueError(
            f"estimate and truth must be square and alike, got {first.shape} and {second.shape}."
        )
    if min(np.diag(first).min(), np.diag(second).min()) < 0:
        raise ValueError("estimate and truth cannot have a negative variance on the diagonal.")
    return float(np.sqrt(np.mean((cov_to_corr(first) - cov_to_corr(second)) ** 2)))


def naive_rsa(
    X: ArrayLike,
    design: ArrayLike,
    nuisance: ArrayLike | None = None,
    scan_onsets: ArrayLike | None = None,
) -> Array:
    """Correlate the conditions' least-squares response patterns: the usual, biased, RSA.

    Parameters
    ----------
    X, design, nuisance, scan_onsets
        As in `MNRSA.fit`. Constant voxels are left out.

    Returns
    -------
    ndarray of shape (n_conditions, n_conditions)
    """
    data = check_matrix(X, "X", "time x voxels")
    check_regressors(design, "design", data.shape)
    runs = Runs(check_onsets(scan_onsets, len(data)), len(data))
    regressors = build_regressors(design, nuisance, runs, data.shape)
    voxels = Voxels(data, regressors)
    if len(voxels) < 2:
        raise ValueError("A correlation across voxels needs at least two that vary.")
    basis, triangle = np.linalg.qr(regressors.task)
    beta = np.linalg.solve(triangle, voxels.project(basis)) * voxels.scale
    return cov_to_corr(np.atleast_2d(np.cov(beta)))
