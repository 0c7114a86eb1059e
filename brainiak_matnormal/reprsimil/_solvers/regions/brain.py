"""What belongs to a voxel or to the design, and so serves every region.

Each voxel y (time) is whitened under one AR(1) for the whole brain, and scaled to unit residual
variance. Its least-squares responses then have the sampling covariance ``inv(R' R)``.
"""

from dataclasses import dataclass

import numpy as np

from ...._core.linalg import column_blocks, column_power
from ...._core.typing import Array
from ....matnormal._algebra.runs import autocorrelation
from ..._data.regressors import Regressors
from ..._data.voxels import check_any_varies, is_noiseless, is_varying
from ..._first_level.shifts import even_shifts

#: About this many voxels, evenly spread, give the brain's autocorrelation.
_SAMPLE = 2000

#: About this many shifted regressors measure the noise at the design's frequencies.
_N_PROBES = 128


@dataclass(frozen=True)
class Brain:
    """Arrays with a row for each voxel, so that a region's are quick to gather.

    Attributes
    ----------
    responses : ndarray of shape (n_voxels, n_conditions)
        R times the least-squares responses.
    residuals : ndarray of shape (n_voxels, n_timepoints)
    probes : ndarray of shape (n_voxels, n_probes)
        Responses to shifted designs. Their sum of squares is the responses' noise variance.
    colouring : ndarray of shape (n_voxels,)
        The residual variance before whitening, over that after.
    varying, noiseless : ndarray of bool, shape (n_voxels,)
    root : ndarray of shape (n_conditions, n_conditions)
        R.
    rho : float
    known : ndarray of shape (n_timepoints, n_fixed + n_conditions)
        An orthonormal basis of the whitened regressors.
    """

    regressors: Regressors
    responses: Array
    residuals: Array
    probes: Array
    colouring: Array
    varying: Array
    noiseless: Array
    root: Array
    rho: float
    known: Array

    @classmethod
    def of(cls, data: Array, regressors: Regressors) -> "Brain":
        runs, n_fixed, n_voxels = regressors.runs, regressors.fixed.shape[1], data.shape[1]
        rho = _pooled_rho(data, regressors)
        columns = np.hstack([regressors.fixed, regressors.task])
        known, triangle = np.linalg.qr(runs.whiten(rho, columns))
        plain, probes = np.linalg.qr(regressors.task)[0], _probes(regressors, rho, known)
        brain = cls(
            regressors,
            np.empty((n_voxels, regressors.n_conditions)),
            np.empty((n_voxels, len(data)), np.float32),
            np.empty((n_voxels, probes.shape[1]), np.float32),
            np.empty(n_voxels),
            np.empty(n_voxels, bool),
            np.empty(n_voxels, bool),
            triangle[n_fixed:, n_fixed:],
            rho,
            known,
        )
        for span in column_blocks(*data.shape):
            weights = regressors.fixed.T @ data[:, span]
            block = data[:, span] - regressors.fixed @ weights
            power = column_power(block)
            unexplained = power - column_power(plain.T @ block)
            brain.varying[span] = is_varying(power, weights)
            brain.noiseless[span] = brain.varying[span] & is_noiseless(unexplained, power)
            block = runs.whiten(rho, block)
            inside = known.T @ block
            block -= known @ inside
            innovations = np.maximum(column_power(block), 1e-300)
            scale = np.sqrt(innovations / regressors.residual_dof)
            brain.responses[span] = (inside[n_fixed:] / scale).T
            brain.residuals[span] = (block / scale).T
            brain.probes[span] = brain.residuals[span] @ probes
            brain.colouring[span] = unexplained / innovations
        check_any_varies(brain.varying)
        return brain


def _pooled_rho(data: Array, regressors: Regressors) -> float:
    """Return the mean autocorrelation of the voxels' least-squares residuals."""
    sample = _even_sample(data)
    known = np.linalg.qr(np.hstack([regressors.fixed, regressors.task]))[0]
    weights = known.T @ sample
    sums = regressors.runs.lag_sums(sample - known @ weights)
    kept = is_varying(sums[0], weights)
    return float(autocorrelation(np.sum(sums[:, kept] / sums[0, kept], axis=1)))


def _even_sample(data: Array) -> Array:
    """Return evenly spread voxels; of a volume that is mostly blank, only ones that are not."""
    sample = data[:, :: -(-data.shape[1] // _SAMPLE)]
    if (sample != sample[0]).any(axis=0).mean() >= 0.5:
        return sample
    varying = np.flatnonzero(data.max(axis=0) > data.min(axis=0))
    return data[:, varying[:: len(varying) // _SAMPLE + 1]]


def _probes(regressors: Regressors, rho: float, known: Array) -> Array:
    """Return columns among the residuals with the design's spectrum, of unit total power."""
    runs, size = regressors.runs, regressors.n_conditions
    basis = runs.colour(rho, known[:, known.shape[1] - size :])[:, :_N_PROBES]
    shifts = even_shifts(runs, size and -(-_N_PROBES // size))
    probes = runs.whiten(rho, np.hstack([basis[:, :0], *(runs.roll(basis, one) for one in shifts)]))
    probes -= known @ (known.T @ probes)
    length = np.linalg.norm(probes)
    # A periodic design is its own shift; any direction of the residuals then has to do.
    if size and length < 1e-3:
        probes = np.random.default_rng(0).standard_normal(probes.shape)
        probes -= known @ (known.T @ probes)
    return (probes / (np.linalg.norm(probes) or 1)).astype(np.float32)
