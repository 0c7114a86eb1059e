"""Grids that list vertices and voxels by brain structure, as both CIFTI and GIFTI do."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...._core.typing import Array
from .meshes import Mesh, discs, read_mesh
from .sides import LEFT, RIGHT
from .spheres import face_neighbours, spheres
from .stack import Grid


@dataclass(frozen=True)
class Structure:
    """A hemisphere's surface or a subcortical nucleus.

    Attributes
    ----------
    name : str
        As GIFTI spells it, such as "CortexLeft"; empty if the file does not say.
    places : ndarray of shape (n_places,)
        Where it has values, as flat indices into `shape`.
    shape : tuple
        The number of the mesh's vertices, or the volume's shape.
    affine : ndarray of shape (4, 4), or None for a surface
    """

    name: str
    places: Array
    shape: tuple[int, ...]
    affine: Array | None = None

    def __str__(self) -> str:
        size = f"{self.shape[0]} vertices" if self.affine is None else f"{self.shape} voxels"
        return f"{self.name or 'a surface'} ({len(self.places)} of {size})"

    def shares_mesh_or_volume(self, other: "Structure") -> bool:
        if self.shape != other.shape or self.affine is None or other.affine is None:
            return self.shape == other.shape
        return np.allclose(self.affine, other.affine, atol=1e-3)

    def spread(self, values: Array) -> Array:
        """Return the whole mesh or flat volume, with `values` at `places` and zero elsewhere."""
        whole = np.zeros(math.prod(self.shape), dtype=values.dtype)
        whole[self.places] = values
        return whole


class DenseGrid(Grid):
    """The vertices and voxels of `structures`, one structure after another."""

    def __init__(self, structures: Sequence[Structure]) -> None:
        self.structures = structures
        self.shape = (sum(len(structure.places) for structure in structures),)

    def split(self, values: Array) -> Iterator[tuple[Structure, Array]]:
        """Yield each structure with its rows of `values`."""
        stops = np.cumsum([len(structure.places) for structure in self.structures])
        return zip(self.structures, np.split(values, stops[:-1]), strict=True)

    def difference(self, other: "DenseGrid") -> str:
        expected = self.structures
        actual = _named_like(other.structures, self.structures)
        if [structure.name for structure in expected] != [structure.name for structure in actual]:
            return f"it has {_listed(actual)}, not {_listed(expected)}."
        for target, source in zip(expected, actual, strict=True):
            has_same_places = np.array_equal(target.places, source.places)
            if not (target.shares_mesh_or_volume(source) and has_same_places):
                return f"its {source} does not cover the same locations as {target}. Resample it."
        return ""

    def take(self, values: Array, source: Grid) -> Array:
        """Copy `values` from `source` by structure and vertex, with zero for a missing structure.

        The grids may differ: an atlas may include the medial wall, or cover only the cortex.
        """
        if not isinstance(source, DenseGrid):
            return super().take(values, source)
        names = [structure.name for structure in _named_like(source.structures, self.structures)]
        source_by_name = dict(zip(names, source.split(values), strict=True))
        if not any(target.name in source_by_name for target in self.structures):
            raise ValueError(
                f"it has {_listed(source.structures)}, not {_listed(self.structures)}. "
                "A file that does not state its hemisphere needs hemi-L or hemi-R in its name."
            )
        values_by_structure = []
        for target in self.structures:
            if target.name in source_by_name:
                structure, structure_values = source_by_name[target.name]
            else:
                structure = target
                structure_values = np.zeros(len(target.places), values.dtype)
            if not target.shares_mesh_or_volume(structure):
                raise ValueError(f"its {structure} is not in the space of {target}. Resample it.")
            values_by_structure.append(structure.spread(structure_values)[target.places])
        return np.concatenate(values_by_structure)

    def searchlight(self, mask: Array, radius: float, meshes: Mapping[str, Mesh]) -> list[Array]:
        """Return discs on surfaces and spheres in volumes, each within a single structure."""
        all_regions: list[Array] = []
        for structure, inside in self.split(mask):
            places = structure.places[inside]
            if not len(places):
                continue
            if structure.affine is not None:
                regions = _spheres(structure, places, radius)
            elif structure.name in meshes:
                regions = discs(meshes[structure.name], places, radius)
            else:
                advice = "Give its midthickness .surf.gii as surface, or --surface."
                raise ValueError(f"A searchlight needs the mesh of {structure}. {advice}")
            offset = len(all_regions)  # Each voxel of the earlier structures has one region.
            for region in regions:
                region += offset
            all_regions += regions
        return all_regions

    def edges(self, meshes: Mapping[str, Mesh]) -> Array:
        edges = [np.empty((2, 0), int)]
        for structure, places in self.split(np.arange(self.shape[0])):
            index = structure.spread(places + 1) - 1  # -1 where the structure has no value.
            if structure.affine is not None:
                edges.append(face_neighbours(index.reshape(structure.shape)))
            elif structure.name in meshes:
                corners = index[meshes[structure.name].faces]
                edges.append(np.array([corners.ravel(), np.roll(corners, 1, axis=1).ravel()]))
            else:
                raise ValueError(f"Clusters need the mesh of {structure}: give it as the surface.")
        pairs = np.hstack(edges)
        return pairs[:, (pairs >= 0).all(axis=0)]

    def location(self, place: int) -> str:
        by_structure = self.split(np.arange(self.shape[0]))
        structure, rows = next(
            (structure, rows) for structure, rows in by_structure if place <= rows[-1]
        )
        unit = "vertex" if structure.affine is None else "voxel"
        return f"{structure.name} {unit} {structure.places[place - rows[0]]}".strip()

    def meshes(self, surfaces: Sequence[Any]) -> dict[str, Mesh]:
        """Read surface meshes, and return them by the name of their structure.

        Surfaces that state no hemisphere are assigned in the order of the structures.
        """
        wanted = {
            structure.name: structure for structure in self.structures if structure.affine is None
        }
        loaded = list(map(read_mesh, surfaces))
        names = [mesh.structure for mesh in loaded]
        if len(names) == len(wanted) and "" in [*names, *wanted]:
            unassigned = iter([name for name in wanted if not name or name not in names])
            names = [name if name and name in wanted else next(unassigned) for name in names]
        if len(set(names)) < len(names) or not set(names) <= {*wanted, LEFT, RIGHT}:
            raise ValueError(
                f"{[mesh.name for mesh in loaded]} must be one surface for each hemisphere. If the "
                "files do not state their hemisphere, put hemi-L or hemi-R in their names."
            )
        meshes = {name: mesh for name, mesh in zip(names, loaded, strict=True) if name in wanted}
        if loaded and not meshes:
            raise ValueError(f"{loaded[0].name} is not the mesh of {_listed(self.structures)}.")
        for name, mesh in meshes.items():
            if len(mesh.points) != wanted[name].shape[0]:
                cause = f"{mesh.name} has {len(mesh.points)} vertices"
                raise ValueError(f"{cause}, but the data are on {wanted[name]}.")
        return meshes


def _named_like(
    structures: Sequence[Structure], others: Sequence[Structure]
) -> Sequence[Structure]:
    """Give a single structure the name of the other one, if either states no hemisphere."""
    if len(structures) == len(others) == 1 and not (structures[0].name and others[0].name):
        return [replace(structures[0], name=others[0].name)]
    return structures


def _spheres(structure: Structure, places: Array, radius: float) -> list[Array]:
    """Return the sphere around each of a structure's voxels, as indices into `places`."""
    assert structure.affine is not None
    mask = np.zeros(structure.shape, dtype=bool)
    mask.flat[places] = True
    # CIFTI lists voxels in any order, but `spheres` numbers them in the volume's order.
    order = np.argsort(places).astype(np.int32)
    regions = spheres(mask, structure.affine, radius)
    return [np.sort(order[regions[rank]]) for rank in np.argsort(order)]


def _listed(structures: Sequence[Structure]) -> str:
    listing = ", ".join(map(str, structures[:3]))
    if len(structures) > 3:
        listing += f" and {len(structures) - 3} more"
    return listing
