"""Each subject's cleaned runs as files of voxels x time, on voxels that the model can take."""

from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..._analysis.alignment import FilmData, FilmSubject
from ..._core.checks import naming
from ..._core.feature_counts import feature_counts
from ..._core.memory import check_fit_memory, check_memory
from ..._core.mpi import Ranks
from ..._core.progress import progress_bar
from ..._core.storage.writing import naming_file
from ..._core.typing import Array
from ..._core.warn import warn
from ..._options import Options
from ..._results.checks import check_room
from ...io import Regions, atlas_regions, searchlight_regions
from ...io._backdrop import read_backdrop
from ...io._bids.subject import is_per_subject, of_subject
from ...io._images.formats.volumes import VolumeGrid
from ...io._images.masks import read_mask, read_measured
from ...io._images.spaces import Space
from .films import SubjectRuns, cleaner_of
from .windows import Window


def film_data(
    subjects: list[SubjectRuns],
    windows: dict[str, Window],
    scratch: Path,
    options: Options,
    ranks: Ranks,
) -> FilmData:
    """Read each run once, so that memory holds one at a time, and leave it in `scratch`."""
    local = range(len(subjects))[ranks.local_slice]
    files: list[Any] = [None] * len(subjects)
    spaces = dict[int, Space]()
    file_masks = dict[Path, Array]()
    is_verbose = not options.resources.quiet and ranks.is_first
    with ranks.together(), progress_bar("Reading subjects", is_verbose, len(local)) as bar:
        is_shared = _have_same_voxels(subjects, options)
        for index in local:
            files[index] = [
                scratch / f"{index}-{number}.npy" if subjects[index].label in window.runs else None
                for number, window in enumerate(windows.values())
            ]
            spaces[index], masks = _write_runs(
                subjects[index], list(windows.values()), files[index], len(local), options
            )
            file_masks |= masks
            bar.update()

    shared = None
    regions = None
    rows = dict[int, Array]()
    if is_shared:
        shared = _shared_space(spaces, subjects, options, ranks)
        spaces = dict.fromkeys(spaces, shared)
        regions = _regions(shared, options.regions.atlas, options)
    elif options.is_by_region:
        with ranks.together():
            atlases = {
                index: _regions(
                    space, of_subject(options.regions.atlas, subjects[index].label), options
                )
                for index, space in spaces.items()
            }
        regions, rows = _padded_regions(atlases, ranks)
    with ranks.together():
        for index, space in spaces.items():
            for path in filter(None, files[index]):
                _rewrite(path, space.mask[file_masks[path]], rows.get(index))
        backdrop = read_backdrop(shared, options.loading.anatomy, [subjects[0].first])
    if options.loading.no_zscore:  # A model z-scores a list of runs, and takes a file as it is.
        files = [runs and runs[0] for runs in files]
    named = [
        FilmSubject(
            x.label, [w.runs[x.label].stack.name for w in windows.values() if x.label in w.runs]
        )
        for x in subjects
    ]
    is_shifted = any(any(window.starts.values()) for window in windows.values())
    has_confounds = any(run.confounds is not None for x in subjects for run in x.runs.values())
    return FilmData(
        named,
        files,
        spaces,
        shared,
        regions,
        [],
        backdrop,
        list(windows),
        is_shifted,
        has_confounds,
    )


def _have_same_voxels(subjects: list[SubjectRuns], options: Options) -> bool:
    first = subjects[0].first
    others = [
        one.first
        for one in subjects
        if one.first.grid.kind != first.grid.kind or first.grid.difference(one.first.grid)
    ]
    if others and (options.regions.searchlight or options.loading.apply_to):
        cause = f"{others[0].name} is on another grid than {first.name}"
        raise ValueError(f"{cause}. --searchlight and --apply-to need a template's space.")
    return not others and not has_own_voxels(options)


def has_own_voxels(options: Options) -> bool:
    """Whether ``{subject}`` gives each subject its own atlas or, without regions, its own mask."""
    return is_per_subject(options.regions.atlas if options.is_by_region else options.loading.mask)


def _shared_space(
    spaces: dict[int, Space], subjects: list[SubjectRuns], options: Options, ranks: Ranks
) -> Space:
    """Return the voxels that the subjects of all ranks have."""
    first = ranks.agree(spaces[0].mask_image() if 0 in spaces else None)
    masks = list(ranks.merge({index: space.mask for index, space in spaces.items()}).values())
    common = np.logical_and.reduce(masks)
    fewest = subjects[int(np.argmin(list(map(np.sum, masks))))].label
    if not common.any():
        raise ValueError(f"The subjects have no voxel in common; {fewest} has the fewest.")
    if count := np.sum(np.logical_or.reduce(masks) & ~common):
        warn(f"{count} voxels that some subject lacks, most in {fewest}, are left out of all.")
    surfaces = options.regions.surface
    return replace(Space.of(first), mask=common).on(None if is_per_subject(surfaces) else surfaces)


def _write_runs(
    subject: SubjectRuns, windows: list[Window], files: list[Any], n_local: int, options: Options
) -> tuple[Space, dict[Path, Array]]:
    """Return the voxels that every run has, and those that each file holds."""
    first = subject.first
    features = feature_counts(options.model.features)[-1]
    if subject.mask is None and isinstance(first.grid, VolumeGrid) and not options.is_by_region:
        raise ValueError("Volumes need a --mask, an --atlas or a --searchlight.")
    for run in subject.stacks:
        with naming(f"{run.name} is on another grid than {first.name}"):
            first.grid.check_same(run.grid)
    space = read_mask(subject.mask, subject.stacks)
    cleaner = cleaner_of(options.loading)
    masks = {}
    if not options.is_by_region:
        maps = f"The maps of {features} features in {n_local} subjects"
        needed = 2 * 8.0 * n_local * features * int(space.mask.sum())
        check_memory(needed, maps, "use fewer features, a smaller mask, or more ranks")
    for window, path in zip(windows, files, strict=True):
        if path is None:
            continue
        run = window.runs[subject.label].stack
        volumes = window.volumes(subject.label)
        nuisance = cleaner.nuisance(run, window.runs[subject.label].confounds)
        check_fit_memory(run.length, int(space.mask.sum()))
        # The disk holds this run, and each subject's maps and two matrices of doubles.
        check_room(
            options.resources.out, space.mask, features, 5 * n_local + window.length / features
        )
        data, space = read_measured([run], space)
        _save(path, cleaner.cleaned(data[volumes], nuisance[volumes]))
        masks[path] = space.mask
    return space, masks


def _regions(space: Space, atlas: Any, options: Options) -> Regions | None:
    asked = options.regions
    if asked.searchlight is None:
        return atlas and atlas_regions(atlas, space.mask_image())
    spacing = asked.spacing or asked.searchlight
    return searchlight_regions(
        space.mask_image(), asked.searchlight, surface=asked.surface, spacing=spacing
    )


def _padded_regions(atlases: dict[int, Any], ranks: Ranks) -> tuple[Regions, dict[int, Array]]:
    """Return regions that are matched by name, and each subject's voxel in each row, or -1."""
    by_name = {i: dict(zip(own.names, own, strict=True)) for i, own in atlases.items()}
    local_sizes = {i: {name: len(x) for name, x in own.items()} for i, own in by_name.items()}
    sizes: dict[str, int] = {}
    for theirs in ranks.merge(local_sizes).values():
        sizes |= {name: max(size, sizes.get(name, 0)) for name, size in theirs.items()}
    shown = np.repeat(np.arange(len(sizes)), list(sizes.values()))
    voxels = np.split(np.arange(len(shown)), np.cumsum(list(sizes.values()))[:-1])
    rows = {index: np.full(len(shown), -1) for index in atlases}
    for index, own in by_name.items():
        for name, places in zip(sizes, voxels, strict=True):
            rows[index][places[: len(own.get(name, []))]] = own.get(name, [])
    return Regions(voxels, shown, np.arange(len(sizes)), names=list(sizes)), rows


def _rewrite(path: Path, is_kept: Array, rows: Array | None) -> None:
    if rows is not None or not is_kept.all():
        series = np.load(path)[is_kept]
        _save(path, series if rows is None else series[rows] * (rows >= 0)[:, None])


def _save(path: Path, series: Array) -> None:
    with naming_file(path), open(path, "wb") as stream:
        # Given a true file, NumPy's error would not say that the disk is full.
        np.lib.format.write_array(SimpleNamespace(write=stream.write), series)
