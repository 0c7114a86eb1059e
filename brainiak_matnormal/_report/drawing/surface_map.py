"""Maps of surface data: on the cortex if its mesh is known, and otherwise in the file's order."""

from functools import cache
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize

from ..._core.typing import Array
from ...io._images.formats.dense import DenseGrid, Structure
from ...io._images.formats.meshes import Mesh, read_mesh
from ...io._images.formats.sides import LEFT, RIGHT
from ...io._images.spaces import Space

#: The sizes of fsaverage5, fsaverage6 and fsaverage. Each starts with the previous one's vertices.
_FSAVERAGES = (10242, 40962, 163842)
_SIDES = {LEFT: "left", RIGHT: "right"}
_MOST_NAMED_PARCELS = 20


def has_mesh(space: Space) -> bool:
    return bool(_meshes(space))


def surface_note(space: Space) -> str:
    """Return the sentences that a caption needs about how `plot_surface_map` draws this space."""
    meshes = _meshes(space)
    if not meshes:
        note = f" Each {space.grid.unit} is drawn in the order of the file."
        if isinstance(space.grid, DenseGrid):
            note += " Pass --surface to draw the map on the cortex."
        return note
    if len(meshes) < len(getattr(space.grid, "structures", ())):
        return " Only the surface is drawn. The other structures are in the saved map."
    return ""


def plot_surface_map(values: Array, ax: Any, space: Space, cmap: Any = "viridis") -> None:
    """Draw the positive `values`. There is one value for each vertex or parcel in the mask."""
    unmasked = np.zeros(space.mask.shape)
    unmasked[space.mask] = np.maximum(np.nan_to_num(values, posinf=0), 0)
    meshes = _meshes(space)
    if isinstance(space.grid, DenseGrid) and meshes:
        surfaces = [
            (structure.name, structure.spread(structure_values))
            for structure, structure_values in space.grid.split(unmasked)
            if structure.name in meshes
        ]
        _plot_cortex(surfaces, meshes, ax, cmap)
    else:
        _plot_in_order(unmasked, space, ax)


def _meshes(space: Space) -> dict[str, Mesh]:
    """Return each structure's mesh: the user's, or else fsaverage5 if the data are on fsaverage."""
    if space.meshes or not isinstance(space.grid, DenseGrid):
        return dict(space.meshes)
    templates = {
        structure.name: _template(structure, structure.spread(in_mask))
        for structure, in_mask in space.grid.split(space.mask)
    }
    return {name: mesh for name, mesh in templates.items() if mesh is not None}


def _template(structure: Structure, inside: Array) -> Mesh | None:
    """Return the fsaverage5 mesh if the structure is on an fsaverage surface, or else None.

    Other meshes can have as many vertices, so the mask must also match fsaverage's medial wall.
    """
    if structure.name not in _SIDES or structure.shape[0] not in _FSAVERAGES:
        return None
    mesh, is_wall = _fsaverage5(_SIDES[structure.name])
    inside = inside[: len(is_wall)]
    excludes_wall = inside[is_wall].mean() < 0.2
    covers_cortex = inside[~is_wall].mean() > 0.7
    return mesh if excludes_wall and covers_cortex else None


@cache
def _fsaverage5(side: str) -> tuple[Mesh, Array]:
    """Return the inflated mesh and its medial wall. nilearn ships them, so there is no download."""
    from nilearn.datasets import fetch_surf_fsaverage
    from nilearn.surface import load_surf_data

    files = fetch_surf_fsaverage("fsaverage5")
    return read_mesh(files[f"infl_{side}"]), load_surf_data(files[f"thick_{side}"]) == 0


def _plot_cortex(
    surfaces: list[tuple[str, Array]], meshes: dict[str, Mesh], ax: Any, cmap: Any
) -> None:
    """Draw a column for each surface's name and values, with a lateral and a medial view."""
    highest = max(values.max() for _, values in surfaces) or 1.0
    scale = ScalarMappable(Normalize(0, highest), cmap)
    ax.set_axis_off()
    n_columns = len(surfaces)
    for column, (name, values) in enumerate(surfaces):
        outward = 1 if name == RIGHT else -1
        if name in _SIDES:
            hemisphere = _SIDES[name].title()
            titles = [f"{hemisphere}, lateral", f"{hemisphere}, medial"]
        else:
            titles = ["From -x", "From +x"]
        for row, side in enumerate([outward, -outward]):
            view = ax.inset_axes((column / n_columns, 0.5 - row / 2, 1 / n_columns, 0.44))
            _plot_view(values, meshes[name], side, scale, view)
            view.set_title(titles[row], fontsize="small")
    ax.figure.colorbar(scale, ax=ax, orientation="horizontal", shrink=0.6)


def _plot_view(values: Array, mesh: Mesh, side: int, scale: ScalarMappable, ax: Any) -> None:
    """Paint the triangles from far to near, as seen from the positive or negative `side` of x."""
    nearness = side * mesh.points[mesh.faces, 0].mean(axis=1)
    faces = mesh.faces[np.argsort(nearness)]
    corners = mesh.points[faces]
    peaks = values[faces].max(axis=1)
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    facing = np.abs(normals[:, :1]) / np.maximum(np.linalg.norm(normals, axis=1)[:, None], 1e-12)
    unshaded = np.where(peaks[:, None] > 0, scale.to_rgba(peaks)[:, :3], 0.85)
    colors = unshaded * (0.6 + 0.4 * facing)
    outlines: Any = corners[..., 1:] * [side, 1]
    ax.add_collection(PolyCollection(outlines, facecolors=colors, antialiased=False, linewidths=0))
    ax.autoscale_view()
    ax.set_aspect("equal")
    ax.set_axis_off()


def _plot_in_order(values: Array, space: Space, ax: Any) -> None:
    """Draw values without a mesh, in a row for each structure or parcel."""
    if isinstance(space.grid, DenseGrid):
        rows = {
            structure.name or "Surface": row_values
            for structure, row_values in space.grid.split(values)
        }
        for row, row_values in enumerate(rows.values()):
            shown = np.flatnonzero(row_values)
            heights = row + 0.8 * ((shown + 0.5) / len(row_values) - 0.5)
            ax.plot(
                row_values[shown],
                heights,
                ".",
                markersize=3 if len(row_values) < 1000 else 1,
                color="C0",
            )
        names = list(rows)
    else:
        ax.barh(np.arange(len(values)), values)
        names = list(getattr(space.grid, "names", []))
        if len(names) > _MOST_NAMED_PARCELS:
            ax.set_ylabel("Parcel")
            names = []
    if names:
        ax.set_yticks(range(len(names)), names, fontsize="small", parse_math=False)
    ax.set_xlim(left=0)
    ax.invert_yaxis()
