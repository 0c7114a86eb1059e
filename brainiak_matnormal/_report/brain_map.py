"""A map in three slices, in anatomical orientation however it is stored, or on a surface."""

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

#: For maps that no test supports. Pure grey would be lost on the anatomy.
_MUTED = LinearSegmentedColormap.from_list("muted", ["#c3cbd6", "#66758c"])

#: How the names of the adult MNI152 spaces start (the second is SPM's), and NIfTI's code for them.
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
    """A map that may be noise alone has a `caveat` as its title, and muted colours."""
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

    def plot(subject: Any, ax: Any) -> None:
        draw(subject, ax, cmap=_MUTED if caveat else "viridis")
        if caveat:
            ax.figure.suptitle(caveat)

    report.add_figure(caption + note, plot, shown, wide=True)
    if is_scrollable and isinstance(space.grid, VolumeGrid) and (values > 0).any():
        page = _viewer(shown, underlay_of(space, *report.backdrop), _MUTED if caveat else "viridis")
        report.add_frame("The same map. Click or drag in a slice to move through it.", page)


def add_test_map(
    report: Report, result: Any, tested: str, meaning: str, statistics: Array, pvalues: Array
) -> None:
    """Draw a statistic where its corrected p-value passes, or else all of it in muted colours.

    The arrays have a value for each of the `result`'s regions.
    """
    if result.space is None or np.isnan(pvalues).all():
        return
    caveat = "Nothing is significant"
    caption = f"{tested}: the {meaning}, without a threshold."
    if (passes := pvalues <= LEVEL).any():
        statistics = np.where(passes, statistics, 0)
        caveat = ""
        caption = f"{tested}: the {meaning}, where the corrected p ≤ {LEVEL}."
    add_map(report, caption, result.space, result.paint(statistics), caveat, result.is_searchlight)


def add_mask(report: Report, space: Space) -> None:
    if not isinstance(space.grid, VolumeGrid):
        caption = f"The mask, which keeps {space.mask.sum():,} of {space.mask.size:,} places."
        if has_mesh(space):
            add_map(report, caption, space, np.ones(space.mask.sum()))
        else:
            report.add_text(caption)
        return
    mask = space.mask_image()
    caption = f"The mask's outline, on the start of the first run.{_orientation_note(mask)}"
    report.add_figure(caption, partial(_plot_outline, brain=report.backdrop.functionals[0]), mask)


def plot_brain_map(
    image: Any, ax: Any, mask: Array | None = None, underlay: Any = None, cmap: Any = "viridis"
) -> None:
    """Draw positive values through their peak, with the subject's left on the left."""
    upright = _upright(np.maximum(image.get_fdata(dtype=np.float32), 0), image)
    scale = ScalarMappable(Normalize(0, highest := upright.get_fdata().max() or 1.0), cmap)
    style = {"threshold": 0, "vmin": 0, "vmax": highest, "cmap": scale.cmap}
    if underlay is not None:
        style |= {
            "bg_img": underlay,
            "bg_vmin": 0,
            "bg_vmax": np.percentile(underlay.get_fdata(), 99.5) or 1,
        }
    slices = _plot_slices(upright, upright, ax, annotate=_states_orientation(image), **style)
    if mask is not None:  # A few clusters alone do not show where they are.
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
    # Its icon is the one thing that the page would fetch.
    return re.sub(r'<link rel="icon"[^>]*>', "", view.html)


def underlay_of(space: Space, anatomy: Any, functionals: Sequence[Array], space_name: str) -> Any:
    """Return the anatomy, the adult MNI152 template if the space is its own, or the first run.

    A name is believed before the header, as fMRIPrep gives every template MNI152's code.
    """
    if anatomy is not None:
        return _upright(anatomy.get_fdata(dtype=np.float32), anatomy)
    has_mni_code = space.mask_image().header["sform_code"] == _MNI_CODE
    if space_name.startswith(_MNI152_SPACES) if space_name else has_mni_code:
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
    """Without a space code, a NIfTI header does not say which side is left."""
    return bool(image.header["sform_code"] or image.header["qform_code"])


def _orientation_note(image: Any) -> str:
    return "" if _states_orientation(image) else " The images do not say which side is left."


def _upright(values: Array, grid: Any) -> Any:
    # An empty border gives even a single slice a thickness.
    padded = np.pad(np.nan_to_num(values, posinf=0, neginf=0).astype(np.float32), 1)
    affine = affine_in_mm(grid) @ from_matvec(np.eye(3), [-1, -1, -1])
    return nib.as_closest_canonical(nib.Nifti1Image(padded, affine))


def _plot_slices(image: Any, through: Any, ax: Any, **style: Any) -> Any:
    from nilearn.plotting import plot_img

    ax.figure.set_layout_engine("none")  # nilearn places the slices itself.
    ax.set_position((0.02, 0.2, 0.96, 0.72))
    peak = apply_affine(through.affine, _middle_of_peak(through.get_fdata()))
    is_slab = 4 * (image.shape[thin := np.argmin(image.shape)] - 2) < np.median(image.shape) - 2
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "empty mask")  # The map may have no positive value.
        return plot_img(
            image,
            cut_coords=[peak[thin]] if is_slab else peak,
            display_mode="xyz"[thin] if is_slab else "ortho",
            figure=ax.figure,
            axes=ax,
            draw_cross=False,
            colorbar=False,
            resampling_interpolation="nearest",
            **style,
        )


def _middle_of_peak(values: Any) -> Any:
    """In an atlas the peak is a whole region, whose centre may lie outside it."""
    voxels = np.argwhere(values == values.max())
    return voxels[np.argmin(np.linalg.norm(voxels - voxels.mean(axis=0), axis=1))]
