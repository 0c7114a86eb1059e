"""A map in three slices, in anatomical orientation however it is stored, or on a surface."""

import warnings
from functools import partial
from typing import Any

import nibabel as nib
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from nibabel.affines import apply_affine, from_matvec

from .._core.typing import Array
from ..io._images.files import open_runs
from ..io._images.formats.volumes import VolumeGrid, affine_in_mm
from ..io._images.spaces import Space
from .page import Report
from .surface_map import has_mesh, plot_surface_map, surface_note
from .verdicts import LEVEL


def add_map(report: Report, caption: str, space: Space, values: Array) -> None:
    if isinstance(space.grid, VolumeGrid):
        image = space.image(values)
        plot = partial(plot_brain_map, mask=space.mask)
        report.add_figure(caption + _orientation_note(image), plot, image)
    else:
        report.add_figure(
            caption + surface_note(space), partial(plot_surface_map, space=space), values
        )


def add_pvalue_map(report: Report, tested: str, space: Space, pvalues: Array) -> None:
    """Draw the corrected p-values that pass, if any do."""
    if (passes := pvalues <= LEVEL).any():
        caption = (
            f"{tested}: -log10 p, where p ≤ {LEVEL} when corrected over the map. With noise alone, "
            "19 maps in 20 are empty."
        )
        add_map(report, caption, space, -np.log10(np.where(passes, pvalues, 1)))


def add_mask(report: Report, space: Space, runs: Any) -> None:
    if not isinstance(space.grid, VolumeGrid):
        caption = f"The mask, which keeps {space.mask.sum():,} of {space.mask.size:,} places."
        if has_mesh(space):
            add_map(report, caption, space, np.ones(space.mask.sum()))
        else:
            report.add_text(caption)
        return
    mask, start = space.mask_image(), next(open_runs(runs[:1])[0].blocks())
    caption = f"The mask's outline, on the start of the first run.{_orientation_note(mask)}"
    report.add_figure(caption, partial(_plot_outline, brain=start.mean(axis=3)), mask)


def plot_brain_map(image: Any, ax: Any, mask: Array | None = None) -> None:
    """Draw positive values through their peak, with the subject's left on the left."""
    upright = _upright(np.maximum(image.get_fdata(dtype=np.float32), 0), image)
    scale = ScalarMappable(Normalize(0, highest := upright.get_fdata().max() or 1.0), "viridis")
    style = {"threshold": 0, "vmin": 0, "vmax": highest, "cmap": scale.cmap}
    slices = _plot_slices(upright, upright, ax, annotate=_states_orientation(image), **style)
    if mask is not None:  # A few clusters alone do not show where they are.
        slices.add_contours(_upright(mask, image), levels=[0.5], colors="grey", linewidths=0.7)
    ax.figure.colorbar(scale, ax.figure.add_axes((0.2, 0.12, 0.6, 0.04)), orientation="horizontal")


def _plot_outline(mask: Any, ax: Any, brain: Array) -> None:
    inside, upright = _upright(mask.get_fdata(), mask), _upright(brain, mask)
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
    ax.set_position((0.02, 0.2, 0.96, 0.78))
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
