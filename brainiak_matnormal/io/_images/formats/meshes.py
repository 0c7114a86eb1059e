"""Surfaces, and the vertices that lie near each other along them."""

import os
from dataclasses import dataclass
from typing import Any

import nibabel as nib
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from ...._core.typing import Array
from ...._core.warn import warn
from ..._tables.text import check_fetched
from ..voxels import load_image, name_of, reading
from .sides import structure_of
from .spheres import check_searchlight_memory, rows_where

_BATCH = 256


@dataclass(frozen=True)
class Mesh:
    """Points in millimetres, (n_vertices, 3), and the triangles between them, (n_faces, 3)."""

    points: Array
    faces: Array
    name: str
    structure: str
    is_anatomical: bool = True


def read_mesh(source: Any) -> Mesh:
    """Read a GIFTI surface, or one of FreeSurfer's such as ``lh.white``."""
    if isinstance(source, str | os.PathLike) and not str(source).endswith((".gii", ".gii.gz")):
        with reading(name := str(source), "a GIFTI or FreeSurfer surface"):
            points, faces = nib.freesurfer.read_geometry(check_fetched(source))
        structure = structure_of(name)
        geometry = os.path.basename(name)
    else:
        image = load_image(source)
        name = name_of(image)
        is_gifti = isinstance(image, nib.GiftiImage)
        intents = ["pointset", "triangle"] if is_gifti else []
        arrays = [x for intent in intents for x in image.get_arrays_from_intent(intent)[:1]]
        if len(arrays) != 2:
            raise ValueError(f"{name} is no surface: it lacks points or triangles.")
        points, faces = (array.data for array in arrays)
        structure = structure_of(image.get_filename() or "", image)
        geometry = f"{arrays[0].meta.get('GeometricType')} {os.path.basename(name)}"
    if not (
        np.isfinite(points).all() and faces.size and 0 <= faces.min() <= faces.max() < len(points)
    ):
        raise ValueError(f"{name} is damaged: its triangles do not join its points.")
    is_anatomical = not any(
        x in geometry.lower().replace("hemisph", "") for x in ("infl", "spher", "flat")
    )
    return Mesh(points.astype(float), faces.astype(int), name, structure, is_anatomical)


def discs(mesh: Mesh, vertices: Array, radius: float) -> list[Array]:
    """Return, for each of `vertices`, the positions of those within `radius` along the mesh."""
    if not mesh.is_anatomical:
        cause = f"{mesh.name} is inflated, flat or a sphere, so its distances are not the brain's"
        warn(f"{cause}. Give the midthickness surface.")
    a, b, c = mesh.points[mesh.faces.T]
    area = np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2
    share = np.pi * radius**2 / max(area, np.pi * radius**2)
    check_searchlight_memory(len(vertices), min(share * len(mesh.points), len(vertices)))
    graph = _graph(mesh)
    found = dict[int, Array]()
    # Neighbouring centres share a small patch of the mesh, which no short path leaves.
    nearby = KDTree(mesh.points[vertices]).indices
    for centres in np.array_split(nearby, -(-len(nearby) // _BATCH)):
        own = mesh.points[vertices[centres]]
        is_near = (mesh.points >= own.min(axis=0) - radius) & (
            mesh.points <= own.max(axis=0) + radius
        )
        patch = np.flatnonzero(is_near := is_near.all(axis=1))
        sources = np.searchsorted(patch, vertices[centres])
        distances = dijkstra(graph[patch][:, patch], indices=sources, limit=radius)
        members = np.flatnonzero(is_near[vertices]).astype(np.int32)
        is_within = distances[:, np.searchsorted(patch, vertices[members])] <= radius
        rows = rows_where(np.broadcast_to(members, is_within.shape), is_within)
        found.update(zip(centres.tolist(), rows, strict=True))
    return [found[centre] for centre in range(len(vertices))]


def _graph(mesh: Mesh) -> Any:
    """Join vertices by the edges, and straight across each two triangles that share an edge.

    Along edges alone, a path on a regular mesh is up to 15% too long; with these, up to 4%.
    """
    corners = np.vstack([np.roll(mesh.faces, shift, axis=1) for shift in range(3)])
    edges = np.sort(corners[:, :2], axis=1)
    order = np.lexsort(edges.T)
    edges = edges[order]
    opposite = corners[order, 2]
    lengths = np.linalg.norm(mesh.points[edges[:, 1]] - mesh.points[edges[:, 0]], axis=1)
    shared = np.flatnonzero((edges[1:] == edges[:-1]).all(axis=1) & (lengths[1:] > 0))
    tips = np.c_[opposite[shared], opposite[shared + 1]]
    across = _unfolded_distance(mesh.points[edges[shared]], mesh.points[tips])

    pairs = np.vstack([edges, np.sort(tips, axis=1)])
    lengths = np.r_[lengths, across]
    n_points = len(mesh.points)
    shortest = np.argsort(lengths)[: np.isfinite(lengths).sum()]
    kept = shortest[np.unique(pairs[shortest] @ [n_points, 1], return_index=True)[1]]
    # A sparse sum drops a zero, and with it the edge between two vertices at one point.
    weights = np.maximum(lengths[kept], 1e-12)
    upper = sparse.csr_matrix((weights, tuple(pairs[kept].T)), shape=(n_points, n_points))
    return upper + upper.T


def _unfolded_distance(edges: Array, tips: Array) -> Array:
    """Lay two triangles flat and join their tips; infinity if that line misses their edge."""
    direction = edges[:, 1] - edges[:, 0]
    reach = tips - edges[:, :1]
    length = np.linalg.norm(direction, axis=1)
    along = np.einsum("ntx,nx->tn", reach, direction) / length
    height = np.linalg.norm(np.cross(reach, direction[:, None]), axis=2).T / length
    crossing = (along * height[::-1]).sum(axis=0)
    span = height.sum(axis=0)
    is_inside = (crossing > 0) & (crossing < length * span)
    return np.where(is_inside, np.hypot(along[0] - along[1], span), np.inf)
