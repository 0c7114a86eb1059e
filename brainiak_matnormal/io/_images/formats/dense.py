"""Vertices and voxels by brain structure, which CIFTI and GIFTI have in common."""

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
        """Put a value for each place on the whole mesh or volume, flattened."""
        whole = np.zeros(math.prod(self.shape), dtype=values.dtype)
        whole[self.places] = values
        return whole


class DenseGrid(Grid):
    """The places of `structures`, one structure after another."""

    def __init__(self, structures: Sequence[Structure]) -> None:
        self.structures = structures
        self.shape = (sum(len(x.places) for x in structures),)

    def split(self, values: Array) -> Iterator[tuple[Structure, Array]]:
        """Yield each structure with its rows of `values`."""
        stops = np.cumsum([len(structure.places) for structure in self.structures])
        return zip(self.structures, np.split(values, stops[:-1]), strict=True)

    def difference(self, other: "DenseGrid") -> str:
        ours = self.structures
        theirs = _named_like(other.structures, self.structures)
        if [x.name for x in ours] != [x.name for x in theirs]:
            return f"it has {_listed(theirs)}, not {_listed(ours)}."
        for own, its in zip(ours, theirs, strict=True):
            if not (own.shares_mesh_or_volume(its) and np.array_equal(own.places, its.places)):
                return f"its {its} is not at the places of {own}. Resample it."
        return ""

    def take(self, values: Array, source: Grid) -> Array:
        """Match by structure and vertex: an atlas may have the medial wall, or only the cortex."""
        if not isinstance(source, DenseGrid):
            return super().take(values, source)
        theirs = zip(
            _named_like(source.structures, self.structures), source.split(values), strict=True
        )
        given = {named.name: pair for named, pair in theirs}
        if not any(own.name in given for own in self.structures):
            raise ValueError(
                f"it has {_listed(source.structures)}, not {_listed(self.structures)}. "
                "A file that does not state its hemisphere needs hemi-L or hemi-R in its name."
            )
        parts = []
        for own in self.structures:
            its, part = given.get(own.name, (own, np.zeros(len(own.places), values.dtype)))
            if not own.shares_mesh_or_volume(its):
                raise ValueError(f"its {its} is not in the space of {own}. Resample it.")
            parts.append(its.spread(part)[own.places])
        return np.concatenate(parts)

    def searchlight(self, mask: Array, radius: float, meshes: Mapping[str, Mesh]) -> list[Array]:
        """No region crosses from one structure to another."""
        found: list[Array] = []
        for structure, inside in self.split(mask):
            if not len(places := structure.places[inside]):
                continue
            if structure.affine is not None:
                regions = _spheres(structure, places, radius)
            elif structure.name in meshes:
                regions = discs(meshes[structure.name], places, radius)
            else:
                advice = "Give its midthickness .surf.gii as surface, or --surface."
                raise ValueError(f"A searchlight needs the mesh of {structure}. {advice}")
            for region in regions:
                region += len(found)
            found += regions
        return found

    def edges(self, meshes: Mapping[str, Mesh]) -> Array:
        found = [np.empty((2, 0), int)]
        for structure, places in self.split(np.arange(self.shape[0])):
            index = structure.spread(places + 1) - 1
            if structure.affine is not None:
                found.append(face_neighbours(index.reshape(structure.shape)))
            elif structure.name in meshes:
                corners = index[meshes[structure.name].faces]
                found.append(np.array([corners.ravel(), np.roll(corners, 1, axis=1).ravel()]))
            else:
                raise ValueError(f"Clusters need the mesh of {structure}: give it as the surface.")
        return (pairs := np.hstack(found))[:, (pairs >= 0).all(axis=0)]

    def location(self, place: int) -> str:
        parts = self.split(np.arange(self.shape[0]))
        structure, own = next((x, own) for x, own in parts if place <= own[-1])
        unit = "vertex" if structure.affine is None else "voxel"
        return f"{structure.name} {unit} {structure.places[place - own[0]]}".strip()

    def meshes(self, surfaces: Sequence[Any]) -> dict[str, Mesh]:
        """Surfaces that state no hemisphere are taken in the order of the structures."""
        wanted = {x.name: x for x in self.structures if x.affine is None}
        given = list(map(read_mesh, surfaces))
        names = [mesh.structure for mesh in given]
        if len(names) == len(wanted) and "" in [*names, *wanted]:
            spare = iter([name for name in wanted if not name or name not in names])
            names = [name if name and name in wanted else next(spare) for name in names]
        if len(set(names)) < len(names) or not set(names) <= {*wanted, LEFT, RIGHT}:
            cause = f"{[mesh.name for mesh in given]} must be one surface for each hemisphere"
            raise ValueError(f"{cause}. If they do not say which, put hemi-L or hemi-R in names.")
        meshes = {name: mesh for name, mesh in zip(names, given, strict=True) if name in wanted}
        if given and not meshes:
            raise ValueError(f"{given[0].name} is not the mesh of {_listed(self.structures)}.")
        for name, mesh in meshes.items():
            if len(mesh.points) != wanted[name].shape[0]:
                cause = f"{mesh.name} has {len(mesh.points)} vertices"
                raise ValueError(f"{cause}, but the data are on {wanted[name]}.")
        return meshes


def _named_like(
    structures: Sequence[Structure], others: Sequence[Structure]
) -> Sequence[Structure]:
    """A lone surface that does not state its hemisphere may be either."""
    if len(structures) == len(others) == 1 and not (structures[0].name and others[0].name):
        return [replace(structures[0], name=others[0].name)]
    return structures


def _spheres(structure: Structure, places: Array, radius: float) -> list[Array]:
    """CIFTI lists voxels in any order, and `spheres` counts them in the volume's."""
    assert structure.affine is not None
    mask = np.zeros(structure.shape, dtype=bool)
    mask.flat[places] = True
    order = np.argsort(places).astype(np.int32)
    found = spheres(mask, structure.affine, radius)
    return [np.sort(order[found[rank]]) for rank in np.argsort(order)]


def _listed(structures: Sequence[Structure]) -> str:
    return ", ".join(map(str, structures[:3])) + f" and {len(structures) - 3} more" * (
        len(structures) > 3
    )
