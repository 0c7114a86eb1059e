"""Sets of voxels to fit separately: the ROIs of an atlas, or the spheres of a searchlight."""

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
    """A list with one array for each region, which holds its column indices in a study's data.

    Attributes
    ----------
    labels : ndarray of shape (n_regions,), or None for a searchlight
        Each region's number in the atlas. Two hemispheres' files may use the same numbers.
    names : list of str, or None for a searchlight
        Each region's name in a label file, or else its number. If the atlas is two hemispheres'
        files, the name starts with "left" or "right".
    shown : ndarray of shape (n_voxels,)
        For each voxel, the index of the region whose value `paint` puts there, or -1 for none. In
        a searchlight, that is the voxel's own sphere.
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
        """Convert values for each region to values for each voxel.

        Values of shape (n_regions,) give a map, (n_voxels,), and (n_regions, n_maps) gives maps,
        (n_maps, n_voxels). Voxels in no region are NaN. `Study.to_image` and `Study.save_map` take
        the result.
        """
        values = np.asarray(values)
        if values.ndim not in (1, 2) or len(values) != len(self):
            raise ValueError(f"values has shape {values.shape}, but there are {len(self)} regions.")
        return np.where(self.shown >= 0, values[self.shown].T, np.nan)


def atlas_regions(atlas: Any, mask: Any) -> Regions:
    """Return the voxels of each region (ROI) of an atlas.

    Parameters
    ----------
    atlas : path or image, or a list of two hemispheres'
        Whole numbers on the mask's grid or mesh: a volume, a CIFTI ``dlabel``, a ``label.gii`` or
        an ``annot``. Zero is background, as is a label named as the medial wall or unknown.
    mask : Study, path or image
        The mask whose voxels are the columns of the data.

    Returns
    -------
    Regions
        In the order of their labels. Those outside the mask are left out, with a warning.
    """
    space = _space(mask)
    stack = open_stack(atlas)
    parcellation = read_atlas(stack)
    with on_another_grid(stack.name, space.name):
        region_of_voxel = space.grid.take(parcellation.regions, stack.grid)[space.mask] - 1
    present = np.setdiff1d(region_of_voxel, [-1])
    if not len(present):
        raise ValueError(f"{stack.name} has no label inside the mask.")
    absent = np.setdiff1d(np.arange(len(parcellation.names)), present)
    if len(absent):
        listing = ", ".join(parcellation.names[region] for region in absent[:20])
        if len(absent) > 20:
            listing += f" and {len(absent) - 20} more"
        warn(f"Regions [{listing}] lie outside the mask.")
    shown = np.where(region_of_voxel >= 0, np.searchsorted(present, region_of_voxel), -1)
    order = np.argsort(shown, kind="stable")
    starts = np.searchsorted(shown[order], np.arange(len(present)))
    voxels = np.split(order, starts)[1:]  # The first piece holds the voxels in no region.
    names = [parcellation.names[region] for region in present]
    return Regions(voxels, shown, labels=parcellation.labels[present], names=names)


def searchlight_regions(
    mask: Any, radius: float, *, surface: Any = None, spacing: float | None = None
) -> Regions:
    """Return the spheres of a searchlight: the mask's voxels within a radius of each centre.

    Parameters
    ----------
    mask : Study, path or image
        The mask whose voxels are the columns of the data.
    radius : float
        In millimetres, between the voxels' centres, or along the surface between vertices.
    surface : path or image, or a list of two hemispheres', optional
        The mesh, such as the midthickness, for GIFTI and CIFTI. CIFTI's subcortical voxels get
        spheres, and no region crosses from one structure to another.
    spacing : float, optional
        Use fewer centres, as for `RegionSRM`: they are more than `spacing` millimetres apart, and
        every voxel is within `spacing` of a centre. It must not exceed the radius.

    Returns
    -------
    Regions
        Without `spacing`, region ``i`` is centred on voxel ``i``. The result takes four bytes of
        memory for each voxel of each region.
    """
    space = _space(mask)
    reach = check_positive(radius, "The searchlight's radius") * (1 + 1e-6)
    meshes = space.grid.meshes([] if surface is None else listed(surface))
    spheres = space.grid.searchlight(space.mask, reach, meshes)
    if max(map(len, spheres)) < 2:
        raise ValueError(
            f"A sphere of {radius:g} mm holds one {space.grid.unit} only. Give a larger radius; it "
            "is in millimetres."
        )
    if spacing is None:
        return Regions(spheres, shown=np.arange(len(spheres)))
    if check_positive(spacing, "spacing") > radius:
        raise ValueError(
            f"A spacing of {spacing:g} mm would leave gaps between spheres of {radius:g} mm. "
            "The spacing must not exceed the radius."
        )
    if spacing == radius:
        within_spacing = spheres
    else:
        within_spacing = space.grid.searchlight(space.mask, spacing * (1 + 1e-6), meshes)

    # A voxel becomes a centre unless an earlier centre is within the spacing.
    centres: list[int] = []
    shown = np.full(len(spheres), -1)
    for voxel, nearby in enumerate(within_spacing):
        if shown[voxel] < 0:
            unassigned = nearby[shown[nearby] < 0]
            shown[unassigned] = len(centres)
            centres.append(voxel)
    return Regions((spheres[voxel].copy() for voxel in centres), shown)


def neighbours(mask: Any, *, surface: Any = None) -> Any:
    """Return the adjacency matrix of a mask, which `group_map` uses to form clusters.

    Voxels are neighbours if they share a face, and vertices if they share an edge.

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
