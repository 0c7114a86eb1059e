"""Read the background images on which a report draws its maps."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib

from .._core.typing import Array
from ._images.files import open_runs, open_stack
from ._images.formats.volumes import VolumeGrid, affine_in_mm
from ._images.spaces import Space


class Backdrop(NamedTuple):
    """The background images for maps of volumes. For surfaces, every field is empty.

    Attributes
    ----------
    anatomy : nibabel image or None
        The volume that the user gave, or the subject's T1w, in memory and in millimetres.
    functionals : list of ndarray
        The mean of the first run's first volumes, on the mask's grid; none without runs.
    space_name : str
        The space as the files' names state it, such as "MNI152NLin2009cAsym" or "T1w".
    """

    anatomy: Any = None
    functionals: Sequence[Array] = ()
    space_name: str = ""


def read_backdrop(space: Space | None, anatomy: Any, runs: Any, space_name: str = "") -> Backdrop:
    """Read the anatomy and the mean functional image.

    `space_name` is the BIDS label of the space, if the caller knows it.
    """
    if space is None or not isinstance(space.grid, VolumeGrid):
        return Backdrop()
    first_runs = open_runs(runs[:1]) if runs else []
    functionals = [next(run.blocks()).mean(axis=3) for run in first_runs]
    space_name = space_name or named_space([run.path for run in first_runs])
    space_name = space_name or space.mask_image().extra["space"]
    if anatomy is None:
        return Backdrop(None, functionals, space_name)
    stack = open_stack(anatomy)
    if not isinstance(stack.grid, VolumeGrid):
        raise ValueError(f"The anatomy {stack.name} must be a volume.")
    volume = next(stack.blocks())[..., 0]
    image = nib.Nifti1Image(volume, affine_in_mm(stack.grid.images[0]))
    return Backdrop(image, functionals, space_name)


def named_space(paths: Sequence[Any]) -> str:
    """Return the first space that a file's name states, in BIDS's way or as MNI152."""
    matches = (re.search(r"(?<=space-)[^\W_]+|MNI152", Path(path).name) for path in paths)
    return next((match[0] for match in matches if match), "")
