"""Products of the runs' effects, within and between runs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..._core.typing import Array
from .blocks import Blocks


@dataclass(frozen=True)
class Products:
    """Products of run effects ``u_r``, averaged over voxels, for a stack of regions.

    They are the sufficient statistics of the tests. The module `effects` defines ``u_r`` and
    ``A_r``.

    Attributes
    ----------
    information : Blocks
        Each ``A_r``. Arrays with an axis of `width` hold each run's `Blocks.present` conditions.
    within : ndarray of shape (n_regions, n_runs, width, width)
        Each ``u_r u_r'``.
    ordered : ndarray of shape (n_regions, n_conditions, n_conditions)
        The sum of ``u_r u_s'`` over r < s.
    traces : ndarray of shape (n_regions, n_runs, n_runs)
        The trace of each ``u_r u_s'``.
    n_effective : ndarray of shape (n_regions,)
        The effective number of independent voxels, given the noise's spatial correlation.
    amplitudes : ndarray of shape (n_regions, 2, n_runs, width), or None
        The effects along the directions of a region's mean response, in the products' scale.
    """

    information: Blocks
    within: Array
    ordered: Array
    traces: Array
    n_effective: Array
    amplitudes: Array | None = None

    @classmethod
    def of(cls, information: Blocks, effects: Array, n_effective: Array) -> Self:
        """Sum over voxels the products of effects of shape (n_regions, n_voxels, n_runs, width)."""
        by_run = np.ascontiguousarray(effects.swapaxes(1, 2))
        earlier = np.zeros((len(effects), information.size, effects.shape[1]))
        ordered = np.zeros((len(effects), information.size, information.size))
        for present, run in zip(information.present, by_run.swapaxes(0, 1), strict=True):
            columns = slice(None) if information.is_full else present
            ordered[:, :, columns] += earlier @ run
            earlier[:, columns] += run.swapaxes(1, 2)
        within = by_run.swapaxes(2, 3) @ by_run
        return cls(
            information=information,
            within=within,
            ordered=ordered,
            traces=run_traces(information, effects),
            n_effective=n_effective,
        )

    @cached_property
    def between(self) -> Array:
        """The sum of ``u_r u_s'`` over all pairs of different runs."""
        return self.ordered + self.ordered.swapaxes(1, 2)

    @cached_property
    def upper_between(self) -> Array:
        """The upper triangles of `between`, with their diagonals."""
        upper = np.flatnonzero(np.triu(np.ones(self.ordered.shape[1:], bool)))
        return self.between.reshape(len(self.between), -1).take(upper, axis=1)

    def without_amplitude(self) -> "Products":
        """Return the products with the region's mean response removed from the effects."""
        if self.amplitudes is None:
            raise ValueError(
                "This cross-validation summary was saved by an earlier release, without the mean "
                "responses that the 'amplitude' control needs. Cross-validate the data again."
            )

        amplitude = Products.of(self.information, self.amplitudes, self.n_effective)
        return replace(
            self,
            within=self.within - amplitude.within,
            ordered=self.ordered - amplitude.ordered,
            traces=self.traces - amplitude.traces,
        )


@dataclass(frozen=True)
class WhiteEffects:
    """Spatially whitened effects of a stack of regions, divided by ``sqrt(n_voxels)``.

    Attributes
    ----------
    effects : ndarray of shape (n_regions, n_voxels, n_runs, width)
    uniform : ndarray of shape (n_regions, n_voxels, 2)
        Orthonormal columns that span a response that is equal in all voxels, either in the data's
        units or after z-scoring.
    """

    information: Blocks
    effects: Array
    uniform: Array
    n_effective: Array

    @classmethod
    def unscaled(cls, information: Blocks, effects: Array) -> Self:
        """Wrap effects of shape (n_voxels, n_runs, width) as one region, for `by_voxel`."""
        return cls(
            information=information,
            effects=effects[None],
            uniform=np.zeros((1, len(effects), 2)),
            n_effective=np.ones(1),
        )

    def products_between(self) -> Products:
        """Return the products between runs, skipping the slower ones within runs if possible."""
        if not self.information.is_full:
            return self.products()
        total = self.effects.sum(axis=2)
        rows = self.effects.swapaxes(1, 2).reshape(len(total), -1, total.shape[2])
        between = total.swapaxes(1, 2) @ total
        between -= rows.swapaxes(1, 2) @ rows
        traces = run_traces(self.information, self.effects)
        return Products(
            information=self.information,
            within=np.empty(0),
            ordered=between / 2,  # `Products.between` adds its transpose.
            traces=traces,
            n_effective=self.n_effective,
        )

    def products(self) -> Products:
        products = Products.of(self.information, self.effects, self.n_effective)
        return replace(products, amplitudes=self._amplitudes())

    def without_amplitude(self) -> Self:
        """Return the effects with the region's mean response projected out."""
        means = np.einsum("nvd,ndrk->nvrk", self.uniform, self._amplitudes())
        return replace(self, effects=self.effects - means)

    def by_voxel(self, structure: Array) -> Array:
        """Return each voxel's term of the inner product of `structure` and `Products.between`."""
        total = np.zeros((*self.effects.shape[:2], self.information.size))
        within = np.zeros(self.effects.shape[:2])
        for present, run in zip(
            self.information.present, np.moveaxis(self.effects, 2, 0), strict=True
        ):
            total[..., present] += run
            within += np.sum(run @ structure[np.ix_(present, present)] * run, axis=2)
        return np.sum(total @ structure * total, axis=2) - within

    def _amplitudes(self) -> Array:
        """Return the effects along the two `uniform` directions."""
        flat = self.uniform.swapaxes(1, 2) @ self.effects.reshape(*self.effects.shape[:2], -1)
        return flat.reshape(*flat.shape[:2], *self.effects.shape[2:])


def run_traces(information: Blocks, effects: Array) -> Array:
    """Return the trace of each ``u_r u_s'``, summed over voxels."""
    if information.is_full or information.is_disjoint:
        by_run = effects.swapaxes(1, 2).reshape(len(effects), effects.shape[2], -1)
        traces = by_run @ by_run.swapaxes(1, 2)
        return traces * np.eye(effects.shape[2]) if information.is_disjoint else traces
    # Each condition adds only to the traces between the few runs in which it occurs.
    n_runs = effects.shape[2]
    traces = np.zeros((len(effects), n_runs, n_runs))
    for condition in range(information.size):
        runs, slots = np.nonzero(information.present == condition)
        of_condition = effects[:, :, runs, slots]
        traces[:, runs[:, None], runs] += of_condition.swapaxes(1, 2) @ of_condition
    return traces
