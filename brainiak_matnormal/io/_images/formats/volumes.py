"""NIfTI and other volumes, in and out."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import nibabel as nib
import numpy as np

from ...._core.typing import Array
from ..voxels import name_of, precision, volume_blocks
from .meshes import Mesh
from .spheres import spheres
from .stack import Grid, Stack

#: NIfTI's codes for seconds, milliseconds and microseconds. Higher ones are not units of time.
_SECONDS = {8: 1.0, 16: 1e-3, 24: 1e-6}

_LONGEST_NIFTI1_AXIS = 32767

#: NIfTI's codes for metres, millimetres and microns.
_MILLIMETRES = {1: 1000.0, 2: 1.0, 3: 0.001}

_SPACE_FIELDS = [
    *("qform_code", "quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
    *("sform_code", "srow_x", "srow_y", "srow_z"),
]


class VolumeGrid(Grid):
    """The voxels that `images` share. Results keep their kind, space codes and spatial unit."""

    kind, suffix, unit = "a volume", ".nii.gz", "voxel"

    def __init__(self, *images: Any) -> None:
        self.images, self.shape = images, tuple(map(int, images[0].shape[:3]))

    def difference(self, other: "VolumeGrid") -> str:
        advice = "Resample it; a mask or an atlas by nearest neighbour."
        if other.shape != self.shape:
            return f"its shape is {other.shape}, not {self.shape}. {advice}"
        is_same = _have_same_affine(other.images[0], self.images[0])
        return "" if is_same else f"its affine differs. {advice}"

    def image(self, values: Array, names: Sequence[str]) -> Any:
        """NIfTI has no place for `names`. It is NIfTI-2 where NIfTI-1 cannot hold so many maps."""
        return _image_like(values, self.images)

    def searchlight(self, mask: Array, radius: float, meshes: Mapping[str, Mesh]) -> list[Array]:
        return spheres(mask, affine_in_mm(self.images[0]), radius)


def volume_stack(image: Any) -> Stack:
    name, dtype = name_of(image), image.get_data_dtype()
    if dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, but holds {dtype}.")
    if min(image.shape) < 1:
        raise ValueError(f"{name} has shape {image.shape}, and so no voxels.")
    length = math.prod(image.shape[3:])
    if len(image.shape) > 4 and length > 1:
        raise ValueError(f"{name} has shape {image.shape}: it must be 3-D or 4-D.")
    path = image.get_filename() or ""
    if image.affine is None:
        image = type(image)(image.dataobj, image.header.get_best_affine(), image.header)
    blocks = partial(volume_blocks, image)
    return Stack(VolumeGrid(image), length, precision(image), blocks, name, path, *_timing(image))


def affine_in_mm(image: Any) -> Array:
    """Return the affine from voxels to millimetres, whatever unit the header states."""
    return np.diag([*[_unit_in_mm(image)] * 3, 1]) @ image.affine


def _timing(image: Any) -> tuple[float, float]:
    """Return the header's TR and time offset in seconds, or zero for what it does not state."""
    header, is_series = image.header, len(image.shape) > 3
    is_nifti = hasattr(header, "get_xyzt_units")
    unit = int(header["xyzt_units"]) & 0b111000 if is_nifti else 0
    step = float(header.get_zooms()[3] if is_series else header["pixdim"][4] if is_nifti else 0)
    # Without a unit or a time axis, a step of one is what a header holds when nobody has set it.
    is_set = step > 0 and unit in (0, *_SECONDS) and (step != 1 or bool(unit and is_series))
    offset, seconds = float(header["toffset"]) if is_nifti else 0.0, _SECONDS.get(unit, 1)
    return round(step * seconds, 6) if is_set else 0.0, offset * seconds


def _image_like(volume: Array, sources: Sequence[Any]) -> Any:
    """Take the space from the first source that names one, and the unit likewise."""
    niftis = [source for source in sources if isinstance(source, nib.Nifti1Pair)]
    is_wide = max(volume.shape) > _LONGEST_NIFTI1_AXIS
    is_nifti2 = is_wide or any(isinstance(x.header, nib.Nifti2Header) for x in niftis)
    kind = nib.Nifti2Image if is_nifti2 else nib.Nifti1Image
    if not niftis:
        return kind(volume, sources[0].affine)
    space = next(filter(_names_its_space, niftis), niftis[0])
    header = kind.header_class()
    for field in _SPACE_FIELDS:
        header[field] = space.header[field]
    header["pixdim"][:4] = space.header["pixdim"][:4]
    alike = [x for x in niftis if np.allclose(x.affine, space.affine, atol=1e-3)]
    header["xyzt_units"] = next(filter(None, map(_unit_code, [space, *alike])), 0)
    return kind(volume, space.affine, header)


def _names_its_space(image: Any) -> bool:
    """A lone sform that is "aligned" is what nibabel writes when it is told nothing."""
    return bool(image.header["qform_code"]) or image.header["sform_code"] not in (0, 2)


def _unit_code(image: Any) -> int:
    code = int(image.header["xyzt_units"]) % 8 if isinstance(image, nib.Nifti1Pair) else 0
    return code if code in _MILLIMETRES else 0


def _unit_in_mm(image: Any) -> float:
    return _MILLIMETRES.get(_unit_code(image), 1.0)


def _have_same_affine(image: Any, reference: Any) -> bool:
    """Compare to within a micron. A mask is often saved with a run's affine but not its unit."""
    tolerance = 1e-3 / max(_unit_in_mm(image), _unit_in_mm(reference))
    return np.allclose(image.affine, reference.affine, atol=tolerance) or np.allclose(
        affine_in_mm(image), affine_in_mm(reference), atol=1e-3
    )
