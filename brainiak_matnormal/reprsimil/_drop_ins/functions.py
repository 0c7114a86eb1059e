"""The public functions of BrainIAK's BRSA module."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import halfcauchy, invgamma

from ..._core.checks import check_matrix


def prior_GP_var_inv_gamma(y_invK_y: float, n_y: int, tau_range: float) -> tuple[float, float]:
    """Return a Gaussian process's likeliest variance under an inverse-gamma prior of shape 2.

    Parameters
    ----------
    y_invK_y : float
        ``y' inv(K) y``, for values y and the kernel K of unit variance.
    n_y : int
        The number of values.
    tau_range : float
        The standard deviation's plausible size; its square is the prior's scale.

    Returns
    -------
    tau2 : float
    log_ptau : float
        The log prior density of `tau2`.
    """
    shape = 2
    scale = tau_range**2
    variance = (y_invK_y / 2 + scale) / (n_y / 2 + shape + 1)
    return variance, invgamma.logpdf(variance, a=shape, scale=scale)


def prior_GP_var_half_cauchy(y_invK_y: float, n_y: int, tau_range: float) -> tuple[float, float]:
    """Return the likeliest variance under a half-Cauchy prior on the standard deviation.

    Arguments and results are as in `prior_GP_var_inv_gamma`, but the density is that of tau.
    """
    # The positive root t of (n_y + 2) t^2 + (n_y tau_range^2 - y_invK_y) t - y_invK_y tau_range^2.
    half_slope = (n_y * tau_range**2 - y_invK_y) / 2
    discriminant = half_slope**2 + (n_y + 2) * y_invK_y * tau_range**2
    variance = (np.sqrt(discriminant) - half_slope) / (n_y + 2)
    return variance, halfcauchy.logpdf(np.sqrt(variance), scale=tau_range)


def Ncomp_SVHT_MG_DLD_approx(X: ArrayLike, zscore: bool = True) -> int:
    """Count singular values above Gavish and Donoho's (2014) threshold for unknown noise.

    Parameters
    ----------
    X : array-like of shape (n_timepoints, n_voxels)
    zscore : bool, default True
        First standardise each column.

    Returns
    -------
    int
    """
    matrix = check_matrix(X, "X").astype(float)
    if zscore:
        sd = np.where(np.ptp(matrix, axis=0) > 0, matrix.std(axis=0), np.inf)
        matrix = (matrix - matrix.mean(axis=0)) / sd
    values = np.linalg.svd(matrix, compute_uv=False)
    aspect = min(matrix.shape) / max(matrix.shape)
    threshold = np.polyval([0.56, -0.95, 1.82, 1.43], aspect) * np.median(values)
    return int(np.sum((values > threshold) & ~np.isclose(values, threshold)))
