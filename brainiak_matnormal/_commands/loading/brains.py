"""Read and clean the runs for ``srm``, and store each as a file of voxels x time."""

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
    """Return the data to align, with this rank's cleaned runs stored in the folder `scratch`.

    Each run is read once, and memory holds only one run at a time.
    """
    local_indices = range(len(subjects))[ranks.local_slice]
    files: list[Any] = [None] * len(subjects)
    spaces: dict[int, Space] = {}
    file_masks: dict[Path, Array] = {}
    is_verbose = not options.resources.quiet and ranks.is_first
    with ranks.together(), progress_bar("Reading subjects", is_verbose, len(local_indices)) as bar:
        have_same_voxels = _have_same_voxels(subjects, options)
        for index in local_indices:
            subject = subjects[index]
            files[index] = [
                scratch / f"{index}-{number}.npy" if subject.label in window.runs else None
                for number, window in enumerate(windows.values())
            ]
            spaces[index], masks = _write_runs(
                subject, list(windows.values()), files[index], len(local_indices), options
            )
            file_masks |= masks
            bar.update()

    shared_space = None
    regions = None
    voxel_of_row: dict[int, Array] = {}
    if have_same_voxels:
        shared_space = _shared_space(spaces, subjects, options, ranks)
        spaces = dict.fromkeys(spaces, shared_space)
        regions = _regions(shared_space, options.regions.atlas, options)
    elif options.is_by_region:
        atlases = {}
        with ranks.together():
            for index, space in spaces.items():
                atlas_files = of_subject(options.regions.atlas, subjects[index].label)
                atlases[index] = _regions(space, atlas_files, options)
        regions, voxel_of_row = _padded_regions(atlases, ranks)

    with ranks.together():
        for index, space in spaces.items():
            for path in filter(None, files[index]):
                is_kept = space.mask[file_masks[path]]
                _select_voxels(path, is_kept, voxel_of_row.get(index))
        backdrop = read_backdrop(shared_space, options.loading.anatomy, [subjects[0].first])
    if options.loading.no_zscore:
        # The model z-scores a list of runs, but takes a single file as it is.
        files = [run_files[0] if run_files else run_files for run_files in files]
    all_runs = [run for subject in subjects for run in subject.runs.values()]
    return FilmData(
        subjects=[_film_subject(subject.label, windows) for subject in subjects],
        series=files,
        spaces=spaces,
        shared_space=shared_space,
        regions=regions,
        other_runs=[],
        backdrop=backdrop,
        run_names=list(windows),
        is_shifted=any(any(window.starts.values()) for window in windows.values()),
        has_confounds=any(run.confounds is not None for run in all_runs),
    )


def _film_subject(label: str, windows: dict[str, Window]) -> FilmSubject:
    runs = [window.runs[label] for window in windows.values() if label in window.runs]
    return FilmSubject(label, [run.stack.name for run in runs])


def _have_same_voxels(subjects: list[SubjectRuns], options: Options) -> bool:
    """Return whether all subjects are on one grid, with one mask or atlas."""
    reference = subjects[0].first
    on_other_grids = [
        run
        for run in (subject.first for subject in subjects)
        if run.grid.kind != reference.grid.kind or reference.grid.difference(run.grid)
    ]
    if on_other_grids and (options.regions.searchlight or options.loading.apply_to):
        raise ValueError(
            f"{on_other_grids[0].name} is on another grid than {reference.name}. --searchlight and "
            "--apply-to need all subjects on one grid: use runs in a template's space."
        )
    return not on_other_grids and not has_subject_specific_voxels(options)


def has_subject_specific_voxels(options: Options) -> bool:
    """Whether ``{subject}`` gives each subject its own atlas or, without regions, its own mask."""
    return is_per_subject(options.regions.atlas if options.is_by_region else options.loading.mask)


def _shared_space(
    spaces: dict[int, Space], subjects: list[SubjectRuns], options: Options, ranks: Ranks
) -> Space:
    """Return the voxels that every subject has, on all ranks."""
    first_mask_image = ranks.agree(spaces[0].mask_image() if 0 in spaces else None)
    local_masks = {index: space.mask for index, space in spaces.items()}
    masks = list(ranks.merge(local_masks).values())
    in_all = np.logical_and.reduce(masks)
    in_any = np.logical_or.reduce(masks)
    smallest = subjects[int(np.argmin([np.sum(mask) for mask in masks]))].label
    if not in_all.any():
        raise ValueError(
            f"The subjects have no voxel in common. Subject {smallest} has the fewest voxels: "
            "check its mask and its registration."
        )
    n_dropped = np.sum(in_any & ~in_all)
    if n_dropped:
        warn(
            f"{n_dropped} voxels are missing in at least one subject, and are left out for all "
            f"subjects. Subject {smallest} lacks the most."
        )
    surfaces = None if is_per_subject(options.regions.surface) else options.regions.surface
    return replace(Space.of(first_mask_image), mask=in_all).on(surfaces)


def _write_runs(
    subject: SubjectRuns,
    windows: list[Window],
    files: list[Any],
    n_local_subjects: int,
    options: Options,
) -> tuple[Space, dict[Path, Array]]:
    """Clean a subject's runs and save them to `files`, which has None for a run that it lacks.

    Return the voxels that have data in every run, and a mask of the voxels in each file.
    """
    first = subject.first
    n_features = feature_counts(options.model.features)[-1]
    if subject.mask is None and isinstance(first.grid, VolumeGrid) and not options.is_by_region:
        raise ValueError("Volumes need a --mask, an --atlas or a --searchlight.")
    for run in subject.stacks:
        with naming(f"{run.name} is on another grid than {first.name}"):
            first.grid.check_same(run.grid)
    space = read_mask(subject.mask, subject.stacks)
    cleaner = cleaner_of(options.loading)
    if not options.is_by_region:
        n_bytes = 2 * 8.0 * n_local_subjects * n_features * int(space.mask.sum())
        check_memory(
            n_bytes,
            f"The maps of {n_features} features in {n_local_subjects} subjects",
            "use fewer features, a smaller mask, or more ranks",
        )
    masks = {}
    for window, path in zip(windows, files, strict=True):
        if path is None:
            continue
        run = window.runs[subject.label].stack
        volumes = window.volumes(subject.label)
        nuisance = cleaner.nuisance(run, window.runs[subject.label].confounds)
        check_fit_memory(run.length, int(space.mask.sum()))
        # The disk holds each subject's maps and two such matrices of doubles, and this run.
        copies = 5 * n_local_subjects + window.length / n_features
        check_room(options.resources.out, space.mask, n_maps=n_features, copies=copies)
        data, space = read_measured([run], space)
        _save(path, cleaner.cleaned(data[volumes], nuisance[volumes]))
        masks[path] = space.mask
    return space, masks


def _regions(space: Space, atlas: Any, options: Options) -> Regions | None:
    """Return the searchlight's spheres or the atlas's regions, or None for one mask."""
    radius = options.regions.searchlight
    if radius is None:
        return atlas_regions(atlas, space.mask_image()) if atlas else None
    spacing = options.regions.spacing or radius
    return searchlight_regions(
        space.mask_image(), radius, surface=options.regions.surface, spacing=spacing
    )


def _padded_regions(atlases: dict[int, Any], ranks: Ranks) -> tuple[Regions, dict[int, Array]]:
    """Match the regions of the subjects' own atlases by name.

    The model needs the same rows in every subject, so each region gets as many rows as it has
    voxels in the subject where it is largest. Return the regions as sets of rows and, for each
    subject of this rank, the voxel in each row, or -1 for padding.
    """
    voxels_by_subject = {}
    local_sizes = {}
    for index, atlas in atlases.items():
        voxels_of = dict(zip(atlas.names, atlas, strict=True))
        voxels_by_subject[index] = voxels_of
        local_sizes[index] = {name: len(voxels) for name, voxels in voxels_of.items()}
    largest_size: dict[str, int] = {}
    for subject_sizes in ranks.merge(local_sizes).values():
        for name, size in subject_sizes.items():
            largest_size[name] = max(size, largest_size.get(name, 0))

    names = list(largest_size)
    sizes = list(largest_size.values())
    region_of_row = np.repeat(np.arange(len(names)), sizes)
    n_rows = len(region_of_row)
    rows_by_region = np.split(np.arange(n_rows), np.cumsum(sizes)[:-1])
    voxel_of_row = {}
    for index, voxels_of in voxels_by_subject.items():
        voxel_of_row[index] = np.full(n_rows, -1)
        for name, rows in zip(names, rows_by_region, strict=True):
            voxels = voxels_of.get(name, [])
            voxel_of_row[index][rows[: len(voxels)]] = voxels
    regions = Regions(rows_by_region, region_of_row, np.arange(len(names)), names=names)
    return regions, voxel_of_row


def _select_voxels(path: Path, is_kept: Array, voxel_of_row: Array | None) -> None:
    """Rewrite a stored run with only the kept voxels, in the rows of `_padded_regions` if given."""
    if voxel_of_row is None and is_kept.all():
        return
    series = np.load(path)[is_kept]
    if voxel_of_row is not None:
        is_voxel = voxel_of_row >= 0
        series = series[voxel_of_row] * is_voxel[:, None]  # The padding is zero.
    _save(path, series)


def _save(path: Path, series: Array) -> None:
    with naming_file(path), open(path, "wb") as stream:
        # Given a real file, NumPy writes to it in C, and its error does not say that the disk is
        # full. With only a method `write`, the error is Python's, which does.
        np.lib.format.write_array(SimpleNamespace(write=stream.write), series)
