"""NIfTI and other volumes, in and out."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from scipy import ndimage

from ...._core.typing import Array
from ...._core.warn import warn
from ..._tables.matlab import read_matlab
from ..._tables.text import check_fetched
from ..names import stated
from ..voxels import name_of, precision, volume_blocks
from .meshes import Mesh
from .spheres import face_neighbours, spheres
from .stack import Grid, ImageSeries

#: NIfTI's codes for seconds, milliseconds and microseconds. Higher ones are not units of time.
_SECONDS = {8: 1.0, 16: 1e-3, 24: 1e-6}

_LONGEST_NIFTI1_AXIS = 32767

#: NIfTI's codes for metres, millimetres and microns.
_MILLIMETRES = {1: 1000.0, 2: 1.0, 3: 0.001}

#: What NIfTI's codes say of the space. "Aligned", which nibabel writes by default, says nothing.
_SPACE_CODES = {1: "the scanner's space", 3: "Talairach space", 4: "MNI space"}

_SPACE_FIELDS = [
    *("qform_code", "quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
    *("sform_code", "srow_x", "srow_y", "srow_z"),
]


class VolumeGrid(Grid):
    """The voxels that `images` share. Results keep their kind, space codes and spatial unit."""

    kind = "a volume"
    suffix = ".nii.gz"
    unit = "voxel"

    def __init__(self, *images: Any) -> None:
        self.images = images
        self.shape = tuple(map(int, images[0].shape[:3]))

    def difference(self, other: "VolumeGrid") -> str:
        if other.shape != self.shape:
            return f"its shape is {other.shape}, not {self.shape}. Resample it."
        is_same = _have_same_affine(other.images[0], self.images[0])
        return "" if is_same else "its affine differs. Resample it."

    def take(self, values: Array, source: Grid) -> Array:
        """Give each voxel the value of the nearest one of `source`, or zero beyond its edge."""
        if not isinstance(source, VolumeGrid) or not (cause := self.difference(source)):
            return super().take(values, source)
        ours = self.images[0]
        theirs = source.images[0]
        if not (states_space(ours) and states_space(theirs)):
            raise ValueError(f"{cause} That cannot be done here, as an image states no space.")
        to_voxels = np.linalg.pinv(affine_in_mm(theirs))
        rounded = (mapping := to_voxels @ affine_in_mm(ours)).round()
        _check_same_space(_named_space(ours), _named_space(theirs))
        if np.allclose(mapping, rounded, atol=1e-3) and np.abs(rounded[:3, :3]).sum() == 3:
            mapping = rounded  # The same voxels, in another order or with another border.
        else:
            _check_same_space(*_spaces_by_header(ours, theirs))
            warn(f"{name_of(theirs)} is resampled to the runs' grid, by nearest neighbour.")
            # A micron's shift decides between equally near voxels, whatever their storage order.
            mapping[:, 3] += to_voxels @ [1e-3, 1e-3, 1e-3, 0]
        options = {"output_shape": self.shape, "order": 0, "mode": "grid-constant"}
        taken = ndimage.affine_transform(values.astype(np.int32), mapping[:3], **options)
        return taken.astype(values.dtype)

    def image(self, values: Array, names: Sequence[str]) -> Any:
        """NIfTI has no place for `names`. It is NIfTI-2 where NIfTI-1 cannot hold so many maps."""
        image = _image_like(values, self.images)
        image.extra["space"] = next(filter(None, map(_named_space, self.images[::-1])), "")
        return image

    def searchlight(self, mask: Array, radius: float, meshes: Mapping[str, Mesh]) -> list[Array]:
        return spheres(mask, affine_in_mm(self.images[0]), radius)

    def series(self, values: Array, tr: float, stem: Path) -> dict[Path, Any]:
        header = (image := self.image(values, [])).header
        header["pixdim"][4] = tr
        header["xyzt_units"] = _unit_code(image) + 8
        return self.files(image, stem)

    def edges(self, meshes: Mapping[str, Mesh]) -> Array:
        return face_neighbours(np.arange(math.prod(self.shape)).reshape(self.shape))

    def location(self, place: int) -> str:
        point = affine_in_mm(self.images[0])[:3] @ [*np.unravel_index(place, self.shape), 1]
        return "x {:g}, y {:g}, z {:g} mm".format(*point.round(1))


def volume_stack(image: Any) -> ImageSeries:
    name = name_of(image)
    dtype = image.get_data_dtype()
    if dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, but holds {dtype}.")
    if min(image.shape) < 1:
        raise ValueError(f"{name} has shape {image.shape}, and so no voxels.")
    length = math.prod(image.shape[3:])
    # AFNI keeps a bucket's maps along the fifth axis.
    if length not in (1, *image.shape[3:5]):
        raise ValueError(f"{name} has shape {image.shape}: it must be 3-D or 4-D.")
    path = image.get_filename() or ""
    if image.affine is None:
        image = type(image)(image.dataobj, image.header.get_best_affine(), image.header)
    blocks = partial(volume_blocks, image)
    return ImageSeries(
        VolumeGrid(image), length, precision(image), blocks, name, path, *_timing(image)
    )


def check_resliced(run: ImageSeries) -> None:
    """SPM's "Realign: Estimate" leaves the volumes' positions in a ``.mat`` beside a 4-D image."""
    positions = np.empty(0)
    if (
        isinstance(run.grid, VolumeGrid)
        and (path := check_fetched(_mat_beside(run.path))).is_file()
    ):
        with suppress(ValueError, KeyError):  # FSL's designs and SPM's conditions end in .mat too.
            positions = np.asarray(read_matlab(path, ["mat"])["mat"], float)
    is_stated = positions.ndim == 3 and positions.any()
    if is_stated and np.ptp(positions[..., positions.any(axis=(0, 1))], 2).max() > 1e-3:
        raise ValueError(
            f"{run.name} is not resliced: {path.name} gives its volumes different positions. "
            "Give the resliced or normalised run."
        )


def states_space(image: Any) -> bool:
    """Without a space code, or for Analyze SPM's ``.mat``, the affine and its sides are a guess."""
    if isinstance(image, nib.Nifti1Pair):
        return bool(image.header["sform_code"] or image.header["qform_code"])
    if not isinstance(image, nib.AnalyzeImage):
        return True
    is_own = not np.allclose(image.affine, image.header.get_best_affine())
    return is_own or _mat_beside(image.get_filename() or "").is_file()


def affine_in_mm(image: Any) -> Array:
    """Return the affine from voxels to millimetres, whatever unit the header states."""
    return np.diag([*[_unit_in_mm(image)] * 3, 1]) @ image.affine


def _timing(image: Any) -> tuple[float, float]:
    """Return the header's TR and time offset in seconds, or zero for what it does not state."""
    header = image.header
    is_series = len(image.shape) > 3
    is_nifti = hasattr(header, "get_xyzt_units")
    unit = int(header["xyzt_units"]) & 0b111000 if is_nifti else 0
    step = float(header.get_zooms()[3] if is_series else header["pixdim"][4] if is_nifti else 0)
    # Without a unit or a time axis, a step of one is what a header holds when nobody has set it.
    is_set = step > 0 and unit in (0, *_SECONDS) and (step != 1 or bool(unit and is_series))
    offset = float(header["toffset"]) if is_nifti else 0.0
    seconds = _SECONDS.get(unit, 1)
    return round(step * seconds, 6) if is_set else 0.0, offset * seconds


def _image_like(volume: Array, sources: Sequence[Any]) -> Any:
    """Take the space from the first source that names one, and the unit likewise."""
    niftis = [source for source in sources if isinstance(source, nib.Nifti1Pair)]
    is_wide = max(volume.shape) > _LONGEST_NIFTI1_AXIS
    is_nifti2 = is_wide or any(isinstance(x.header, nib.Nifti2Header) for x in niftis)
    kind = nib.Nifti2Image if is_nifti2 else nib.Nifti1Image
    if not niftis and states_space(sources[0]):
        return kind(volume, sources[0].affine)
    if not niftis:
        header = kind.header_class()
        header.set_data_shape(volume.shape)
        header["pixdim"][1:4] = sources[0].header.get_zooms()[:3]
        return kind(volume, header.get_best_affine(), header)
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


def _mat_beside(path: str) -> Path:
    return Path(os.path.expanduser(re.sub(r"\.(nii|img|hdr)(\.gz)?$", "", path) + ".mat"))


def _named_space(image: Any) -> str:
    """Return the space in a BIDS name, or that of the image that this one was made like."""
    own = stated((path := Path(image.get_filename() or "")).name.partition(".")[0])
    # fMRIPrep's anatomical images state a space only if it is not their own.
    is_anatomical = "sub" in own and path.absolute().parent.name == "anat"
    implied = "T1w" * (is_anatomical and _coded_space(image) == _SPACE_CODES[1])
    return own.get("space") or own.get("tpl") or image.extra.get("space") or implied


def _spaces_by_header(run: Any, other: Any) -> list[str]:
    """Names are believed before codes, which many tools set carelessly."""
    names, codes = (
        [read(image) for image in (run, other)] for read in (_named_space, _coded_space)
    )
    if names[0] and not names[1] and codes[1] == _SPACE_CODES[4] and "MNI" not in names[0]:
        names[1] = codes[1]
    return names if any(names) else codes


def _check_same_space(ours: str, theirs: str) -> None:
    """A name that is empty or less exact, as MNI152 beside MNI152NLin6Asym, is no other space."""
    first, second = sorted("t1w" if x == "anat" else x.lower() for x in (ours, theirs))
    if not second.startswith(first):
        raise ValueError(f"it is in {theirs}, and the runs in {ours}. Transform it to their space.")


def _coded_space(image: Any) -> str:
    header = image.header if isinstance(image, nib.Nifti1Pair) else None
    return _SPACE_CODES.get(int(header["sform_code"] or header["qform_code"]), "") if header else ""


def _unit_code(image: Any) -> int:
    code = int(image.header["xyzt_units"]) % 8 if isinstance(image, nib.Nifti1Pair) else 0
    return code if code in _MILLIMETRES else 0


def _unit_in_mm(image: Any) -> float:
    return _MILLIMETRES.get(_unit_code(image), 1.0)


def _have_same_affine(image: Any, reference: Any) -> bool:
    """Compare to within a micron. A mask is often saved with a run's affine but not its unit."""
    if not (states_space(image) or states_space(reference)):
        return np.allclose(image.header.get_zooms()[:3], reference.header.get_zooms()[:3])
    tolerance = 1e-3 / max(_unit_in_mm(image), _unit_in_mm(reference))
    return np.allclose(image.affine, reference.affine, atol=tolerance) or np.allclose(
        affine_in_mm(image), affine_in_mm(reference), atol=1e-3
    )
