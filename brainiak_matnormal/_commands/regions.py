"""``rsa --atlas`` and ``rsa --searchlight``: many small fits, in parallel."""

import time
import warnings
from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from nibabel.affines import apply_affine
from scipy.spatial import KDTree
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from .. import plotting
from .._checks import check_positive
from .._progress import progress_bar
from .._typing import Array
from ..io import Study
from ..io._images import read_volume
from ..reprsimil import MNRSA
from ..reprsimil._session import open_session
from . import output
from .report import Report

_MOST_FIGURES = 12


@dataclass(frozen=True)
class RegionFit:
    """A region's result. If it could not be fitted, the numbers are NaN and `problem` says why."""

    similarity: Array
    signal_fraction: float = np.nan
    pvalue: float = np.nan
    problem: str = ""


def write_regions(
    draft: Path, model: MNRSA, study: Study, arguments: Namespace, facts: dict[str, Any]
) -> Report:
    """Fit every region or sphere, write maps and tables, and return the report."""
    open_session(*study.arrays).rank(model.rank)  # A bad design would fail in every region.
    is_atlas = arguments.atlas is not None
    if is_atlas:
        labels, regions, owner = _atlas_regions(arguments.atlas, study)
    else:
        regions = _spheres(check_positive(arguments.searchlight, "--searchlight"), study)
        owner = np.arange(len(regions))
    start = time.perf_counter()
    fits = _fit_all(model, study, regions, arguments)
    rate = len(fits) / (time.perf_counter() - start)

    names, pairs = list(study.design.columns), np.triu_indices(study.design.shape[1], 1)
    pair_names = [(names[a], names[b]) for a, b in zip(*pairs, strict=True)]
    values = np.array([[fit.signal_fraction, fit.pvalue, *fit.similarity[pairs]] for fit in fits])
    maps = np.where(owner >= 0, values[owner].T, np.nan)
    study.to_image(maps[0]).to_filename(draft / "signal_fraction.nii.gz")
    study.to_image(maps[2:]).to_filename(draft / "similarity.nii.gz")
    if arguments.null_test:
        study.to_image(maps[1]).to_filename(draft / "pvalue.nii.gz")
    volumes = ([index, *pair] for index, pair in enumerate(pair_names))
    output.write_tsv(draft / "volumes.tsv", ["volume", "first", "second"], volumes)

    unit = "regions" if is_atlas else "spheres"
    facts = facts | {
        unit.capitalize(): len(fits),
        "Median size in voxels": int(np.median(list(map(len, regions)))),
        "Speed": f"{rate:.1f} {unit} a second",
        "Not fitted or not converged": sum(bool(fit.problem) for fit in fits),
    }
    print(f"Fitted {len(fits)} {unit}, {rate:.1f} a second.")
    caveat = (
        "The p-values are not corrected for their number."
        if arguments.null_test
        else "No test was run."
    )
    verdict = (
        f"Noise alone can give structure: read each matrix beside its signal fraction. {caveat}"
    )
    report = Report(f"Representational similarity in {unit}", verdict, facts)
    mean = np.nanmean([fit.similarity for fit in fits], axis=0)
    report.add_figure(
        f"The mean over all {unit}.", plotting.plot_similarity, mean, conditions=names
    )
    report.add_figure(
        "The signal fraction, at its highest along the shortest axis.",
        _plot_map,
        study.to_image(maps[0]),
    )
    if is_atlas:
        header = [
            "region",
            "voxels",
            "problem",
            "signal_fraction",
            "pvalue",
            *map(" / ".join, pair_names),
        ]
        rows = ([labels[i], len(regions[i]), fit.problem, *values[i]] for i, fit in enumerate(fits))
        output.write_tsv(draft / "regions.tsv", header, rows)
        for i in [
            i for i in np.argsort(-values[:, 0])[:_MOST_FIGURES] if np.isfinite(values[i, 0])
        ]:
            caption = f"Region {labels[i]}: the design explains {values[i, 0]:.2%} of the variance."
            report.add_figure(
                caption, plotting.plot_similarity, fits[i].similarity, conditions=names
            )
    return report


def _atlas_regions(path: Path, study: Study) -> tuple[Array, list[Array], Array]:
    """Return the labels, each one's voxels, and each voxel's region or -1."""
    volume = read_volume(path, study.mask_img)
    if not np.allclose(volume, np.round(volume), rtol=0, atol=1e-3):
        raise ValueError(f"{path} must hold whole-number labels; resample it by nearest neighbour.")
    of_voxel = np.round(volume[study.mask]).astype(int)
    labels = np.setdiff1d(of_voxel, [0])
    if not len(labels):
        raise ValueError(f"{path} has no label inside the mask.")
    if len(outside := np.setdiff1d(np.round(volume), [0, *labels])):
        warnings.warn(f"Regions {outside.astype(int).tolist()} lie outside the mask.", stacklevel=1)
    owner = np.where(of_voxel != 0, np.searchsorted(labels, of_voxel), -1)
    return labels, [np.flatnonzero(of_voxel == label) for label in labels], owner


def _spheres(radius: float, study: Study) -> list[Array]:
    points = apply_affine(study.mask_img.affine, np.argwhere(study.mask))
    spheres = [np.array(s) for s in KDTree(points).query_ball_point(points, radius * (1 + 1e-6))]
    if max(map(len, spheres)) < 2:
        raise ValueError(
            f"A sphere of {radius:g} mm holds one voxel: the radius is in millimetres."
        )
    return spheres


def _fit_all(
    model: MNRSA, study: Study, regions: list[Array], arguments: Namespace
) -> list[RegionFit]:
    n_surrogates = arguments.surrogates if arguments.null_test else 0
    rest = study.design.to_numpy(), study.nuisance, study.scan_onsets
    tasks = (
        delayed(_fit_one)(model, (study.data[:, voxels], *rest), n_surrogates) for voxels in regions
    )
    fits = []
    with progress_bar("Regions", not arguments.quiet, len(regions)) as bar:
        for fit in Parallel(arguments.jobs, return_as="generator")(tasks):
            fits.append(fit)
            bar.update()
    problems = [fit.problem for fit in fits if fit.problem]
    if all(np.isnan(fit.signal_fraction) for fit in fits):
        raise ValueError(f"No region could be fitted: {problems[0]}")
    if problems:
        warnings.warn(
            f"{len(problems)} of {len(fits)} fits had a problem, first: {problems[0]}", stacklevel=1
        )
    return fits


def _fit_one(model: MNRSA, arrays: tuple[Any, ...], n_surrogates: int) -> RegionFit:
    try:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            fitted = clone(model).fit(*arrays)
        pvalue = fitted.null_test(*arrays, n_surrogates).pvalue if n_surrogates else np.nan
    except ValueError as error:
        return RegionFit(np.full((arrays[1].shape[1],) * 2, np.nan), problem=str(error))
    return RegionFit(
        fitted.C_, fitted.signal_fraction_, pvalue, "" if fitted.converged_ else "Not converged."
    )


def _plot_map(image: Any, ax: Any) -> None:
    volume = np.nan_to_num(image.get_fdata())
    projection = np.ma.masked_equal(volume.max(axis=int(np.argmin(volume.shape))), 0)
    ax.figure.colorbar(ax.imshow(projection.T, origin="lower"), label="Signal fraction", shrink=0.7)
    ax.set_axis_off()
