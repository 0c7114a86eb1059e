"""The noise in time: one smooth spectrum for all voxels, and the filter that whitens it.

The cosine transform of a run nearly diagonalises any stationary covariance. So whitening is a
weight for each frequency, and whitened series stay in that basis.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.fft import dct

from ..._core.linalg import column_blocks, column_power, tall_qr
from ..._core.threads import share_busy_cores
from ..._core.typing import Array
from ...matnormal._algebra.runs import Runs
from ...matnormal.covs import CovIdentity, CovIsotropic
from .._data.regressors import MIN_RESIDUAL_DOF, Regressors
from .._data.subject import SubjectData

#: The spectrum is linear between this many knots, which lie closer together at low frequencies.
_N_KNOTS = 16

#: A frequency with less than this fraction of the noise power at the design's frequencies was
#: filtered out of the data. It holds no response either, so whitening must not amplify it.
_STOP_BAND = 0.05

#: A residual this small, relative to the voxel's raw values, is rounding error.
_ROUNDING = 1e-12

#: Noise this weak, relative to the voxel's response, cannot be resolved.
_NOISELESS = 1e-5

#: From this many values on, whitened data are kept in single precision.
_LEAST_SINGLE = 2**21


@dataclass(frozen=True)
class NoiseSettings:
    """Which parts of the noise model are estimated.

    Attributes
    ----------
    serial : bool
        Whether the noise is autocorrelated, so that its spectrum is estimated.
    by_voxel : bool
        Whether each voxel has a separate variance.
    n_components : int or None
        The number of spatial components, or None to choose it from the data.
    """

    serial: bool = True
    by_voxel: bool = True
    n_components: int | None = None

    @classmethod
    def of(cls, subject: SubjectData, n_components: int | None) -> Self:
        white_covs = (CovIdentity, CovIsotropic)
        return cls(
            serial=type(subject.time_cov) not in white_covs,
            by_voxel=type(subject.space_cov) not in white_covs,
            n_components=n_components,
        )


class Whitener:
    """Whitens time series, and takes the fixed effects out of them.

    Parameters
    ----------
    regressors : Regressors
    periodogram : ndarray of shape (n_timepoints,), or None for white noise
        The voxels' summed squares of `cosine_transform`, after the fixed effects. No design is
        fitted first, so that a design and its surrogates are treated alike.

    Attributes
    ----------
    knots : ndarray of shape (n_knots, n_timepoints)
        The weights that interpolate a spectrum from its knots to every frequency.
    colour, dof : ndarray of shape (n_timepoints,)
        At each frequency: the factor that undoes the whitening of a spectrum, and the degrees of
        freedom that the fixed effects leave.
    bandwidth : float
        The effective fraction of the frequencies that were not filtered out.
    lags : ndarray of shape (n_timepoints, 2)
        Turns a spectrum into its variance and its lag-one autocovariance.
    """

    def __init__(self, regressors: Regressors, periodogram: Array | None) -> None:
        self._runs = regressors.runs
        self._weights = np.ones((len(regressors.fixed), 1))
        fixed = cosine_transform(regressors.fixed, self._runs)
        frequencies = self._runs.positions / np.repeat(self._runs.lengths, self._runs.lengths)
        self.knots = self._weights.T.copy()
        self.lags = np.tile([1 / len(fixed), 0], (len(fixed), 1))
        self.bandwidth = 1.0
        if periodogram is not None:
            knot_position = (_N_KNOTS - 1) * np.sqrt(frequencies)
            self.knots = np.maximum(1 - np.abs(knot_position - np.arange(_N_KNOTS)[:, None]), 0)
            self.lags[:, 1] = np.cos(np.pi * frequencies) / len(fixed)
            spectrum = _smoothed(periodogram, 1 - column_power(fixed.T), self.knots)
            floor = _STOP_BAND * _level_under_design(spectrum, regressors)
            weights = np.sqrt(spectrum) / (spectrum + floor)
            self.bandwidth = np.mean(weights**2 * spectrum) ** 2 / np.mean(weights**4 * spectrum**2)
            self._weights[:, 0] = weights * np.sqrt(periodogram.sum() / (weights**2 @ periodogram))
        self._fixed = np.linalg.qr(self._weights * fixed)[0]
        self.colour = self._weights[:, 0] ** -2
        self.dof = 1 - column_power(self._fixed.T)

    def __call__(self, series: Array) -> Array:
        """Whiten the columns of an array of shape (n_timepoints, n_series)."""
        return self.of_transformed(cosine_transform(series, self._runs))

    def of_transformed(self, coefficients: Array) -> Array:
        """Whiten columns that `cosine_transform` has already been applied to."""
        weights = self._weights.astype(coefficients.dtype)
        fixed = self._fixed.astype(coefficients.dtype)
        white = weights * coefficients
        white -= fixed @ (fixed.T @ white)
        return white

    def bases(
        self, designs: list[Array], apart_from: Array | None = None, dtype: Any = float
    ) -> tuple[Array, Array]:
        """Return orthonormal rows for each whitened design, and whether it has full rank.

        The rows have shape (n_designs, n_conditions, n_timepoints). The orthonormal rows
        `apart_from` are first taken out of them.
        """
        columns = np.hstack(designs)
        unit_columns = columns / np.sqrt(np.maximum(column_power(columns), 1e-300))
        white = self(unit_columns.astype(dtype)).T.astype(float, order="C")
        if apart_from is not None:
            white -= white @ apart_from.T @ apart_from
        rows = white.reshape(len(designs), -1, white.shape[1])
        factors = np.linalg.cholesky(rows @ rows.swapaxes(1, 2) + 1e-10 * np.eye(rows.shape[1]))
        has_full_rank = np.diagonal(factors, 0, 1, 2).min(axis=1) > 1e-4
        return np.linalg.inv(factors) @ rows, has_full_rank


@dataclass(frozen=True)
class WhiteData:
    """Whitened voxels, with a row for each, so that a region's are quick to gather.

    Attributes
    ----------
    series : ndarray of shape (n_voxels, n_timepoints)
        Each was divided by its `scale` before it was whitened. A constant voxel's is zero.
    scale : ndarray of shape (n_voxels,)
    varying, noiseless : ndarray of bool, shape (n_voxels,)
    """

    regressors: Regressors
    whitener: Whitener
    series: Array
    scale: Array
    varying: Array
    noiseless: Array

    @classmethod
    def of(
        cls,
        data: Array,
        regressors: Regressors,
        serial: bool,
        rows: Array | slice = slice(None),
        *,
        may_round: bool = True,
    ) -> Self:
        """Whiten the `rows` of `data`, which `regressors` describe."""
        dtype = np.float32 if may_round or data.size >= _LEAST_SINGLE else float
        series = np.empty((data.shape[1], len(regressors.design)), dtype)
        scale = np.empty(len(series))
        noiseless = np.empty(len(series), bool)
        periodogram = np.zeros(series.shape[1])
        for span, block, block_scale, is_noiseless in _standardised(data, regressors, rows):
            scale[span] = block_scale
            noiseless[span] = is_noiseless
            coefficients = cosine_transform(block.astype(dtype), regressors.runs)
            series[span] = coefficients.T
            periodogram += column_power(coefficients.T)
            share_busy_cores()
        if not scale.any():
            raise ValueError(
                "Every voxel of X is constant once the run baselines and nuisance regressors are "
                "removed. Check the data and the mask."
            )
        whitener = Whitener(regressors, periodogram if serial else None)
        for span in column_blocks(*series.T.shape):
            series[span] = whitener.of_transformed(series[span].T).T
        return cls(
            regressors=regressors,
            whitener=whitener,
            series=series,
            scale=scale,
            varying=scale > 0,
            noiseless=noiseless,
        )


def check_all_have_noise(noiseless: Array) -> None:
    if noiseless.any():
        raise ValueError(
            f"Voxel {np.argmax(noiseless)} has no noise: the design explains it exactly, "
            "so its likelihood is unbounded. Remove that voxel from the data."
        )


def cosine_transform(series: Array, runs: Runs) -> Array:
    """Return the orthonormal DCT-II of each run of each column."""
    return np.vstack([dct(run, axis=0, norm="ortho") for run in runs.split(series)])


def _standardised(
    data: Array, regressors: Regressors, rows: Array | slice
) -> Iterator[tuple[slice, Array, Array, Array]]:
    """Regress out the fixed effects and scale to unit variance, a block of voxels at a time.

    Yield each block's slice of the voxels, its data, its scales, and which voxels have no noise.
    """
    has_residuals = regressors.residual_dof >= MIN_RESIDUAL_DOF
    task = tall_qr(regressors.task)[0] if has_residuals else regressors.design[:, :0]
    for span in column_blocks(*data.shape):
        block = data[rows, span]
        weights = regressors.fixed.T @ block
        block = block - regressors.fixed @ weights
        power = column_power(block)
        varying = power > _ROUNDING**2 * column_power(weights)
        residual_power = power - column_power(task.T @ block)
        noiseless = varying & (residual_power < _NOISELESS**2 * power)
        scale = varying * np.sqrt(power / max(regressors.dof, 1))
        block /= np.where(varying, scale, np.inf)
        yield span, block, scale, noiseless


def _smoothed(periodogram: Array, dof: Array, knots: Array) -> Array:
    """Smooth the periodogram, given the `dof` that the fixed effects leave at each frequency."""
    support = knots @ dof
    knot_position = np.arange(len(knots)) @ knots
    is_seen = support >= min(0.5, support.max())
    levels = (knots @ periodogram)[is_seen] / support[is_seen]
    return np.interp(
        knot_position, np.flatnonzero(is_seen), np.maximum(levels, 1e-12 * levels.max())
    )


def _level_under_design(spectrum: Array, regressors: Regressors) -> float:
    """Return the median of the spectrum, with each frequency weighted by the design's power."""
    task = cosine_transform(regressors.task, regressors.runs)
    power = task**2 @ (1 / np.maximum(column_power(regressors.design), 1e-300)) + 1e-300
    return float(np.quantile(spectrum, 0.5, weights=power, method="inverted_cdf"))
