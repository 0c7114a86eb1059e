"""The noise in space: the principal components of each region in a stack."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._core.linalg import column_blocks, count_components, descending_eigh
from ..._core.typing import Array

#: Whitened data are stored in single precision, so a smaller share of an eigenvalue is rounding.
_ROUNDING = 1e-10


@dataclass(frozen=True)
class Components:
    """The leading components of each region, and the largest variance among the others.

    Attributes
    ----------
    maps : ndarray of shape (n_regions, n_voxels, n_components)
        Orthonormal columns, as many as any region of the stack needs.
    spectrum : ndarray of shape (n_regions, n_eigenvalues)
        All variances, descending.
    cap : ndarray of shape (n_regions, 1)
        The variance of the first component that does not stand above the noise.
    """

    maps: Array
    spectrum: Array
    cap: Array

    @classmethod
    def of(cls, series: Array, dof: float, most: int | None, n_voxels: int | None = None) -> Self:
        """Decompose regions x voxels x time. Without `most`, Gavish and Donoho's rule counts them.

        `n_voxels` is for rows that are not the voxels, but have the voxels' scatter over time.
        """
        is_wide = series.shape[1] > series.shape[2]
        sums, axes = descending_eigh(_gram(series.swapaxes(1, 2) if is_wide else series))
        rank = np.sum(sums > _ROUNDING * sums[:, :1], axis=1)
        if most is None:
            shape = max(round(dof), 1), n_voxels or series.shape[1]
            count = np.minimum(count_components(sums, *shape), rank // 2)
        else:
            count = np.clip(rank - 1, 0, most)
        maps = axes[..., : count.max()]
        if is_wide:
            lengths = np.sqrt(np.maximum(sums[:, None, : count.max()], 1e-300))
            maps = series @ maps.astype(series.dtype) / lengths
        return cls(maps, sums / dof, np.take_along_axis(sums, count[:, None], 1) / dof)

    def weights(self, ridge: Array | float = 0.0) -> Array:
        """Return the factor for each variance that caps it, once `ridge` is added to all."""
        return np.minimum((self.cap + ridge) / np.maximum(self.spectrum + ridge, 1e-300), 1)

    def whiten(self, values: Array, weights: Array) -> Array:
        """Scale regions x voxels x anything along each map, by the root of its weight."""
        removed = 1 - np.sqrt(weights[:, : self.maps.shape[2], None])
        return values - self.maps @ (removed * (self.maps.swapaxes(1, 2) @ values))


def _gram(rows: Array) -> Array:
    gram = np.zeros((len(rows), rows.shape[1], rows.shape[1]))
    for span in column_blocks(*rows.shape[1:]):
        block = rows[..., span].astype(float)
        gram += block @ block.swapaxes(1, 2)
    return gram
