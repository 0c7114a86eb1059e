"""How much of the whitened data any design explains.

There are two measures. The plain sum of squares is best for a smooth response, which is itself a
leading component of the data. With those components capped, it is best for a weak one.
"""

from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from ..._core.linalg import column_power
from ..._core.typing import Array
from .._data.regressors import Regressors
from .._data.scatter import Scatter
from .._data.voxels import Voxels
from .components import Components
from .noise import NoiseSettings, Whitener, cosine_transform

#: Designs are scored about this many columns at a time, which is enough for BLAS.
_STACK_COLUMNS = 256


class DesignScorer:
    """Scores designs in one region. No design is fitted to make its summary of the data."""

    def __init__(self, voxels: Voxels, regressors: Regressors, settings: NoiseSettings) -> None:
        variances = voxels.lag_sums[0]
        if not settings.by_voxel:
            variances = np.mean(variances * voxels.scale**2) / voxels.scale**2
        root = cosine_transform(Scatter.whole(voxels, variances).root, regressors.runs)
        self.whitener = Whitener(regressors, column_power(root.T) if settings.serial else None)
        series = self.whitener.of_transformed(root).T
        components = Components.of(series[None], regressors.dof, settings.n_components, len(voxels))
        self._series, self._excess = series.astype(voxels.dtype), excess_maps(components)[0]

    def explained(
        self, designs: Iterable[Array], apart_from: Array | None = None
    ) -> tuple[Array, Array]:
        """Return both measures, of shape (2, n_designs), and whether each design has full rank.

        `apart_from` is a design whose span is first taken out of them.
        """
        removed = None if apart_from is None else self.whitener.bases([apart_from])[0][0]
        sums, ranks = [], []
        for stack in _stacks(designs):
            bases, has_full_rank = self.whitener.bases(stack, removed)
            rows = bases.reshape(-1, bases.shape[2]).astype(self._series.dtype, copy=False)
            sums.append(sums_of_squares(self._series @ rows.T, self._excess, len(stack)))
            ranks.append(has_full_rank)
        return np.hstack(sums), np.hstack(ranks)


def excess_maps(components: Components) -> Array:
    """Return the maps, scaled so that the sum of squares along them is what capping removes."""
    return components.maps * np.sqrt(1 - components.weights()[:, None, : components.maps.shape[2]])


def sums_of_squares(projected: Array, excess: Array, n_designs: int) -> Array:
    """Return the capped and the plain measure, from voxels x the columns of all designs."""
    plain, removed = (
        column_power(part).reshape(n_designs, -1).sum(axis=1, dtype=float)
        for part in (projected, excess.T.astype(projected.dtype) @ projected)
    )
    return np.array([plain - removed, plain])


def response_statistic(explained: Array) -> Array:
    """Return each design's higher measure, in standard deviations among all designs.

    `explained` has shape (..., 2, n_designs). A cube root makes a sum of squares nearly normal,
    so that measures, regions and subjects can be compared.
    """
    roots = np.cbrt(explained)
    scores = _standardised(roots, 1e-4 * roots.mean(axis=-1, keepdims=True) + 1e-300)
    return _standardised(scores.max(axis=-2), 0.1)


def _standardised(values: Array, least_sd: Array | float) -> Array:
    """A least standard deviation keeps rounding error from ranking designs that are the same."""
    centred = values - values.mean(axis=-1, keepdims=True)
    return centred / np.maximum(centred.std(axis=-1, keepdims=True), least_sd)


def _stacks(designs: Iterable[Array]) -> Iterator[list[Array]]:
    designs = iter(designs)
    for first in designs:
        yield [first, *islice(designs, _STACK_COLUMNS // first.shape[1])]
