"""Open runs, masks and atlases of any format. Headers are checked before any value is read."""

from collections.abc import Sequence
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.filebasedimages import FileBasedImage
from nibabel.spatialimages import SpatialImage

from ..._core.checks import naming
from ..._core.typing import Array
from ..._core.warn import warn
from .._tables.text import is_path
from .formats import folders, gifti
from .formats.annotations import annotation_stack
from .formats.cifti import cifti_stack
from .formats.sides import LEFT, RIGHT, UNLABELLED, without_side
from .formats.stack import ImageSeries
from .formats.volumes import check_resliced, volume_stack
from .pairing import Pairing
from .voxels import load_image


def open_stack(source: Any) -> ImageSeries:
    """Open a path or an image. A list may hold one of those, two hemispheres or a run's volumes."""
    if isinstance(source, ImageSeries):
        return source
    if isinstance(source, list | tuple):
        return _joined(list(map(open_stack, source)))
    if is_path(source) and folders.is_folder_or_pattern(str(source)):
        volumes = [open_stack(path) for path in folders.volume_files(str(source))]
        return folders.joined_in_time(volumes, str(source))
    if is_path(source) and str(source).endswith(".annot"):
        return annotation_stack(str(source))
    image = load_image(source)
    if isinstance(image, nib.GiftiImage):
        return gifti.gifti_stack(image, source)
    if isinstance(image, nib.Cifti2Image):
        return cifti_stack(image)
    if isinstance(image, SpatialImage):
        volume = volume_stack(image)
        return gifti.as_surface(volume) if gifti.is_surface_in_volume(image) else volume
    name = source if is_path(source) else "An image"
    kind = (
        "another kind of image"
        if isinstance(image, FileBasedImage)
        else f"a {type(image).__name__}"
    )
    raise ValueError(f"{name} must be a volume (such as NIfTI), CIFTI or GIFTI, but is {kind}.")


def open_runs(sources: Sequence[Any]) -> list[ImageSeries]:
    """Open time series that share a grid. Two hemispheres make one run."""
    return open_maps(open_each(sources))


def open_each(sources: Sequence[Any]) -> list[ImageSeries]:
    """Open time series, which need not share a grid. Two hemispheres make one run."""
    runs = _with_hemispheres_joined(list(map(open_stack, sources)))
    for run in runs:
        if run.labels:
            continue
        if run.length < 2:
            raise ValueError(
                f"{run.name} has one time point: a run is a 4-D image, a CIFTI or GIFTI series, "
                "or a folder of 3-D images."
            )
        check_resliced(run)
    return runs


def open_maps(sources: Sequence[Any]) -> list[ImageSeries]:
    """Open images of one map or several, which share a grid. Two hemispheres make one."""
    stacks = _with_hemispheres_joined(list(map(open_stack, sources)))
    if not stacks:
        raise ValueError("No runs or images were given.")
    for stack in stacks:
        if stack.labels:
            raise ValueError(f"{stack.name} holds labels, and not a time series or patterns.")
        with on_another_grid(stack.name, stacks[0].name):
            stacks[0].grid.check_same(stack.grid)
    return stacks


def on_another_grid(name: str, reference: str) -> Any:
    """Return a context that puts the two images' names before an error about their grids."""
    return naming(f"{name} is on another grid than {reference}")


def first_map(stack: ImageSeries) -> Array:
    """Read the single map of a mask or an atlas, with NaN replaced by zero."""
    if stack.length > 1 and not stack.labels:
        cause = f"{stack.name} has {stack.length} volumes or maps"
        raise ValueError(
            f"{cause}: a mask or an atlas must be a single map, such as one 3-D volume."
        )
    if stack.length > 1:
        warn(f"{stack.name} has {stack.length} maps: taking the first.")
    block, *_ = stack.blocks()  # Read every block, since damage may show only at the file's end.
    values = np.nan_to_num(block[..., 0])
    if not (values.any() or any(UNLABELLED in table for table in stack.labels)):
        raise ValueError(f"{stack.name} is empty: every {stack.grid.unit} is zero.")
    return values


def read_masked(runs: Sequence[ImageSeries], mask: Array) -> Array:
    """Read the mask's voxels as time x voxels, with the runs concatenated."""
    dtype = np.result_type(*(run.dtype for run in runs))
    data = np.empty((sum(run.length for run in runs), int(mask.sum())), dtype)
    start = 0
    for series in (block[mask] for run in runs for block in run.blocks()):
        stop = start + series.shape[1]
        data[start:stop] = series.T
        start = stop
    return data


def _joined(stacks: list[ImageSeries]) -> ImageSeries:
    """Join two hemispheres in space, or a run's volumes in time."""
    if not stacks:
        raise ValueError("An empty list was given in place of an image.")
    if len(stacks) == 1:
        return stacks[0]
    if len(stacks) == 2 and gifti.side_of(stacks[0]) is not None:
        return gifti.both_hemispheres(*stacks)
    return folders.joined_in_time(stacks, stacks[0].path)


def _with_hemispheres_joined(runs: list[ImageSeries]) -> list[ImageSeries]:
    """Join each left hemisphere with its right one, keeping the order of the left ones.

    They are matched by the rest of their names, or else by their subject, session and run labels.
    """
    lefts = [run for run in runs if gifti.side_of(run) == LEFT]
    rights = [run for run in runs if gifti.side_of(run) == RIGHT]
    if not (lefts and rights):
        return runs
    if not len(lefts) == len(rights) == len(runs) / 2:
        cause = f"Of {len(runs)} files, {len(lefts)} are left hemispheres and {len(rights)} right"
        raise ValueError(f"{cause}. Give both hemispheres of every run, or the same one of each.")
    by_name = {without_side(right.path): right for right in rights}
    if sorted(by_name) == sorted(without_side(left.path) for left in lefts):
        rights = [by_name[without_side(left.path)] for left in lefts]
    else:
        rights = Pairing(lefts).in_order(rights, "right hemispheres")
    return list(map(gifti.both_hemispheres, lefts, rights))
