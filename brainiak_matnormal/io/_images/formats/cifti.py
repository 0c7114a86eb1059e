"""CIFTI-2: grayordinates or parcels, in and out."""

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
        super().__init__([_structure(name, part) for name, _, part in axis.iter_structures()])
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
        # Subjects may have the same parcels at vertices of their own.
        is_same = other.names == self.names
        return "" if is_same else "it has other parcels, or another order of them."

    def image(self, values: Array, names: Sequence[str]) -> Any:
        return _scalars(values, names, self.axis, "ConnParcelScalr")

    def series(self, values: Array, tr: float, stem: Path) -> dict[Path, Any]:
        return {Path(f"{stem}.ptseries.nii"): _series(values, tr, self.axis, "ConnParcelSries")}

    def searchlight(self, mask: Array, radius: float, meshes: Mapping[str, Mesh]) -> list[Array]:
        raise ValueError("Parcels have no searchlight: give the dtseries that they were made from.")

    @property
    def medial_wall(self) -> Array:
        return np.array([bool(name and NO_REGION.search(name)) for name in self.names])


def cifti_stack(image: Any) -> ImageSeries:
    name = name_of(image)
    with reading(name):
        axes = [image.header.get_axis(i) for i in range(len(image.shape))]
    kinds = {BrainModelAxis: GrayordinateGrid, ParcelsAxis: ParcelGrid}
    if len(axes) != 2 or type(axes[0]) in kinds or type(axes[1]) not in kinds:
        found = " x ".join(type(axis).__name__ for axis in axes)
        raise ValueError(f"{name} must be time points or maps x places, but is {found}.")
    rows, places = axes

    def blocks() -> Iterator[Array]:
        # Each place's time course is stored in one piece, so the file is mapped or read whole.
        if (getattr(image.dataobj, "slope", 1), getattr(image.dataobj, "inter", 0)) != (1, 0):
            check_memory(16.0 * len(rows) * len(places), f"Reading {name}")
        with reading(name):
            values = np.asanyarray(image.dataobj)
        return in_blocks(values.T, precision(image))

    stated: dict[str, Any] = {}
    if isinstance(rows, SeriesAxis) and rows.unit == "SECOND":
        stated = {"tr": round(float(rows.step), 6), "start_time": float(rows.start)}
    elif isinstance(rows, LabelAxis):
        stated = {"labels": [{int(key): label[0] for key, label in rows.label[0].items()}]}
    grid = kinds[type(places)](places)
    path = image.get_filename() or ""
    return ImageSeries(grid, len(rows), precision(image), blocks, name, path, **stated)


def _structure(cifti_name: str, part: BrainModelAxis) -> Structure:
    name = cifti_name.removeprefix("CIFTI_STRUCTURE_").title().replace("_", "")
    if cifti_name in part.nvertices:
        return Structure(name, part.vertex, (int(part.nvertices[cifti_name]),))
    shape = tuple(map(int, part.volume_shape))
    return Structure(
        name, np.asarray(np.ravel_multi_index(part.voxel.T, shape)), shape, part.affine
    )


def _scalars(values: Array, names: Sequence[str], places: Any, intent: str) -> Any:
    return _image(values, (ScalarAxis(names), places), intent)


def _series(values: Array, tr: float, places: Any, intent: str) -> Any:
    return _image(values, (SeriesAxis(0, tr, values.shape[1]), places), intent)


def _image(values: Array, axes: tuple[Any, Any], intent: str) -> Any:
    image = nib.Cifti2Image(np.atleast_2d(values.T), axes)
    image.nifti_header.set_intent(intent, name=intent)
    return image
