"""Principal components of the spatial noise, for each region in a stack."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np
from sklearn.utils.extmath import randomized_svd

from ..._core.linalg import column_blocks, count_components
from ..._core.solvers.eigen import Spectra
from ..._core.typing import Array

#: "auto" keeps no more components than this, as time and memory grow with their number.
_MOST_COMPONENTS = 200

#: With more voxels and time points than this, only the leading components are computed.
_LARGEST_DENSE = 1000

#: Whitened data may be stored in single precision, so an eigenvalue below this fraction of the
#: largest is rounding error.
_ROUNDING = 1e-10


@dataclass(frozen=True)
class Components:
    """The leading components of each region.

    Attributes
    ----------
    maps : ndarray of shape (n_regions, n_voxels, n_components)
        Orthonormal columns, and zeros beyond a region's `count`.
    count : ndarray of shape (n_regions,)
    spectrum : ndarray of shape (n_regions, n_eigenvalues)
        The eigenvalues that were computed, as variances, in descending order.
    tail : ndarray of shape (2,)
        The sum of the eigenvalues that were not computed, and the sum of their squares if they are
        white noise.
    level : ndarray of shape (n_regions,)
        The mean variance of the directions beyond the `count`.
    """

    maps: Array
    count: Array
    spectrum: Array
    tail: Array
    level: Array

    @classmethod
    def of(
        cls,
        series: Array,
        dof: float,
        most: int | None,
        n_voxels: int | None = None,
        *,
        has_all_maps: bool = False,
        scatter: Array | None = None,
    ) -> Self:
        """Find the principal components of `series`, of shape (n_regions, n_voxels, n_timepoints).

        Parameters
        ----------
        dof : float
            The degrees of freedom of each time series.
        most : int or None
            The most components to keep. With None, Gavish and Donoho's threshold chooses.
        n_voxels : int, optional
            The true number of voxels, if the rows of `series` are not the voxels but have the same
            time x time scatter matrix.
        has_all_maps : bool
            Also compute the maps of components beyond the count, up to `_MOST_COMPONENTS`.
        scatter : ndarray, optional
            The voxels x voxels scatter matrices. With them, only the shape of `series` is used.
        """
        shape = (max(round(dof), 1), n_voxels or series.shape[1])
        tail = np.zeros(2)
        if solver_for(series.shape[1], series.shape[2], most) == "dense":
            scatter = gram(_shorter_side_first(series)) if scatter is None else scatter
            spectra = Spectra(
                scatter, is_whole=has_all_maps and scatter.shape[1] <= _MOST_COMPONENTS
            )
            eigenvalues = np.maximum(spectra.values, 0)
            axes = None
            rank = _rank(eigenvalues)
        else:
            eigenvalues, axes, remaining_sum = _leading(series[0], _width(most))
            rank = np.where(
                _rank(eigenvalues) < eigenvalues.shape[1], _rank(eigenvalues), min(shape)
            )
            tail[0] = remaining_sum / dof
            tail[1] = (remaining_sum / dof) ** 2 * np.sum(1 / (np.array(shape) - _width(most)))
        if most is None:
            count = count_components(
                np.c_[eigenvalues, np.full(len(eigenvalues), tail[0] * dof)], *shape
            )
            count = np.minimum(count, np.minimum(rank // 2, _MOST_COMPONENTS))
        else:
            count = np.clip(rank - 1, 0, most)
        n_maps = np.minimum(rank, _MOST_COMPONENTS) if has_all_maps else count
        maps = spectra.vectors(n_maps) if axes is None else axes[..., : n_maps[0]]
        if maps.shape[1] != series.shape[1]:
            # The eigenvectors are time courses, so they are turned into spatial maps.
            lengths = np.sqrt(np.maximum(eigenvalues[:, None, : n_maps.max()], 1e-300))
            maps = series @ maps.astype(series.dtype) / lengths
        maps = maps * np.where(maps.sum(axis=1, keepdims=True) < 0, -1, 1)
        is_beyond_count = np.arange(eigenvalues.shape[1]) >= count[:, None]
        remaining_variance = np.sum(eigenvalues / dof, axis=1, where=is_beyond_count) + tail[0]
        n_remaining = np.maximum(np.minimum(rank, min(shape)) - count, 1)
        return cls(
            maps=maps,
            count=count,
            spectrum=eigenvalues / dof,
            tail=tail,
            level=remaining_variance / n_remaining,
        )

    @classmethod
    def of_rows(
        cls,
        series: Array,
        voxels: Array,
        dof: float,
        most: int | None,
        has_all_maps: bool = False,
        may_round: bool = False,
    ) -> Self:
        """Decompose ``series[voxels]``, without holding a copy of every small region at once."""
        shape = *voxels.shape, series.shape[1]
        if shape[1] > shape[2] or solver_for(shape[1], shape[2], most) != "dense":
            return cls.of(series[voxels], dof, most, has_all_maps=has_all_maps)
        scatter = np.empty((*voxels.shape, voxels.shape[1]), np.float32 if may_round else float)
        for region, rows in zip(scatter, voxels, strict=True):
            values = series.take(rows, axis=0).astype(scatter.dtype, copy=False)
            np.matmul(values, values.T, out=region)
        placeholder = np.broadcast_to(series.flat[0], shape)
        return cls.of(placeholder, dof, most, has_all_maps=has_all_maps, scatter=scatter)

    def levelling(self) -> Array:
        """Return the factors that bring each component's variance down to the `level`."""
        variances = np.maximum(self.spectrum[:, : self.maps.shape[2]], 1e-300)
        return np.minimum(self.level[:, None] / variances, 1)

    def weights(self, ridge: Array | float = 0.0) -> Array:
        """Return the factors that cap each component's variance at that of the first one left out.

        `ridge` is first added to all variances.
        """
        cap = np.take_along_axis(self.spectrum, self.count[:, None], 1)
        return np.minimum((cap + ridge) / np.maximum(self.spectrum + ridge, 1e-300), 1)

    def whiten(self, values: Array, weights: Array) -> Array:
        """Scale regions x voxels x anything along each map, by the root of its weight."""
        removed = 1 - np.sqrt(weights[:, : self.maps.shape[2], None])
        return values - self.maps @ (removed * (self.maps.swapaxes(1, 2) @ values))


def solver_for(n_voxels: int, n_timepoints: int, most: int | None) -> str:
    """Return "dense" or "randomized": the solver that finds the components of such a region."""
    is_large = min(n_voxels, n_timepoints) > max(_LARGEST_DENSE, 2 * _width(most))
    return "randomized" if is_large else "dense"


def gram(rows: Array) -> Array:
    """Return the products of a stack's rows, in double precision."""
    products = np.zeros((len(rows), rows.shape[1], rows.shape[1]))
    for regions, span in cached_blocks(rows.shape):
        block = rows[regions, :, span].astype(float)
        products[regions] += block @ block.swapaxes(1, 2)
    return products


def cached_blocks(shape: tuple[int, ...]) -> Iterator[tuple[slice, slice]]:
    """Cut the first and the last axis of a stack, so that a block fits the processor's cache."""
    regions = column_blocks(8 * shape[1] * shape[2], shape[0], least=1)
    return product(regions, column_blocks(*shape[1:]))


def _rank(eigenvalues: Array) -> Array:
    """Return each region's numerical rank, given its eigenvalues in descending order."""
    return np.sum(eigenvalues > _ROUNDING * eigenvalues[:, :1], axis=1)


def _shorter_side_first(series: Array) -> Array:
    return series.swapaxes(1, 2) if series.shape[1] > series.shape[2] else series


def _width(most: int | None) -> int:
    """Return how many components the randomized SVD computes. Extra ones speed up convergence."""
    return (_MOST_COMPONENTS if most is None else most) + 30


def _leading(series: Array, width: int) -> tuple[Array, Array, float]:
    """Return the `width` largest eigenvalues, their maps, and the sum of the other eigenvalues."""
    maps, singular_values, _ = randomized_svd(
        series, width, n_oversamples=0, n_iter=2, random_state=0
    )
    eigenvalues = singular_values.astype(float) ** 2
    total = np.einsum("vt,vt->v", series, series).sum(dtype=float)
    return eigenvalues[None], maps[None].astype(float), max(total - eigenvalues.sum(), 0)
