"""Read and write NIfTI and other volumes."""

import math
import os
import re
from collections.abc import Mapping, Sequence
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
    """The voxel grid that `images` share. Output keeps their NIfTI version, space and unit."""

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
        """Resample `values` from `source` by nearest neighbour, with zero beyond its edge."""
        if not isinstance(source, VolumeGrid):
            return super().take(values, source)
        cause = self.difference(source)
        if not cause:
            return super().take(values, source)
        target_image = self.images[0]
        source_image = source.images[0]
        if not (states_space(target_image) and states_space(source_image)):
            raise ValueError(
                f"{cause} It cannot be resampled automatically, because one of the two images "
                "states no space in its header."
            )
        mm_to_source = np.linalg.pinv(affine_in_mm(source_image))
        target_to_source = mm_to_source @ affine_in_mm(target_image)
        rounded = target_to_source.round()
        _check_same_space(_named_space(target_image), _named_space(source_image))
        if np.allclose(target_to_source, rounded, atol=1e-3) and np.abs(rounded[:3, :3]).sum() == 3:
            target_to_source = rounded  # The same voxels, in another order or with another border.
        else:
            run_space, source_space = _spaces_by_header(target_image, source_image)
            _check_same_space(run_space, source_space)
            warn(f"{name_of(source_image)} is resampled to the runs' grid, by nearest neighbour.")
            # A micron's shift decides between equally near voxels, whatever their storage order.
            target_to_source[:, 3] += mm_to_source @ [1e-3, 1e-3, 1e-3, 0]
        resampled = ndimage.affine_transform(
            values.astype(np.int32),
            target_to_source[:3],
            output_shape=self.shape,
            order=0,
            mode="grid-constant",
        )
        return resampled.astype(values.dtype)

    def image(self, values: Array, names: Sequence[str]) -> Any:
        """Return a NIfTI image, which cannot store `names`.

        It is NIfTI-2 if the input was, or if NIfTI-1 cannot hold so many maps.
        """
        image = _image_like(values, self.images)
        image.extra["space"] = next(filter(None, map(_named_space, self.images[::-1])), "")
        return image

    def searchlight(self, mask: Array, radius: float, meshes: Mapping[str, Mesh]) -> list[Array]:
        return spheres(mask, affine_in_mm(self.images[0]), radius)

    def series(self, values: Array, tr: float, stem: Path) -> dict[Path, Any]:
        image = self.image(values, [])
        image.header["pixdim"][4] = tr
        image.header["xyzt_units"] = _unit_code(image) + 8  # 8 is NIfTI's code for seconds.
        return self.files(image, stem)

    def edges(self, meshes: Mapping[str, Mesh]) -> Array:
        return face_neighbours(np.arange(math.prod(self.shape)).reshape(self.shape))

    def location(self, place: int) -> str:
        point = affine_in_mm(self.images[0])[:3] @ [*np.unravel_index(place, self.shape), 1]
        return "x {:g}, y {:g}, z {:g} mm".format(*point.round(1))


def volume_stack(image: Any) -> ImageSeries:
    """Return the volumes of a 3-D or 4-D image, without reading their values."""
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
    tr, start_time = _timing(image)
    return ImageSeries(
        grid=VolumeGrid(image),
        length=length,
        dtype=precision(image),
        blocks=partial(volume_blocks, image),
        name=name,
        path=path,
        tr=tr,
        start_time=start_time,
    )


def check_resliced(run: ImageSeries) -> None:
    """Refuse a 4-D run whose motion SPM has estimated, but which was not resliced.

    SPM's "Realign: Estimate" only writes each volume's affine to a ``.mat`` beside the image.
    """
    if not isinstance(run.grid, VolumeGrid):
        return
    path = check_fetched(_mat_beside(run.path))
    if not path.is_file():
        return
    try:
        affines = np.asarray(read_matlab(path, ["mat"])["mat"], float)
    except (ValueError, KeyError):  # FSL's designs and SPM's conditions end in .mat too.
        return
    if affines.ndim != 3 or not affines.any():
        return
    is_set = affines.any(axis=(0, 1))
    if np.ptp(affines[..., is_set], axis=2).max() > 1e-3:
        raise ValueError(
            f"{run.name} is not resliced: {path.name} gives its volumes different positions. "
            "Give the resliced or normalised run."
        )


def states_space(image: Any) -> bool:
    """Return whether an image's affine is stated, rather than guessed along with left and right.

    NIfTI states it with a space code, and Analyze with SPM's ``.mat`` file.
    """
    if isinstance(image, nib.Nifti1Pair):
        return bool(image.header["sform_code"] or image.header["qform_code"])
    if not isinstance(image, nib.AnalyzeImage):
        return True
    has_custom_affine = not np.allclose(image.affine, image.header.get_best_affine())
    return has_custom_affine or _mat_beside(image.get_filename() or "").is_file()


def affine_in_mm(image: Any) -> Array:
    """Return the affine from voxels to millimetres, whatever unit the header states."""
    return np.diag([*[_unit_in_mm(image)] * 3, 1]) @ image.affine


def _timing(image: Any) -> tuple[float, float]:
    """Return the header's TR and time offset in seconds, or zero for what it does not state."""
    header = image.header
    is_series = len(image.shape) > 3
    is_nifti = hasattr(header, "get_xyzt_units")
    unit = int(header["xyzt_units"]) & 0b111000 if is_nifti else 0
    if is_series:
        step = float(header.get_zooms()[3])
    elif is_nifti:
        step = float(header["pixdim"][4])
    else:
        step = 0.0
    # Without a unit or a time axis, a step of one is what a header holds when nobody has set it.
    is_set = step > 0 and unit in (0, *_SECONDS) and (step != 1 or bool(unit and is_series))
    offset = float(header["toffset"]) if is_nifti else 0.0
    seconds = _SECONDS.get(unit, 1)
    tr = round(step * seconds, 6) if is_set else 0.0
    return tr, offset * seconds


def _image_like(volume: Array, sources: Sequence[Any]) -> Any:
    """Return a NIfTI image with the space and the unit of the first `sources` that state them."""
    niftis = [source for source in sources if isinstance(source, nib.Nifti1Pair)]
    is_wide = max(volume.shape) > _LONGEST_NIFTI1_AXIS
    is_nifti2 = is_wide or any(isinstance(nifti.header, nib.Nifti2Header) for nifti in niftis)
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
    alike = [nifti for nifti in niftis if np.allclose(nifti.affine, space.affine, atol=1e-3)]
    header["xyzt_units"] = next(filter(None, map(_unit_code, [space, *alike])), 0)
    return kind(volume, space.affine, header)


def _names_its_space(image: Any) -> bool:
    """Return whether the space codes say more than nibabel's default, a lone "aligned" sform."""
    return bool(image.header["qform_code"]) or image.header["sform_code"] not in (0, 2)


def _mat_beside(path: str) -> Path:
    return Path(os.path.expanduser(re.sub(r"\.(nii|img|hdr)(\.gz)?$", "", path) + ".mat"))


def _named_space(image: Any) -> str:
    """Return the space in a BIDS name, or that of the image that this one was made like."""
    path = Path(image.get_filename() or "")
    labels = stated(path.name.partition(".")[0])
    # fMRIPrep's anatomical images state a space only if it is not their native one.
    is_anatomical = "sub" in labels and path.absolute().parent.name == "anat"
    implied = "T1w" if is_anatomical and _coded_space(image) == _SPACE_CODES[1] else ""
    return labels.get("space") or labels.get("tpl") or image.extra.get("space") or implied


def _spaces_by_header(run: Any, other: Any) -> tuple[str, str]:
    """Return the spaces of a run and another image, from their names or their headers' codes.

    Names take precedence, because many tools set the codes carelessly.
    """
    run_space = _named_space(run)
    other_space = _named_space(other)
    if not (run_space or other_space):
        return _coded_space(run), _coded_space(other)
    if not other_space and _coded_space(other) == _SPACE_CODES[4] and "MNI" not in run_space:
        other_space = _SPACE_CODES[4]
    return run_space, other_space


def _check_same_space(run_space: str, other_space: str) -> None:
    """Refuse different spaces. An empty name, or MNI152 beside MNI152NLin6Asym, is compatible."""
    first, second = sorted(
        "t1w" if space == "anat" else space.lower() for space in (run_space, other_space)
    )
    if not second.startswith(first):
        raise ValueError(
            f"it is in {other_space}, and the runs in {run_space}. Transform it to their space."
        )


def _coded_space(image: Any) -> str:
    header = image.header if isinstance(image, nib.Nifti1Pair) else None
    return _SPACE_CODES.get(int(header["sform_code"] or header["qform_code"]), "") if header else ""


def _unit_code(image: Any) -> int:
    code = int(image.header["xyzt_units"]) % 8 if isinstance(image, nib.Nifti1Pair) else 0
    return code if code in _MILLIMETRES else 0


def _unit_in_mm(image: Any) -> float:
    return _MILLIMETRES.get(_unit_code(image), 1.0)


def _have_same_affine(image: Any, reference: Any) -> bool:
    """Return whether two affines agree to within a micron, as stored or in millimetres.

    Either is enough, because a mask is often saved with a run's affine but without its unit.
    """
    if not (states_space(image) or states_space(reference)):
        return np.allclose(image.header.get_zooms()[:3], reference.header.get_zooms()[:3])
    tolerance = 1e-3 / max(_unit_in_mm(image), _unit_in_mm(reference))
    if np.allclose(image.affine, reference.affine, atol=tolerance):
        return True
    return np.allclose(affine_in_mm(image), affine_in_mm(reference), atol=1e-3)
