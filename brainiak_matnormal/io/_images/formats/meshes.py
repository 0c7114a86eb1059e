"""Read surface meshes, and find the vertices within a geodesic distance of each other."""

import math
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
        name = str(source)
        with reading(name, "a GIFTI or FreeSurfer surface"):
            points, faces = nib.freesurfer.read_geometry(check_fetched(source))
        structure = structure_of(name)
        geometry = os.path.basename(name)
    else:
        image = load_image(source)
        name = name_of(image)
        is_gifti = isinstance(image, nib.GiftiImage)
        pointsets = image.get_arrays_from_intent("pointset") if is_gifti else []
        triangles = image.get_arrays_from_intent("triangle") if is_gifti else []
        if not (pointsets and triangles):
            raise ValueError(f"{name} is not a surface mesh: it lacks points or triangles.")
        points = pointsets[0].data
        faces = triangles[0].data
        structure = structure_of(image.get_filename() or "", image)
        geometry = f"{pointsets[0].meta.get('GeometricType')} {os.path.basename(name)}"
    has_valid_faces = faces.size and 0 <= faces.min() <= faces.max() < len(points)
    if not (np.isfinite(points).all() and has_valid_faces):
        raise ValueError(f"{name} is damaged: its points and triangles do not form a mesh.")
    geometry = geometry.lower().replace("hemisph", "")  # A "hemisphere" is not a "sphere".
    return Mesh(
        points=points.astype(float),
        faces=faces.astype(int),
        name=name,
        structure=structure,
        is_anatomical=not any(word in geometry for word in ("infl", "spher", "flat")),
    )


def discs(mesh: Mesh, vertices: Array, radius: float) -> list[Array]:
    """Return the geodesic disc of `radius` mm around each of `vertices`, as indices into them."""
    if not mesh.is_anatomical:
        cause = f"{mesh.name} is inflated, flat or a sphere, so its distances are not the brain's"
        warn(f"{cause}. Give the midthickness surface.")
    a, b, c = mesh.points[mesh.faces.T]
    area = np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2
    disc_fraction = np.pi * radius**2 / max(area, np.pi * radius**2)
    check_searchlight_memory(len(vertices), min(disc_fraction * len(mesh.points), len(vertices)))

    graph = _graph(mesh)
    disc_by_centre: dict[int, Array] = {}
    # The tree's order keeps neighbouring centres together. Paths from a batch of them are searched
    # only within their bounding box, widened by the radius, which no short path can leave.
    spatial_order = KDTree(mesh.points[vertices]).indices
    n_batches = math.ceil(len(spatial_order) / _BATCH)
    for centres in np.array_split(spatial_order, n_batches):
        centre_points = mesh.points[vertices[centres]]
        lower = centre_points.min(axis=0) - radius
        upper = centre_points.max(axis=0) + radius
        is_in_box = ((mesh.points >= lower) & (mesh.points <= upper)).all(axis=1)
        patch = np.flatnonzero(is_in_box)
        sources = np.searchsorted(patch, vertices[centres])
        distances = dijkstra(graph[patch][:, patch], indices=sources, limit=radius)
        members = np.flatnonzero(is_in_box[vertices]).astype(np.int32)
        is_within = distances[:, np.searchsorted(patch, vertices[members])] <= radius
        rows = rows_where(np.broadcast_to(members, is_within.shape), is_within)
        disc_by_centre.update(zip(centres.tolist(), rows, strict=True))
    return [disc_by_centre[centre] for centre in range(len(vertices))]


def _graph(mesh: Mesh) -> Any:
    """Return a sparse graph of distances between vertices, for shortest paths along the mesh.

    It has the mesh's edges, and a shortcut across each pair of triangles that share an edge. On a
    regular mesh, paths along edges alone are up to 15% too long; with the shortcuts, up to 4%.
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
    # Keep the shortest finite link between each pair of vertices.
    by_length = np.argsort(lengths)[: np.isfinite(lengths).sum()]
    pair_codes = pairs[by_length] @ [n_points, 1]
    _, first_of_pair = np.unique(pair_codes, return_index=True)
    kept = by_length[first_of_pair]
    # A sparse sum drops a zero, and with it the edge between two vertices at one point.
    weights = np.maximum(lengths[kept], 1e-12)
    upper = sparse.csr_matrix((weights, tuple(pairs[kept].T)), shape=(n_points, n_points))
    return upper + upper.T


def _unfolded_distance(edges: Array, tips: Array) -> Array:
    """Return the distance between the tips of two triangles, unfolded about their shared edge.

    It is infinite if the straight line between the tips misses that edge.
    """
    direction = edges[:, 1] - edges[:, 0]
    reach = tips - edges[:, :1]
    length = np.linalg.norm(direction, axis=1)
    along = np.einsum("ntx,nx->tn", reach, direction) / length
    height = np.linalg.norm(np.cross(reach, direction[:, None]), axis=2).T / length
    crossing = (along * height[::-1]).sum(axis=0)
    span = height.sum(axis=0)
    is_inside = (crossing > 0) & (crossing < length * span)
    return np.where(is_inside, np.hypot(along[0] - along[1], span), np.inf)
