"""The default fit as "The model" in docs/rsa.rst describes it, slowly and with dense algebra."""

import numpy as np
from scipy.fft import dct
from scipy.linalg import block_diag, orth
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_t

GAINS, RATIOS = 4.0 ** np.arange(-5, 5), np.append(0, 4.0 ** np.arange(10))
GAIN_PRIORS = [np.where(GAINS == 1, 1, 1e-300), softmax(-((np.log(GAINS) + 2) ** 2) / 8)]


def without(columns):
    return np.eye(len(columns)) - orth(columns) @ orth(columns).T


def dense_fit(data, design, lengths, n_components):
    """Return a multiple of U_, and beta_."""
    cosines = block_diag(*(dct(np.eye(n), axis=0, norm="ortho") for n in lengths))
    place = 15 * np.sqrt(np.concatenate([np.arange(n) / n for n in lengths]))
    hats, size = np.maximum(1 - np.abs(place - np.arange(16)[:, None]), 0), design.shape[1]

    def smoother(projection):
        return hats.T / np.maximum(hats @ np.diag(projection), 1e-3) @ hats

    # Step 1: whiten in time.
    fixed = cosines @ np.repeat(np.eye(len(lengths)), lengths, axis=0)
    Y, X = (without(fixed) @ cosines @ one for one in (data, design))
    pooled = smoother(without(fixed)) @ np.sum(Y**2 / np.sum(Y**2, axis=0), axis=1)
    power = X**2 @ (1 / np.sum(design**2, axis=0))
    floor = 0.05 * np.quantile(pooled, 0.5, weights=power, method="inverted_cdf")
    weights = (np.sqrt(pooled + 1e-9) / (pooled + floor))[:, None]
    Y, X = (without(weights * fixed) @ (weights * one) for one in (Y, X))

    # Steps 2 and 3: regress, and split by the residuals' components.
    known = np.hstack([weights * fixed, X])
    unit = np.linalg.norm(without(known) @ Y, axis=0)
    effects, residuals = np.linalg.pinv(X) @ Y / unit, without(known) @ Y / unit
    maps = np.linalg.svd(residuals)[2][:n_components].T
    courses, shared = residuals @ maps, effects @ maps
    own, rest = effects - shared @ maps.T, residuals - courses @ maps.T

    # Step 4: each series's noise variance, and each kind's degrees of freedom and N.
    def noise(residuals, projection):
        weights, left = smoother(projection) @ (1 - np.diag(without(X))) / size, np.diag(projection)
        return weights @ residuals**2, (weights @ left) ** 2 / (weights**2 @ left)

    own_var, own_dof = noise(rest, projection := without(np.hstack([known, courses])))
    shared_var, shared_dof = noise(courses, without(known))
    excess = np.maximum(np.sum((X @ shared) ** 2, axis=0) / (2 * size * shared_var), 1)
    estimator = np.linalg.pinv(X) - shared / np.sqrt(excess) @ np.linalg.pinv(courses)
    own_cov = estimator * (smoother(projection) @ np.mean(rest**2 / own_var, axis=1)) @ estimator.T

    # Step 5: maximise the posterior.
    def posterior(U, b, variances, dof, N, gains, priors, weight):
        """Return the log-likelihood, the responses' means, and their summed second moment."""
        densities = [
            multivariate_t(None, N + s * U, dof).logpdf((b / variances**0.5).T) for s in gains
        ]
        joint = np.log(priors)[..., None] + densities
        loglikes = weight * logsumexp(joint, axis=1).sum(axis=1)
        mean, moment = 0, 0
        for s, p in zip(gains, np.tensordot(softmax(loglikes), softmax(joint, 1), 1), strict=True):
            solved = np.linalg.solve(N + s * U, b)
            spread = (dof * variances + np.sum(b * solved, axis=0)) / (dof + size)
            mean += p * (m := s * U @ solved)
            moment += p * m @ m.T + p @ spread * s * U @ np.linalg.solve(N + s * U, N)
        return logsumexp(loglikes), mean, moment

    def fitted(x):
        U, N = (
            (root := np.linalg.pinv(X) @ orth(X) @ x.reshape(size, size)) @ root.T,
            np.linalg.inv(X.T @ X),
        )
        voxels = own, own_var, own_dof, own_cov, GAINS, GAIN_PRIORS, 1 - n_components / len(unit)
        ratios, prior = RATIOS * size / np.trace(X.T @ X @ U), [[0.9] + [0.01] * 10]
        return (
            U,
            posterior(U, *voxels),
            posterior(U, shared, shared_var, shared_dof, N, ratios, prior, 1),
        )

    def loss(x):
        U, voxels, components = fitted(x)
        scaled = U * np.outer(*[np.linalg.norm(X, axis=0)] * 2)
        return -voxels[0] - components[0] - np.linalg.slogdet(scaled * size / np.trace(scaled))[1]

    # The gains give a mode at each multiple of U by about four, and rounding decides the first.
    first = minimize(loss, np.eye(size).ravel())
    modes = [first, *(minimize(loss, scale * first.x) for scale in (0.25, 0.5, 2, 4))]

    # Step 6: report.
    U, voxels, components = fitted(min(modes, key=lambda mode: mode.fun).x)
    scale = np.divide(*(np.trace(np.linalg.solve(own_cov, one)) for one in (voxels[2], U)))
    return scale * U + components[2], (voxels[1] + components[1] @ maps.T) * unit
