"""Read and write values on the vertices of one or both hemispheres: GIFTI, or stored as volumes."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
from nibabel.gifti import GiftiDataArray, GiftiImage, GiftiMetaData

from ...._core.typing import Array
from ..voxels import in_blocks, load_image, name_of
from .dense import DenseGrid, Structure
from .sides import LEFT, RIGHT, STRUCTURE, hemisphere_stems, structure_of
from .stack import ImageSeries

#: The most voxels that a usual scan has along an axis, and that any has.
_LONGEST_AXIS = 512
_LONGEST_OF_ANY_SCAN = 4096

#: The numbers of vertices of fsaverage's and fsLR's meshes, and FreeSurfer's ``--reshape3d``.
_TEMPLATE_SIZES = (642, 2562, 10242, 32492, 40962, 163842)
_FSAVERAGE_AS_CUBE = (42, 47, 83)


class Hemispheres(NamedTuple):
    """The two GIFTI images that hold one map, or one set of maps, of both hemispheres."""

    left: Any
    right: Any


class VertexGrid(DenseGrid):
    kind = "GIFTI"
    suffix = ".func.gii"
    unit = "vertex"

    def image(self, values: Array, names: Sequence[str]) -> Any:
        images = [_metric(rows, names, structure.name) for structure, rows in self.split(values)]
        return images[0] if len(images) == 1 else Hemispheres(*images)

    def series(self, values: Array, tr: float, stem: Path) -> dict[Path, Any]:
        image = self.image(values, [""] * values.shape[1])
        images = image if isinstance(image, Hemispheres) else [image]
        stem_by_side = dict(zip((LEFT, RIGHT), hemisphere_stems(stem), strict=True))
        files = {}
        for structure, hemisphere in zip(self.structures, images, strict=True):
            for array in hemisphere.darrays:
                array.intent = nib.nifti1.intent_codes.code["time series"]
            side_stem = stem_by_side.get(structure.name, stem)
            files[Path(f"{side_stem}{self.suffix}")] = hemisphere
        return files

    def files(self, image: Any, stem: Path) -> dict[Path, Any]:
        if len(self.structures) == 1:
            return super().files(image, stem)
        paths = (Path(f"{side_stem}{self.suffix}") for side_stem in hemisphere_stems(stem))
        return dict(zip(paths, image, strict=True))


def gifti_stack(image: Any, source: Any) -> ImageSeries:
    """Return the time points or maps of a GIFTI image.

    nibabel loads a GIFTI file whole. To save memory, `image` is not kept, and the values are read
    again from `source` when they are needed.
    """
    name = name_of(image)
    path = image.get_filename() or ""
    if image.get_arrays_from_intent("pointset") or image.get_arrays_from_intent("triangle"):
        raise ValueError(f"{name} is a surface's mesh, and not values on it.")
    if image.get_arrays_from_intent("node index"):
        raise ValueError(f"{name} lists only some vertices: pad it to the whole mesh.")
    arrays = _columns(image)
    if len({len(array) for array in arrays}) != 1:
        raise ValueError(f"{name} must have arrays of one length, with a value for each vertex.")
    dtype = np.result_type(np.float32, *{array.dtype for array in arrays})

    def blocks() -> Iterator[Array]:
        for array in _columns(load_image(source)):
            yield from in_blocks(array, dtype)

    grid = surface_grid(structure_of(path, image), len(arrays[0]))
    length = sum(array.shape[1] for array in arrays)
    # Workbench leaves a table with one empty label in files that hold no labels.
    table = {entry.key: getattr(entry, "label", None) or "" for entry in image.labeltable.labels}
    labels = [table] if len(table) > 1 or image.get_arrays_from_intent("label") else []
    return ImageSeries(
        grid=grid,
        length=length,
        dtype=dtype,
        blocks=blocks,
        name=name,
        path=path,
        tr=_time_step(image),
        labels=labels,
    )


def is_surface_in_volume(image: Any) -> bool:
    """Whether the voxels are a mesh's vertices, as FreeSurfer's ``mri_vol2surf`` stores them."""
    shape = tuple(image.shape[:3])
    path = image.get_filename() or ""
    is_row = shape[1:2] == (1,) and shape[0] > _LONGEST_AXIS
    is_freesurfers = isinstance(image, nib.MGHImage) or bool(structure_of(path))
    return (
        shape == _FSAVERAGE_AS_CUBE
        or (min(shape) == 1 and max(shape) > _LONGEST_OF_ANY_SCAN)
        or (is_row and (is_freesurfers or math.prod(shape) in _TEMPLATE_SIZES))
    )


def as_surface(volume: ImageSeries) -> ImageSeries:
    """Reinterpret a volume as a surface, if `is_surface_in_volume` says that it is one."""
    size = math.prod(volume.grid.shape)

    def blocks() -> Iterator[Array]:
        return (block.reshape(size, -1, order="F") for block in volume.blocks())

    return replace(volume, grid=surface_grid(structure_of(volume.path), size), blocks=blocks)


def side_of(stack: ImageSeries) -> str | None:
    """Return the structure of one surface, "" if it is not stated, or None for other stacks."""
    structures = stack.grid.structures if isinstance(stack.grid, VertexGrid) else []
    return structures[0].name if len(structures) == 1 else None


def both_hemispheres(first: ImageSeries, second: ImageSeries) -> ImageSeries:
    """Join two hemispheres, left first. Files that do not say are taken as left and right."""
    is_swapped = side_of(first) == RIGHT or side_of(second) == LEFT
    left = second if is_swapped else first
    right = first if is_swapped else second
    name = f"{left.name} and {right.name}"
    if side_of(left) not in (LEFT, "") or side_of(right) not in (RIGHT, ""):
        raise ValueError(f"{name} must be GIFTI files of the left and the right hemisphere.")
    if left.length != right.length:
        raise ValueError(f"{name} have {left.length} and {right.length} time points or maps.")
    if left.tr and right.tr and not np.isclose(left.tr, right.tr, rtol=1e-3):
        raise ValueError(f"{name} state different TRs.")
    dtype = np.result_type(left.dtype, right.dtype)
    n_left = left.grid.shape[0]
    grid = VertexGrid([_whole_mesh(LEFT, n_left), _whole_mesh(RIGHT, right.grid.shape[0])])

    def blocks() -> Iterator[Array]:
        values = np.empty((*grid.shape, left.length), dtype, order="F")
        _fill(values[:n_left], left.blocks)
        _fill(values[n_left:], right.blocks)
        return in_blocks(values, dtype)

    labels = []
    if left.labels or right.labels:
        labels = [*(left.labels or [{}]), *(right.labels or [{}])]
    tr = left.tr or right.tr
    return replace(left, grid=grid, dtype=dtype, blocks=blocks, name=name, tr=tr, labels=labels)


def _fill(values: Array, blocks: Callable[[], Iterator[Array]]) -> None:
    """Copy blocks of time points into the columns of `values`."""
    start = 0
    for block in blocks():
        stop = start + block.shape[1]
        values[:, start:stop] = block
        start = stop


def _whole_mesh(structure: str, n_vertices: int) -> Structure:
    return Structure(structure, np.arange(n_vertices), (n_vertices,))


def surface_grid(structure: str, n_vertices: int) -> VertexGrid:
    return VertexGrid([_whole_mesh(structure, n_vertices)])


def _columns(image: Any) -> list[Array]:
    """Return vertices x time: most files have an array for each time point, some one for all."""
    arrays = [np.asarray(array.data) for array in image.darrays]
    return [array.reshape(len(array), -1) for array in arrays if array.ndim and array.size]


def _time_step(image: Any) -> float:
    """Return the stated TR, or zero. `read_timing` detects FreeSurfer's milliseconds by size."""
    for holder in (image.darrays[0], image):
        with suppress(KeyError, ValueError):
            step = float(holder.meta["TimeStep"])
            if step > 0:
                return step
    return 0.0


def _metric(values: Array, names: Sequence[str], structure: str) -> Any:
    """Return a GIFTI image of one structure, with a named array for each map."""
    maps = zip(np.atleast_2d(values.T), names, strict=True)
    arrays = [GiftiDataArray(np.ascontiguousarray(row), meta={"Name": name}) for row, name in maps]
    meta = GiftiMetaData({STRUCTURE: structure} if structure else {})
    return GiftiImage(meta=meta, darrays=arrays)
