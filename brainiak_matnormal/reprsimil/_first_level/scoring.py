"""The sum of squares of the whitened data that a design explains.

There are three measures, which weight the data's leading principal components differently:

- *plain* leaves them as they are. It best detects a spatially smooth response, which is itself
  such a component.
- *levelled* scales them down to the mean variance of the rest. It best detects a weak response.
- *capped* scales them down to the variance of the next component, which lies between the other
  two. It best estimates the HRF.
"""

from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from ..._core.linalg import column_blocks, column_power, gram_root
from ..._core.typing import Array
from .._data.regressors import Regressors
from .components import Components, gram
from .noise import NoiseSettings, WhiteData


class DesignScorer:
    """Scores many designs against one region's data.

    The data are whitened without fitting any design, so that all designs are treated alike.
    `n_designs` is roughly how many will be scored, and only affects speed.
    """

    def __init__(
        self,
        data: Array,
        regressors: Regressors,
        settings: NoiseSettings,
        n_designs: int,
        may_round: bool = True,
    ) -> None:
        white = WhiteData.of(data, regressors, settings.serial, may_round=may_round)
        self.noiseless = white.noiseless
        self._dtype = white.series.dtype
        self.whitener = white.whitener
        series = white.series
        if not settings.by_voxel:
            series *= (white.scale / white.scale.max())[:, None]
        # Many voxels have the same scatter as a few rows, which are quicker to score.
        if len(data) < min(len(series), n_designs * regressors.n_conditions):
            series = gram_root(gram(series.T[None])[0]).T.astype(self._dtype)
        n_components = settings.n_components
        n_varying = int(white.varying.sum())
        components = Components.of(
            series[None], regressors.dof * self.whitener.bandwidth, n_components, n_varying
        )
        maps = components.maps[0].astype(self._dtype)
        capping = components.weights()[0, : components.count[0]]
        self._courses = maps.T @ series
        # What each component adds to the capped measure to give the capped, levelled and plain one.
        self._changes = np.array([0 * capping, components.levelling()[0] - capping, 1 - capping])
        removed = (1 - np.sqrt(capping, dtype=self._dtype))[:, None] * self._courses
        for span in column_blocks(*series.T.shape):
            series[span] -= maps[span] @ removed
        self._capped = series

    def explained(
        self, designs: Iterable[Array], apart_from: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the capped, levelled and plain measures, and whether each design has full rank.

        If a design `apart_from` is given, it is first regressed out of each of the `designs`.
        """
        removed = None if apart_from is None else self.whitener.bases([apart_from])[0][0]
        measures = []
        full_rank_flags = []
        for stack in _stacks(designs):
            bases, has_full_rank = self.whitener.bases(stack, removed, self._dtype)
            rows = bases.reshape(-1, bases.shape[2]).astype(self._dtype)
            squares = np.square(self._courses @ rows.T, dtype=float)
            by_component = squares.reshape(-1, *bases.shape[:2]).sum(axis=2)
            capped = _by_design(self._capped @ rows.T, len(stack))
            measures.append(capped + self._changes @ by_component)
            full_rank_flags.append(has_full_rank)
        return np.hstack(measures), np.hstack(full_rank_flags)

    def products(self, columns: Array) -> Array:
        """Return ``X' X`` and the capped ``X' Y Y' X`` of whitened `columns`."""
        white = self.whitener(columns.astype(self._dtype))
        return np.array([gram(matrix.T[None])[0] for matrix in (white, self._capped @ white)])


def stack_explained(components: Components, series: Array, voxels: Array, bases: Array) -> Array:
    """Return the levelled and the plain measure, of shape (n_regions, 2, n_designs).

    `bases` has shape (n_designs, n_conditions, n_timepoints). Each voxel is projected only once,
    even if it is in several regions.
    """
    used, rows = np.unique(voxels, return_inverse=True)
    rows = rows.reshape(voxels.shape)
    removed = components.maps * np.sqrt(1 - components.levelling()[:, None])
    to_removed = np.ascontiguousarray(removed.swapaxes(1, 2), np.float32)
    used_series = series[used]
    explained = np.empty((len(voxels), 2, len(bases)))
    for designs in column_blocks(len(used) * bases.shape[1] // 8, len(bases), least=1):
        projected = used_series @ bases[designs].reshape(-1, bases.shape[2]).T
        by_design = projected.reshape(len(used), -1, bases.shape[1])
        plain = np.einsum("vdc,vdc->vd", by_design, by_design)[rows].sum(axis=1, dtype=float)
        explained[:, :, designs] = plain[:, None]
        for region in np.flatnonzero(components.count):
            by_component = to_removed[region, : components.count[region]] @ projected.take(
                rows[region], 0
            )
            explained[region, 0, designs] -= _by_design(by_component, plain.shape[1])
    return explained


def _by_design(projected: Array, n_designs: int) -> Array:
    """Sum the squares of `projected` over all rows and over each design's columns."""
    return column_power(projected).reshape(n_designs, -1).sum(axis=1, dtype=float)


def response_statistic(explained: Array) -> Array:
    """Return the higher of each design's two measures, as a z-score among all designs.

    `explained` has shape (..., 2, n_designs). A cube root makes a sum of squares nearly normal,
    so that measures, regions and subjects can be compared.
    """
    roots = np.cbrt(explained)
    scores = _standardised(roots, 1e-4 * roots.mean(axis=-1, keepdims=True) + 1e-300)
    return _standardised(scores.max(axis=-2), 0.1)


def _standardised(values: Array, least_sd: Array | float) -> Array:
    """Z-score the last axis. `least_sd` keeps rounding error from ranking identical designs."""
    centred = values - values.mean(axis=-1, keepdims=True)
    return centred / np.maximum(centred.std(axis=-1, keepdims=True), least_sd)


def _stacks(designs: Iterable[Array]) -> Iterator[list[Array]]:
    """Yield batches of designs with enough columns for an efficient matrix product."""
    designs = iter(designs)
    for first in designs:
        yield [first, *islice(designs, 256 // first.shape[1])]
