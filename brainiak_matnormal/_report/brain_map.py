"""Brain maps: three slices of a volume in anatomical orientation, or views of a surface."""

import re
import warnings
from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import nibabel as nib
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from nibabel.affines import apply_affine, from_matvec

from .._core.statistics.corrections import LEVEL
from .._core.typing import Array
from ..io._images.formats.volumes import VolumeGrid, affine_in_mm
from ..io._images.spaces import Space
from .drawing.surface_map import has_mesh, plot_surface_map, surface_note
from .page import Report

#: The colours of maps without a significant test. Pure grey would not show on the anatomy.
_MUTED = LinearSegmentedColormap.from_list("muted", ["#c3cbd6", "#66758c"])

#: Prefixes of the names of adult MNI152 spaces (the second is SPM's), and their NIfTI sform code.
_MNI152_SPACES = ("MNI152", "IXI549Space")
_MNI_CODE = 4


def add_map(
    report: Report,
    caption: str,
    space: Space,
    values: Array,
    caveat: str = "",
    is_scrollable: bool = False,
) -> None:
    """Add a figure of `values`, one for each voxel or vertex in the mask.

    Give a `caveat` for a map that may be only noise: it becomes the title, and the colours are
    muted. If `is_scrollable`, a volume also gets an interactive viewer.
    """
    cmap = _MUTED if caveat else "viridis"
    if isinstance(space.grid, VolumeGrid):
        shown = space.image(values)
        note = _orientation_note(shown)
        draw = partial(
            plot_brain_map, mask=space.mask, underlay=underlay_of(space, *report.backdrop)
        )
    else:
        shown = values
        note = surface_note(space)
        draw = partial(plot_surface_map, space=space)

    def plot(data: Any, ax: Any) -> None:
        draw(data, ax, cmap=cmap)
        if caveat:
            ax.figure.suptitle(caveat)

    report.add_figure(caption + note, plot, shown, wide=True)
    if is_scrollable and isinstance(space.grid, VolumeGrid) and (values > 0).any():
        page = _viewer(shown, underlay_of(space, *report.backdrop), cmap)
        report.add_frame("The same map. Click or drag in a slice to move through it.", page)


def add_test_map(
    report: Report, result: Any, tested: str, meaning: str, statistics: Array, pvalues: Array
) -> None:
    """Add a map of a test statistic, thresholded by its corrected p-values.

    If nothing is significant, the whole map is drawn in muted colours. `statistics` and `pvalues`
    have a value for each region of `result`. `tested` and `meaning` name the effect and the
    statistic in the caption.
    """
    if result.space is None or np.isnan(pvalues).all():
        return
    is_significant = pvalues <= LEVEL
    if is_significant.any():
        statistics = np.where(is_significant, statistics, 0)
        caveat = ""
        caption = f"{tested}: the {meaning}, thresholded at corrected p ≤ {LEVEL}."
    else:
        caveat = "Nothing is significant"
        caption = f"{tested}: the {meaning}, without a threshold."
    values = result.paint(statistics)
    add_map(report, caption, result.space, values, caveat, is_scrollable=result.is_searchlight)


def add_mask(report: Report, space: Space) -> None:
    """Add a figure of the mask, or only its size if there is no volume or mesh to draw it on."""
    if not isinstance(space.grid, VolumeGrid):
        caption = f"The mask includes {space.mask.sum():,} of {space.mask.size:,} locations."
        if has_mesh(space):
            add_map(report, caption, space, np.ones(space.mask.sum()))
        else:
            report.add_text(caption)
        return
    mask = space.mask_image()
    caption = "The outline of the mask, over a mean functional image from the first run."
    caption += _orientation_note(mask)
    report.add_figure(caption, partial(_plot_outline, brain=report.backdrop.functionals[0]), mask)


def plot_brain_map(
    image: Any, ax: Any, mask: Array | None = None, underlay: Any = None, cmap: Any = "viridis"
) -> None:
    """Draw the positive values in slices through the peak, with the subject's left on the left."""
    upright = _upright(np.maximum(image.get_fdata(dtype=np.float32), 0), image)
    highest = upright.get_fdata().max() or 1.0
    scale = ScalarMappable(Normalize(0, highest), cmap)
    style = {"threshold": 0, "vmin": 0, "vmax": highest, "cmap": scale.cmap}
    if underlay is not None:
        style |= {
            "bg_img": underlay,
            "bg_vmin": 0,
            "bg_vmax": np.percentile(underlay.get_fdata(), 99.5) or 1,
        }
    slices = _plot_slices(upright, upright, ax, annotate=_states_orientation(image), **style)
    if mask is not None:  # Without the outline, a few clusters are hard to locate.
        slices.add_contours(
            _upright(mask, image),
            levels=[0.5],
            colors="grey" if underlay is None else "C1",
            linewidths=0.7,
        )
    bar = ax.figure.add_axes((0.35, 0.1, 0.3, 0.04))
    ax.figure.colorbar(scale, bar, orientation="horizontal")
    bar.locator_params(axis="x", nbins=5)


def _viewer(image: Any, underlay: Any, cmap: Any) -> str:
    """Return nilearn's viewer of the positive values, as a page that needs no network."""
    from nilearn.plotting import view_img

    upright = _upright(np.maximum(image.get_fdata(dtype=np.float32), 0), image)
    with warnings.catch_warnings(action="ignore"):
        view = view_img(
            upright,
            bg_img=underlay or False,
            cut_coords=apply_affine(upright.affine, _middle_of_peak(upright.get_fdata())),
            cmap=cmap,
            symmetric_cmap=False,
            vmin=0,
            threshold=1e-9,
            resampling_interpolation="nearest",
        )
    # The icon is the only thing that the page would fetch from the network.
    return re.sub(r'<link rel="icon"[^>]*>', "", view.html)


def underlay_of(space: Space, anatomy: Any, functionals: Sequence[Array], space_name: str) -> Any:
    """Return the background image of a map, or None if there is none.

    It is the anatomy if there is one, else the MNI152 template if the data are in an adult MNI152
    space, else the first run. The name of the space takes precedence over the header, because
    fMRIPrep writes the MNI152 code for every template.
    """
    if anatomy is not None:
        return _upright(anatomy.get_fdata(dtype=np.float32), anatomy)
    has_mni_code = space.mask_image().header["sform_code"] == _MNI_CODE
    is_mni152 = space_name.startswith(_MNI152_SPACES) if space_name else has_mni_code
    if is_mni152:
        return _mni_template()
    return _upright(functionals[0], space.mask_image()) if functionals else None


@cache
def _mni_template() -> Any:
    from nilearn.datasets import load_mni152_template  # It is installed with nilearn.

    return load_mni152_template(resolution=2)


def _plot_outline(mask: Any, ax: Any, brain: Any) -> None:
    inside = _upright(mask.get_fdata(), mask)
    upright = _upright(brain, mask)
    slices = _plot_slices(upright, inside, ax, annotate=_states_orientation(mask), cmap="gray")
    slices.add_contours(inside, levels=[0.5], colors="red", linewidths=1)


def _states_orientation(image: Any) -> bool:
    """Return whether the NIfTI header has a space code, without which left is unknown."""
    return bool(image.header["sform_code"] or image.header["qform_code"])


def _orientation_note(image: Any) -> str:
    if _states_orientation(image):
        return ""
    return " The image headers do not say which side is left."


def _upright(values: Array, grid: Any) -> Any:
    # An empty border gives even a single slice a thickness.
    """Return `values`, which lie on the grid of the image `grid`, as an image in RAS+ order."""
    padded = np.pad(np.nan_to_num(values, posinf=0, neginf=0).astype(np.float32), 1)
    affine = affine_in_mm(grid) @ from_matvec(np.eye(3), [-1, -1, -1])
    return nib.as_closest_canonical(nib.Nifti1Image(padded, affine))


def _plot_slices(image: Any, through: Any, ax: Any, **style: Any) -> Any:
    """Draw three slices of `image` at the peak of the image `through`, or one of a thin slab."""
    from nilearn.plotting import plot_img

    ax.figure.set_layout_engine("none")  # nilearn places the slices itself.
    ax.set_position((0.02, 0.2, 0.96, 0.72))
    peak = apply_affine(through.affine, _middle_of_peak(through.get_fdata()))
    unpadded_shape = np.array(image.shape) - 2  # `_upright` added a border.
    thin_axis = np.argmin(unpadded_shape)
    is_slab = 4 * unpadded_shape[thin_axis] < np.median(unpadded_shape)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "empty mask")  # The map may have no positive value.
        return plot_img(
            image,
            cut_coords=[peak[thin_axis]] if is_slab else peak,
            display_mode="xyz"[thin_axis] if is_slab else "ortho",
            figure=ax.figure,
            axes=ax,
            draw_cross=False,
            colorbar=False,
            resampling_interpolation="nearest",
            **style,
        )


def _middle_of_peak(values: Any) -> Any:
    """Return the voxel with the maximum value that is nearest to the centroid of all such voxels.

    In an atlas the peak is a whole region, whose centroid may lie outside it.
    """
    voxels = np.argwhere(values == values.max())
    return voxels[np.argmin(np.linalg.norm(voxels - voxels.mean(axis=0), axis=1))]
