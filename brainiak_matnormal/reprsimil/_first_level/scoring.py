"""How much of the whitened data any design explains.

There are two measures. The plain sum of squares is best for a smooth response, which is itself a
leading component of the data. With those components capped, it is best for a weak one.
"""

from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from ..._core.linalg import column_power, gram_root
from ..._core.typing import Array
from .._data.regressors import Regressors
from .components import Components, gram
from .noise import NoiseSettings, WhiteData


class DesignScorer:
    """Scores about `n_designs` designs in one region. None is fitted to summarise the data."""

    def __init__(
        self, data: Array, regressors: Regressors, settings: NoiseSettings, n_designs: int
    ) -> None:
        white = WhiteData.of(data, regressors, settings.serial)
        self.whitener, series = white.whitener, white.series
        if not settings.by_voxel:
            series *= (white.scale / white.scale.max())[:, None]
        # Many voxels have the same scatter as a few rows, which are quicker to score.
        if len(data) < min(len(series), n_designs * regressors.n_conditions):
            series = gram_root(gram(series.T[None])[0]).T.astype(np.float32)
        most, count = settings.n_components, int(white.varying.sum())
        self._excess = excess_maps(Components.of(series[None], regressors.dof, most, count))[0]
        self._series = series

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
            rows = bases.reshape(-1, bases.shape[2]).astype(np.float32)
            sums.append(sums_of_squares(self._series @ rows.T, self._excess, len(stack)))
            ranks.append(has_full_rank)
        return np.hstack(sums), np.hstack(ranks)

    def products(self, columns: Array) -> Array:
        """Return ``X' X`` and ``X' Y Y' X`` of whitened `columns`, with the components capped."""
        white = self.whitener(columns)
        projected = self._series @ white.astype(np.float32)
        plain, removed = (gram(x.T[None])[0] for x in (projected, self._excess.T @ projected))
        return np.array([white.T @ white, plain - removed])


def excess_maps(components: Components) -> Array:
    """Return the maps, scaled so that the sum of squares along them is what capping removes."""
    shares = 1 - components.weights()[:, None, : components.maps.shape[2]]
    return (components.maps * np.sqrt(shares)).astype(np.float32)


def sums_of_squares(projected: Array, excess: Array, n_designs: int) -> Array:
    """Return the capped and the plain measure, from voxels x the columns of all designs."""
    plain, removed = (
        column_power(part).reshape(n_designs, -1).sum(axis=1, dtype=float)
        for part in (projected, excess.T @ projected)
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
    """Gather enough columns for an efficient matrix product."""
    designs = iter(designs)
    for first in designs:
        yield [first, *islice(designs, 256 // first.shape[1])]
