"""The data of an RSA fit: standardised, and visited a block of voxels at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._core.linalg import column_blocks, column_power, tall_qr
from ..._core.typing import Array
from .regressors import Regressors

#: Standardised blocks are kept up to this size, and computed afresh on each visit beyond it.
_CACHE_BYTES = 2**27

#: From this many values on, data are worked with in single precision where that is allowed,
#: unless a response has this many times the variance of its noise.
_LEAST_SINGLE, _MOST_SINGLE_SNR = 2**21, 100

#: A step between volumes with this many times the usual power is a spike, as a blank volume makes.
#: Beside it, single precision would lose the other volumes. Every so many voxels are looked at.
_SPIKE, _SPIKE_STRIDE = 1000, 16

#: A residual this small, relative to the voxel's raw values, is rounding error.
_ROUNDING = 1e-12

#: Sums of squares cannot resolve noise that is this much weaker than the task response.
_NOISELESS = 1e-5


class Voxels:
    """The voxels that vary, without fixed effects and with unit residual variance.

    Sums over so many values that they `may_round` to single precision take half the time.

    Attributes
    ----------
    dtype : type
        That of the blocks.
    varying : ndarray of bool, shape (n_all_voxels,)
        False where the fixed effects explain everything, as in a constant voxel.
    fixed_weights : ndarray of shape (n_fixed, n_all_voxels)
        What was taken out.
    scale : ndarray of shape (n_voxels,)
        What each varying voxel was divided by.
    lag_sums : ndarray of shape (3, n_voxels)
        `Runs.lag_sums` of the standardised voxels.
    """

    def __init__(self, data: Array, regressors: Regressors, may_round: bool = False) -> None:
        self.regressors, self._data, self.n_timepoints = regressors, data, len(data)
        self.dtype: Any = np.float32 if may_round and data.size >= _LEAST_SINGLE else float
        task_basis = tall_qr(regressors.task)[0]
        self.varying = np.empty(data.shape[1], dtype=bool)
        self.fixed_weights = np.empty((regressors.fixed.shape[1], data.shape[1]))
        self._spans = column_blocks(*data.shape)
        self._cache: list[Array] = []
        self._step_power = np.zeros(len(data) - 1)
        measures = [self._measure(span, task_basis) for span in self._spans]
        self.scale, self.lag_sums = (np.hstack(part) for part in zip(*measures, strict=True))
        check_any_varies(self.varying)
        if self.dtype is not float and self._needs_double():
            self.dtype, self._cache = float, []

    def __len__(self) -> int:
        return len(self.scale)

    def __iter__(self) -> Iterator[tuple[slice, Array]]:
        """Yield each block's place among the varying voxels, and the block."""
        stop = 0
        for index, span in enumerate(self._spans):
            keep = self.varying[span]
            start, stop = stop, stop + int(keep.sum())
            place = slice(start, stop)
            if self._cache:
                yield place, self._cache[index]
            else:
                block = _rescale(self._without_fixed(span), keep, self.scale[place])
                yield place, block.astype(self.dtype, copy=False)

    @property
    def rounding(self) -> float:
        """The share of a scatter's largest variance under which others are rounding error."""
        return 1e-10 if self.dtype is float else 1e-6

    @property
    def log_jacobian(self) -> float:
        """What a log-likelihood gains when it is put back into the units of the data."""
        return -self.regressors.dof * float(np.log(self.scale).sum())

    def project(self, series: Array) -> Array:
        """Return ``series.T @ Y``, of shape (n_series, n_voxels)."""
        series = series.astype(self.dtype)
        product = np.empty((series.shape[1], len(self)), self.dtype)
        for place, block in self:
            product[:, place] = series.T @ block
        return product

    def combine(self, maps: Array) -> Array:
        """Return ``Y @ maps.T``, of shape (n_timepoints, n_maps)."""
        product = np.zeros((self.n_timepoints, len(maps)))
        for place, block in self:
            product += block @ maps[:, place].T
        return product

    def spread(self, values: Array) -> Array:
        """Put values of shape (..., n_voxels) in their places; left-out voxels get zero."""
        full = np.zeros((*values.shape[:-1], len(self.varying)))
        full[..., self.varying] = values
        return full

    def _needs_double(self) -> bool:
        """Whether a response or a spike dwarfs the noise."""
        has_spike = self._step_power.max() > _SPIKE * np.median(self._step_power)
        return has_spike or self.lag_sums[0].max() > _MOST_SINGLE_SNR * self.n_timepoints

    def _without_fixed(self, span: slice) -> Array:
        fitted = self.regressors.fixed @ self.fixed_weights[:, span]
        return np.subtract(self._data[:, span], fitted, out=fitted)

    def _measure(self, span: slice, task_basis: Array) -> tuple[Array, Array]:
        """Record a block's fixed effects and varying voxels; return their scale and lag sums."""
        self.fixed_weights[:, span] = self.regressors.fixed.T @ self._data[:, span]
        block = self._without_fixed(span)
        power = column_power(block)
        keep = is_varying(power, self.fixed_weights[:, span])
        self.varying[span] = keep
        residual_power = power - column_power(task_basis.T @ block)
        check_all_have_noise(keep & is_noiseless(residual_power, power), span.start)
        scale = np.sqrt(residual_power[keep] / self.regressors.residual_dof)
        block = _rescale(block, keep, scale)
        self._step_power += column_power(np.diff(block[:, ::_SPIKE_STRIDE], axis=0).T)
        if self._data.size * np.dtype(self.dtype).itemsize <= _CACHE_BYTES:
            self._cache.append(block.astype(self.dtype, copy=False))
        return scale, self.regressors.runs.lag_sums(block)


def is_varying(power: Array, removed_weights: Array) -> Array:
    """Whether the `power` that an orthonormal basis left of each voxel is more than rounding."""
    return power > _ROUNDING**2 * column_power(removed_weights)


def is_noiseless(residual_power: Array, power: Array) -> Array:
    return residual_power < _NOISELESS**2 * power


def check_any_varies(varying: Array) -> None:
    if not varying.any():
        raise ValueError("Every voxel of X is constant, apart from baselines and nuisance.")


def check_all_have_noise(noiseless: Array, first: int = 0) -> None:
    if noiseless.any():
        raise ValueError(
            f"Voxel {first + np.argmax(noiseless)} has no noise: the design explains it exactly, "
            "so its likelihood is unbounded."
        )


def _rescale(block: Array, keep: Array, scale: Array) -> Array:
    kept = block if keep.all() else block[:, keep]
    kept /= scale
    return kept
