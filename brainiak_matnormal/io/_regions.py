"""Lists of voxels to fit apart: the regions of an atlas, or the spheres of a searchlight."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import check_positive
from .._core.typing import Array
from .._core.warn import warn
from ._images.files import on_another_grid, open_stack
from ._images.labels import read_atlas
from ._images.masks import read_mask
from ._images.runs import listed
from ._images.spaces import Space
from ._masked import Masked


class Regions(list[Array]):
    """A list of arrays, each with one region's columns of a study's data.

    Attributes
    ----------
    labels : ndarray of shape (n_regions,), or None for a searchlight
        Each region's number in the atlas. Two hemispheres' files may use the same numbers.
    names : list of str, or None for a searchlight
        Each region's name in a label file, or else its number; with its side, from two files.
    shown : ndarray of shape (n_voxels,)
        The region that a map shows at each voxel, or -1: in a searchlight, the voxel's own.
    """

    def __init__(
        self,
        voxels: Iterable[Array],
        shown: Array,
        labels: Array | None = None,
        *,
        names: list[str] | None = None,
    ) -> None:
        super().__init__(voxels)
        self.shown = shown
        self.labels = labels
        self.names = names

    def paint(self, values: ArrayLike) -> Array:
        """Turn (n_regions,) into a map, (n_voxels,), or (n_regions, n_maps) into maps.

        Voxels in no region are NaN. `Study.to_image` and `Study.save_map` take the result.
        """
        values = np.asarray(values)
        if values.ndim not in (1, 2) or len(values) != len(self):
            raise ValueError(f"values has shape {values.shape}, but there are {len(self)} regions.")
        return np.where(self.shown >= 0, values[self.shown].T, np.nan)


def atlas_regions(atlas: Any, mask: Any) -> Regions:
    """Return the voxels of each label of an atlas.

    Parameters
    ----------
    atlas : path or image, or a list of two hemispheres'
        Whole numbers on the mask's grid or mesh: a volume, a CIFTI ``dlabel``, a ``label.gii`` or
        an ``annot``. Zero is no region, nor is a label named as the medial wall or unknown.
    mask : Study, path or image

    Returns
    -------
    Regions
        In the order of their labels. Those outside the mask are left out, with a warning.
    """
    space = _space(mask)
    stack = open_stack(atlas)
    whole = read_atlas(stack)
    with on_another_grid(stack.name, space.name):
        of_voxel = space.grid.take(whole.regions, stack.grid)[space.mask] - 1
    present = np.setdiff1d(of_voxel, [-1])
    if not len(present):
        raise ValueError(f"{stack.name} has no label inside the mask.")
    if outside := [whole.names[i] for i in np.setdiff1d(np.arange(len(whole.names)), present)]:
        listing = ", ".join(outside[:20]) + f" and {len(outside) - 20} more" * (len(outside) > 20)
        warn(f"Regions [{listing}] lie outside the mask.")
    shown = np.where(of_voxel >= 0, np.searchsorted(present, of_voxel), -1)
    order = np.argsort(shown, kind="stable")
    voxels = np.split(order, np.searchsorted(shown[order], np.arange(len(present))))[1:]
    return Regions(voxels, shown, whole.labels[present], names=[whole.names[i] for i in present])


def searchlight_regions(
    mask: Any, radius: float, *, surface: Any = None, spacing: float | None = None
) -> Regions:
    """Return, for each voxel of a mask, those of its voxels that lie within a radius.

    Parameters
    ----------
    mask : Study, path or image
    radius : float
        In millimetres, between the voxels' centres, or along the surface between vertices.
    surface : path or image, or a list of two hemispheres', optional
        The mesh, such as the midthickness, for GIFTI and CIFTI. CIFTI's subcortical voxels get
        spheres, and no region crosses from one structure to another.
    spacing : float, optional
        In millimetres, at most the radius. Centres are then further apart than this, and every
        voxel is within this of one. Use it for `RegionSRM`.

    Returns
    -------
    Regions
        Without `spacing`, region ``i`` is centred on voxel ``i``. They take four bytes for each
        voxel of each region.
    """
    space = _space(mask)
    reach = check_positive(radius, "The searchlight's radius") * (1 + 1e-6)
    meshes = space.grid.meshes([] if surface is None else listed(surface))
    found = space.grid.searchlight(space.mask, reach, meshes)
    if max(map(len, found)) < 2:
        raise ValueError(
            f"A sphere of {radius:g} mm holds one {space.grid.unit}: the radius is in millimetres."
        )
    if spacing is None:
        return Regions(found, shown=np.arange(len(found)))
    if check_positive(spacing, "spacing") > radius:
        raise ValueError(
            f"A spacing of {spacing:g} mm would leave gaps between spheres of {radius:g}."
        )
    near = (
        found
        if spacing == radius
        else space.grid.searchlight(space.mask, spacing * (1 + 1e-6), meshes)
    )
    centres = list[int]()
    shown = np.full(len(found), -1)
    for voxel, own in enumerate(near):
        if shown[voxel] < 0:
            shown[own[shown[own] < 0]] = len(centres)
            centres.append(voxel)
    return Regions((found[voxel].copy() for voxel in centres), shown)


def neighbours(mask: Any, *, surface: Any = None) -> Any:
    """Return which voxels share a face, or vertices an edge, for the clusters of `group_map`.

    Parameters
    ----------
    mask, surface
        As in `searchlight_regions`.

    Returns
    -------
    sparse array of bool, shape (n_voxels, n_voxels)
    """
    return _space(mask).on([] if surface is None else listed(surface)).neighbours()


def _space(mask: Any) -> Space:
    return mask._space if isinstance(mask, Masked) else read_mask(mask)
