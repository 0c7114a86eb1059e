"""The images that a report draws its maps on."""

from dataclasses import dataclass
from typing import Any

from .._core.typing import Array
from ._images.files import open_runs, open_stack
from ._images.formats.volumes import VolumeGrid
from ._images.spaces import Space

#: The code by which a NIfTI header states MNI152's space.
_MNI_CODE = 4


@dataclass(frozen=True)
class Backdrop:
    """All is None or False for surfaces.

    Attributes
    ----------
    anatomy : ndarray or None
        The volume that the user gave, or the subject's T1w.
    anatomy_grid : nibabel image or None
    is_mni : bool
    functional : ndarray or None
        The mean of the first run's first volumes, on the mask's grid.
    """

    anatomy: Array | None = None
    anatomy_grid: Any = None
    is_mni: bool = False
    functional: Array | None = None


def read_backdrop(space: Space | None, anatomy: Any, runs: Any, space_name: str = "") -> Backdrop:
    """`space_name` is BIDS's label of the space, if no run's name states it."""
    if space is None or not isinstance(space.grid, VolumeGrid):
        return Backdrop()
    functional = None
    if runs:
        first = open_runs(runs[:1])[0]
        functional = next(first.blocks()).mean(axis=3)
        space_name = space_name or first.name
    is_mni = "MNI152" in space_name or space.mask_image().header["sform_code"] == _MNI_CODE
    if anatomy is None:
        return Backdrop(is_mni=is_mni, functional=functional)
    if not isinstance((stack := open_stack(anatomy)).grid, VolumeGrid):
        raise ValueError(f"The anatomy {stack.name} must be a volume.")
    return Backdrop(next(stack.blocks())[..., 0], stack.grid.images[0], is_mni, functional)
