"""A map on the cortex where its mesh is known, and otherwise place by place."""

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

#: The sizes of fsaverage5, fsaverage6 and fsaverage. Each begins with the vertices of the last.
_FSAVERAGES = (10242, 40962, 163842)
_SIDES = {LEFT: "left", RIGHT: "right"}
_MOST_NAMED_PARCELS = 20


def has_mesh(space: Space) -> bool:
    return bool(_meshes(space))


def surface_note(space: Space) -> str:
    """Return what a caption must add about how `plot_surface_map` draws."""
    if not (meshes := _meshes(space)):
        advice = " Give --surface to see the cortex." * isinstance(space.grid, DenseGrid)
        return f" Each {space.grid.unit} is drawn in the order of the file.{advice}"
    is_partial = len(meshes) < len(getattr(space.grid, "structures", ()))
    return " Only the surface is drawn; the file has the rest." * is_partial


def plot_surface_map(values: Array, ax: Any, space: Space, cmap: Any = "viridis") -> None:
    """Draw the positive ones of `values`, which has one for each place in the mask."""
    whole = np.zeros(space.mask.shape)
    whole[space.mask] = np.maximum(np.nan_to_num(values, posinf=0), 0)
    if isinstance(space.grid, DenseGrid) and (meshes := _meshes(space)):
        parts = [(x.spread(own), x.name) for x, own in space.grid.split(whole) if x.name in meshes]
        _plot_cortex([(own, name, meshes[name]) for own, name in parts], ax, cmap)
    else:
        _plot_in_order(whole, space, ax)


def _meshes(space: Space) -> dict[str, Mesh]:
    if space.meshes or not isinstance(space.grid, DenseGrid):
        return dict(space.meshes)
    found = {x.name: _template(x, x.spread(inside)) for x, inside in space.grid.split(space.mask)}
    return {name: mesh for name, mesh in found.items() if mesh is not None}


def _template(structure: Structure, inside: Array) -> Mesh | None:
    """Other meshes have as many vertices as fsaverage, but not its medial wall."""
    if structure.name not in _SIDES or structure.shape[0] not in _FSAVERAGES:
        return None
    mesh, is_wall = _fsaverage5(_SIDES[structure.name])
    inside = inside[: len(is_wall)]
    return mesh if inside[is_wall].mean() < 0.2 and inside[~is_wall].mean() > 0.7 else None


@cache
def _fsaverage5(side: str) -> tuple[Mesh, Array]:
    """nilearn is installed with this mesh, so nothing is downloaded."""
    from nilearn.datasets import fetch_surf_fsaverage
    from nilearn.surface import load_surf_data

    files = fetch_surf_fsaverage("fsaverage5")
    return read_mesh(files[f"infl_{side}"]), load_surf_data(files[f"thick_{side}"]) == 0


def _plot_cortex(parts: list[tuple[Array, str, Mesh]], ax: Any, cmap: Any) -> None:
    """Show each surface from the left and from the right, a column for each."""
    scale = ScalarMappable(Normalize(0, max(own.max() for own, *_ in parts) or 1.0), cmap)
    ax.set_axis_off()
    for column, (values, name, mesh) in enumerate(parts):
        outward = 1 if name == RIGHT else -1
        for row, side in enumerate([outward, -outward]):
            view = ax.inset_axes((column / len(parts), 0.5 - row / 2, 1 / len(parts), 0.44))
            _plot_view(values, mesh, side, scale, view)
            known = f"{_SIDES.get(name, '').title()}, {['lateral', 'medial'][row]}"
            view.set_title(known if name in _SIDES else f"From {'-+'[row]}x", fontsize="small")
    ax.figure.colorbar(scale, ax=ax, orientation="horizontal", shrink=0.6)


def _plot_view(values: Array, mesh: Mesh, side: int, scale: ScalarMappable, ax: Any) -> None:
    """Paint the triangles from far to near, as seen from the positive or negative `side` of x."""
    faces = mesh.faces[np.argsort(side * mesh.points[mesh.faces, 0].mean(axis=1))]
    corners = mesh.points[faces]
    peaks = values[faces].max(axis=1)
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    facing = np.abs(normals[:, :1]) / np.maximum(np.linalg.norm(normals, axis=1)[:, None], 1e-12)
    colors = np.where(peaks[:, None] > 0, scale.to_rgba(peaks)[:, :3], 0.85) * (0.6 + 0.4 * facing)
    outlines: Any = corners[..., 1:] * [side, 1]
    ax.add_collection(PolyCollection(outlines, facecolors=colors, antialiased=False, linewidths=0))
    ax.autoscale_view()
    ax.set_aspect("equal")
    ax.set_axis_off()


def _plot_in_order(values: Array, space: Space, ax: Any) -> None:
    """Give each structure, or each parcel, a row."""
    if isinstance(space.grid, DenseGrid):
        rows = {x.name or "Surface": own for x, own in space.grid.split(values)}
        for row, own in enumerate(rows.values()):
            shown = np.flatnonzero(own)
            heights = row + 0.8 * ((shown + 0.5) / len(own) - 0.5)
            ax.plot(own[shown], heights, ".", markersize=3 if len(own) < 1000 else 1, color="C0")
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
