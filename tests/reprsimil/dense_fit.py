"""The default fit as docs/methods/mnrsa.rst describes it, slowly and with dense algebra."""

import numpy as np
from scipy.fft import dct
from scipy.linalg import block_diag, eigh, orth
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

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

    N = np.linalg.inv(X.T @ X)

    # Step 5: the posterior of some effects, whose gains have an `offset` that is no response.
    def posterior(U, b, variances, dof, N, gains, priors, weights, offsets=0):
        """Return the log-likelihood, and each series's mean gain and response's second moment."""
        offsets = np.broadcast_to(offsets, variances.shape)
        covs = N + (gains[:, None] + offsets)[..., None, None] * U
        solved = np.linalg.solve(covs, b.T[..., None])
        distance = dof + np.sum(b.T * solved[..., 0], axis=2) / variances
        densities = -(np.linalg.slogdet(covs)[1] + (dof + size) * np.log(distance)) / 2
        joint = np.log(priors)[..., None] + densities
        loglikes = np.sum(weights * logsumexp(joint, axis=1), axis=1)
        p = np.tensordot(softmax(loglikes), softmax(joint, 1), 1)
        signal = gains[:, None, None, None] * U
        means = signal @ solved
        spread = (variances * distance / (dof + size))[..., None, None]
        moments = means @ means.mT + spread * (signal - signal @ np.linalg.solve(covs, signal))
        return logsumexp(loglikes), gains @ p * variances, np.einsum("gs,gsab->sab", p, moments)

    def of_components(U, weights=1, offsets=0):
        ratios, prior = RATIOS * size / np.trace(X.T @ X @ U), [[0.9] + [0.01] * 10]
        return posterior(U, shared, shared_var, shared_dof, N, ratios, prior, weights, offsets)

    def of_voxels(U, b, variances, weights):
        return posterior(U, b, variances, own_dof, own_cov, GAINS, GAIN_PRIORS, weights)

    # Step 6: regress each direction on the maps.
    def realised_gains(U, *voxels):
        power = np.trace(np.linalg.solve(own_cov, of_voxels(U, *voxels)[2]), 0, 1, 2)
        return power / np.trace(np.linalg.solve(own_cov, U))

    def separate(U, gains, variances):
        _, smooth_gains, smooth_moments = of_components(U, 1, gains @ maps**2 / shared_var)
        signal, basis = eigh(U, own_cov)
        rows = []
        for u, direction in zip(signal, basis.T, strict=True):
            b, weights = direction @ effects, 1 / (variances + u * gains)
            prior = direction @ N @ direction * shared_var + u * smooth_gains
            precision = maps.T * weights @ maps + np.diag(1 / prior)
            coefficients = np.linalg.solve(precision, maps.T @ (weights * b))
            rest = b - maps @ coefficients
            leverage = np.minimum(weights * (maps**2 @ (1 / np.diag(precision))), 0.9)
            mean = u * gains * weights * rest + maps @ (u * smooth_gains / prior * coefficients)
            rows.append((rest / np.sqrt(1 - leverage), mean, leverage, np.diag(precision) * prior))
        studentised, mean, leverage, resolved = map(np.array, zip(*rows, strict=True))
        back = np.linalg.inv(basis.T)
        weights = 1 - leverage.mean(axis=0), 1 - np.mean(1 / resolved, axis=0)
        return back @ studentised, weights, back @ mean, smooth_moments.sum(axis=0)

    n_own = len(unit) - n_components
    scatter = n_own / len(unit) * own / own_var @ own.T + shared / shared_var @ shared.T
    excess, basis = eigh(scatter, n_own * own_cov + n_components * N)
    root = np.linalg.inv(basis.T) * np.sqrt(np.maximum(excess - 1, np.sqrt(size / len(unit)) / 2))
    first = root @ root.T / len(unit)
    kept = 1 - np.minimum(np.sum(maps**2, axis=1), 0.9)
    gains = realised_gains(first, own, own_var, n_own / len(unit)) / kept
    studentised, weights, *_ = separate(first, gains, own_var / kept)
    voxels = studentised, own_var / kept, weights[0]

    # Step 7: maximise the posterior.
    def covariance(x):
        root = np.linalg.pinv(X) @ orth(X) @ x.reshape(size, size)
        return root @ root.T

    def loss(x):
        U = covariance(x)
        scaled = U * np.outer(*[np.linalg.norm(X, axis=0)] * 2)
        sphericity = np.linalg.slogdet(scaled * size / np.trace(scaled))[1]
        return -of_voxels(U, *voxels)[0] - of_components(U, weights[1])[0] - sphericity

    # The gains give a mode at each multiple of U by about four, so the start matters.
    U = covariance(minimize(loss, (orth(X).T @ X @ np.linalg.cholesky(first)).ravel()).x)

    # Step 8: report.
    gains = realised_gains(U, *voxels)
    *_, beta, smooth_moment = separate(U, gains, own_var / kept)
    return gains.sum() * U + smooth_moment, beta * unit
