"""Read and write CIFTI-2 files of grayordinates or parcels."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.cifti2 import BrainModelAxis, LabelAxis, ParcelsAxis, ScalarAxis, SeriesAxis

from ...._core.memory import check_memory
from ...._core.typing import Array
from ..voxels import in_blocks, name_of, precision, reading
from .dense import DenseGrid, Structure
from .meshes import Mesh
from .sides import NO_REGION
from .stack import Grid, ImageSeries


class GrayordinateGrid(DenseGrid):
    kind = "dense CIFTI"
    suffix = ".dscalar.nii"
    unit = "grayordinate"

    def __init__(self, axis: BrainModelAxis) -> None:
        super().__init__([_structure(name, model) for name, _, model in axis.iter_structures()])
        self.axis = axis

    def image(self, values: Array, names: Sequence[str]) -> Any:
        return _scalars(values, names, self.axis, "ConnDenseScalar")

    def series(self, values: Array, tr: float, stem: Path) -> dict[Path, Any]:
        return {Path(f"{stem}.dtseries.nii"): _series(values, tr, self.axis, "ConnDenseSeries")}


class ParcelGrid(Grid):
    kind = "parcellated CIFTI"
    suffix = ".pscalar.nii"
    unit = "parcel"

    def __init__(self, axis: ParcelsAxis) -> None:
        self.axis = axis
        self.names = list(map(str, axis.name))
        self.shape = (len(axis),)

    def difference(self, other: "ParcelGrid") -> str:
        # Only names are compared: the same parcel may cover other vertices in another subject.
        is_same = other.names == self.names
        return "" if is_same else "its parcels differ, or are in another order."

    def image(self, values: Array, names: Sequence[str]) -> Any:
        return _scalars(values, names, self.axis, "ConnParcelScalr")

    def series(self, values: Array, tr: float, stem: Path) -> dict[Path, Any]:
        return {Path(f"{stem}.ptseries.nii"): _series(values, tr, self.axis, "ConnParcelSries")}

    def searchlight(self, mask: Array, radius: float, meshes: Mapping[str, Mesh]) -> list[Array]:
        raise ValueError(
            "A searchlight cannot run on parcels: give the dtseries that they were made from."
        )

    @property
    def medial_wall(self) -> Array:
        return np.array([bool(name and NO_REGION.search(name)) for name in self.names])


def cifti_stack(image: Any) -> ImageSeries:
    """Return the time points or maps of a CIFTI image, without reading their values."""
    name = name_of(image)
    with reading(name):
        axes = [image.header.get_axis(i) for i in range(len(image.shape))]
    grid_types = {BrainModelAxis: GrayordinateGrid, ParcelsAxis: ParcelGrid}
    if len(axes) != 2 or type(axes[0]) in grid_types or type(axes[1]) not in grid_types:
        axis_types = " x ".join(type(axis).__name__ for axis in axes)
        raise ValueError(
            f"{name} must be time points or maps x grayordinates or parcels, but is {axis_types}."
        )
    map_axis, space_axis = axes

    def blocks() -> Iterator[Array]:
        # Each time course is stored in one piece, so the file is memory-mapped or, if its values
        # are scaled, read whole.
        slope = getattr(image.dataobj, "slope", 1)
        intercept = getattr(image.dataobj, "inter", 0)
        if slope != 1 or intercept != 0:
            check_memory(16.0 * len(map_axis) * len(space_axis), f"Reading {name}")
        with reading(name):
            values = np.asanyarray(image.dataobj)
        return in_blocks(values.T, precision(image))

    metadata: dict[str, Any] = {}
    if isinstance(map_axis, SeriesAxis) and map_axis.unit == "SECOND":
        metadata = {"tr": round(float(map_axis.step), 6), "start_time": float(map_axis.start)}
    elif isinstance(map_axis, LabelAxis):
        metadata = {"labels": [{int(key): label[0] for key, label in map_axis.label[0].items()}]}
    return ImageSeries(
        grid=grid_types[type(space_axis)](space_axis),
        length=len(map_axis),
        dtype=precision(image),
        blocks=blocks,
        name=name,
        path=image.get_filename() or "",
        **metadata,
    )


def _structure(cifti_name: str, model: BrainModelAxis) -> Structure:
    name = cifti_name.removeprefix("CIFTI_STRUCTURE_").title().replace("_", "")
    if cifti_name in model.nvertices:
        return Structure(name, model.vertex, (int(model.nvertices[cifti_name]),))
    shape = tuple(map(int, model.volume_shape))
    flat_indices = np.asarray(np.ravel_multi_index(model.voxel.T, shape))
    return Structure(name, places=flat_indices, shape=shape, affine=model.affine)


def _scalars(values: Array, names: Sequence[str], space_axis: Any, intent: str) -> Any:
    return _image(values, (ScalarAxis(names), space_axis), intent)


def _series(values: Array, tr: float, space_axis: Any, intent: str) -> Any:
    return _image(values, (SeriesAxis(0, tr, values.shape[1]), space_axis), intent)


def _image(values: Array, axes: tuple[Any, Any], intent: str) -> Any:
    image = nib.Cifti2Image(np.atleast_2d(values.T), axes)
    image.nifti_header.set_intent(intent, name=intent)
    return image
