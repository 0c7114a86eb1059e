"""Slow, obvious computations that the fast ones are checked against."""

import numpy as np
from scipy.linalg import block_diag, null_space, toeplitz


def ar1_cov(rho, lengths):
    return block_diag(*[toeplitz(rho ** np.arange(n)) / (1 - rho**2) for n in lengths])


def restricted_loglike(y, cov, fixed):
    """The Gaussian log density of the contrasts of the columns of y that ignore `fixed`."""
    contrasts = null_space(fixed.T)
    reduced, y = contrasts.T @ cov @ contrasts, contrasts.T @ y.reshape(len(y), -1)
    logdet = np.linalg.slogdet(2 * np.pi * reduced)[1]
    return -0.5 * (y.shape[1] * logdet + np.sum(y * np.linalg.solve(reduced, y)))


def numeric_gradient(function, x, step=1e-5):
    x = np.asarray(x, dtype=float)
    steps = step * np.eye(x.size).reshape(x.size, *x.shape)
    return np.reshape([(function(x + s) - function(x - s)) / (2 * step) for s in steps], x.shape)


def never_falls(values):
    return bool(np.all(np.diff(values) >= -1e-10 * np.abs(values[1:])))
