"""Products of the runs' effects, within and between runs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..._core.typing import Array
from .blocks import Blocks


@dataclass(frozen=True)
class Products:
    """All that the tests need of a stack of regions. Products are means over voxels.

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
        How many independent voxels the noise amounts to.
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
        for own, run in zip(information.present, by_run.swapaxes(0, 1), strict=True):
            place = slice(None) if information.is_full else own
            ordered[:, :, place] += earlier @ run
            earlier[:, place] += run.swapaxes(1, 2)
        within = by_run.swapaxes(2, 3) @ by_run
        return cls(information, within, ordered, run_traces(information, effects), n_effective)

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
        if self.amplitudes is None:
            raise ValueError("This summary is from an earlier release, and holds no amplitudes.")
        part = Products.of(self.information, self.amplitudes, self.n_effective)
        names = "within", "ordered", "traces"
        return replace(self, **{name: getattr(self, name) - getattr(part, name) for name in names})


@dataclass(frozen=True)
class WhiteEffects:
    """A stack of regions' effects, whitened in space and divided by the root of their size.

    Attributes
    ----------
    effects : ndarray of shape (n_regions, n_voxels, n_runs, width)
    uniform : ndarray of shape (n_regions, n_voxels, 2)
        Orthonormal columns that span a response of one size in all voxels, in the data's own units
        or z-scored.
    """

    information: Blocks
    effects: Array
    uniform: Array
    n_effective: Array

    @classmethod
    def unscaled(cls, information: Blocks, effects: Array) -> Self:
        """Take voxels x runs x width as one region, for `by_voxel`."""
        return cls(information, effects[None], np.zeros((1, len(effects), 2)), np.ones(1))

    def products_between(self) -> Products:
        """Return the products without those within each run, which take most of the time."""
        if not self.information.is_full:
            return self.products()
        total = self.effects.sum(axis=2)
        rows = self.effects.swapaxes(1, 2).reshape(len(total), -1, total.shape[2])
        between = total.swapaxes(1, 2) @ total
        between -= rows.swapaxes(1, 2) @ rows
        traces = run_traces(self.information, self.effects)
        products = Products(self.information, np.empty(0), between / 2, traces, self.n_effective)
        products.__dict__["between"] = between
        return products

    def products(self) -> Products:
        products = Products.of(self.information, self.effects, self.n_effective)
        return replace(products, amplitudes=self._amplitudes())

    def without_amplitude(self) -> Self:
        means = np.einsum("nvd,ndrk->nvrk", self.uniform, self._amplitudes())
        return replace(self, effects=self.effects - means)

    def by_voxel(self, structure: Array) -> Array:
        """Return ``<H, S>`` as a term for each region and voxel."""
        total = np.zeros((*self.effects.shape[:2], self.information.size))
        within = np.zeros(self.effects.shape[:2])
        for own, run in zip(self.information.present, np.moveaxis(self.effects, 2, 0), strict=True):
            total[..., own] += run
            within += np.sum(run @ structure[np.ix_(own, own)] * run, axis=2)
        return np.sum(total @ structure * total, axis=2) - within

    def _amplitudes(self) -> Array:
        flat = self.uniform.swapaxes(1, 2) @ self.effects.reshape(*self.effects.shape[:2], -1)
        return flat.reshape(*flat.shape[:2], *self.effects.shape[2:])


def run_traces(information: Blocks, effects: Array) -> Array:
    """Return the trace of each ``u_r u_s'``, summed over voxels."""
    if information.is_full or information.is_disjoint:
        by_run = effects.swapaxes(1, 2).reshape(len(effects), effects.shape[2], -1)
        traces = by_run @ by_run.swapaxes(1, 2)
        return traces * np.eye(effects.shape[2]) if information.is_disjoint else traces
    rows = []
    for run, own in enumerate(information.present):
        whole = np.zeros((*effects.shape[:2], information.size))
        whole[..., own] = effects[:, :, run]
        rows.append(np.einsum("nvrk,nvrk->nr", whole[..., information.present], effects))
    return np.stack(rows, axis=1)
