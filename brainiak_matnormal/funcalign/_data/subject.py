"""One subject's voxels x time, in memory or on disk, read a block of voxels at a time."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ..._core.checks import refuse_non_finite
from ..._core.linalg import column_blocks, column_power
from ..._core.typing import Array
from .runs import JoinedRuns, Padded, as_source, is_on_disk, open_matrix

#: For a subject on disk, a Gram matrix is cached only if the data are this many times larger.
_SUMMARY_RATIO = 8


class Subject:
    """One subject's checked data. In the methods, X is the data minus `offset`, as float64.

    Parameters
    ----------
    source : array-like, path of a ``.npy`` file, or list of runs
    name : str
        The subject's name in error messages.
    center : bool
        Whether `offset` is each voxel's mean, or zero.
    """

    def __init__(self, source: Any, name: str, center: bool = True) -> None:
        self.name = name
        self._source = as_source(source, name)
        self.on_disk = is_on_disk(source)
        if isinstance(self._source, JoinedRuns | Padded):
            self.on_disk = self._source.on_disk
            if not self.on_disk:
                self._source = self._source[:]  # Z-score and join the runs only once.
        self.n_voxels, self.n_timepoints = self._open().shape
        self._spans = column_blocks(self.n_timepoints, self.n_voxels)
        with np.errstate(invalid="ignore"):
            self.mean = np.concatenate([raw.mean(axis=1) for _, raw in self._raw_blocks()])
        if not np.isfinite(self.mean).all():
            refuse_non_finite(self._open(), name)
        self.offset = self.mean if center else np.zeros(self.n_voxels)
        self._gram: Array | None = None

    @property
    def can_keep_summary(self) -> bool:
        """Whether a cached Gram matrix is affordable: the data are in memory, or much larger."""
        return not self.on_disk or self.n_voxels >= _SUMMARY_RATIO * self.n_timepoints

    @property
    def is_constant(self) -> bool:
        return not any(np.any(raw != raw[:, :1]) for _, raw in self._raw_blocks())

    @cached_property
    def varying(self) -> Array:
        """Which voxels are not constant."""
        return np.concatenate([np.any(raw != raw[:, :1], axis=1) for _, raw in self._raw_blocks()])

    @cached_property
    def power(self) -> Array:
        """Each voxel's sum of squares."""
        return np.concatenate([column_power(block.T) for _, block in self.blocks()])

    @cached_property
    def rms(self) -> float:
        """The root mean square of the voxels that vary."""
        return float(np.sqrt(self.power.sum() / (self.varying.sum() * self.n_timepoints)))

    def block(self, span: slice) -> Array:
        """Return a copy of the rows of X in `span`."""
        return self._open()[span] - self.offset[span, None]

    def blocks(self) -> Iterator[tuple[slice, Array]]:
        """Yield each block of voxels as its slice and a copy of its rows of X."""
        return ((span, self.block(span)) for span in self._spans)

    def rows(self, count: int | None = None) -> Array:
        """Return a copy of the first `count` voxels, or of all."""
        return self.block(slice(count))

    def times(self, series: Array) -> Array:
        """Return ``X @ series``."""
        # BLAS is quickest when the product is wide.
        product = np.hstack([series.T @ raw.T for _, raw in self._raw_blocks()])
        return (product - np.outer(series.sum(axis=0), self.offset)).T

    def project(self, maps: Array) -> Array:
        """Return ``maps.T @ X``."""
        product = sum(maps[span].T @ raw for span, raw in self._raw_blocks())
        return product - (self.offset @ maps)[:, None]

    def explained(self, loadings: Array, response: Array) -> float:
        """Return by how much ``loadings @ response`` lowers the sum of squares."""
        overlap = 2 * self.project(loadings) - loadings.T @ loadings @ response
        return float(np.vdot(response, overlap))

    def gram(self) -> Array:
        """Return ``X.T @ X``, kept for the next call if it is smaller than the data."""
        if self._gram is not None:
            return self._gram
        gram = np.zeros((self.n_timepoints,) * 2)
        for _, block in self.blocks():
            gram += block.T @ block
        if self.can_keep_summary and self.n_voxels > self.n_timepoints:
            self._gram = gram
        return gram

    def _raw_blocks(self) -> Iterator[tuple[slice, Array]]:
        for span in self._spans:
            yield span, np.asarray(self._open()[span], dtype=float)

    def _open(self) -> Any:
        return open_matrix(self._source, self.name)
