"""Each subject's cleaned runs as files of voxels x time, on voxels that the model can take."""

from argparse import Namespace
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.checks import naming
from ..._core.memory import check_fit_memory
from ..._core.mpi import Ranks
from ..._core.progress import progress_bar
from ..._core.typing import Array
from ..._core.warn import warn
from ...io import Regions, atlas_regions, searchlight_regions
from ...io._bids.subject import of_subject
from ...io._confounds.choice import Choice
from ...io._film import Cleaner
from ...io._images.formats.volumes import VolumeGrid
from ...io._images.masks import read_mask, read_measured
from ...io._images.spaces import Space
from ..output import check_room
from ..question import is_own
from ..rsa import is_by_region
from ..rsa.inputs import strategy_of
from .sources import Viewer


@dataclass(frozen=True)
class Brains:
    """The subjects' data, of which this rank has some.

    Attributes
    ----------
    files : list
        For each subject, a file or None for each run; None for another rank's subject.
    spaces : dict of int to Space
        The voxels of this rank's subjects.
    shared : Space, or None if subjects have voxels of their own
    regions : Regions or None
        Rows of the files. With atlases of their own, a subject's region is padded with zeros to the
        size of the largest subject's.
    """

    files: list[Any]
    spaces: dict[int, Space]
    shared: Space | None
    regions: Regions | None


def cleaner_of(arguments: Namespace) -> Cleaner:
    choice = Choice.of(arguments.confound_columns, strategy_of(arguments.confound_strategy))
    return Cleaner(choice, arguments.high_pass, arguments.tr, not arguments.no_zscore)


def unpack(
    viewers: list[Viewer],
    lengths: dict[str, int],
    scratch: Path,
    arguments: Namespace,
    ranks: Ranks,
) -> Brains:
    """Read each run once, so that memory holds one at a time."""
    own, files = range(len(viewers))[ranks.local_slice], list[Any]([None] * len(viewers))
    spaces, written = dict[int, Space](), dict[Path, Array]()
    with (
        ranks.together(),
        progress_bar("Reading subjects", not arguments.quiet and ranks.is_first, len(own)) as bar,
    ):
        is_shared = _share_voxels(viewers, arguments)
        for index in own:
            files[index] = [
                scratch / f"{index}-{i}.npy" if name in viewers[index].runs else None
                for i, name in enumerate(lengths)
            ]
            spaces[index], masks = _write_runs(
                viewers[index], lengths, files[index], len(own), arguments
            )
            written |= masks
            bar.update()
    shared, regions, rows = None, None, dict[int, Array]()
    if is_shared:
        first = ranks.agree(spaces.get(0) and spaces[0].mask_image())
        masks_of_all = ranks.merge({i: x.mask for i, x in spaces.items()})
        mask = _in_common(list(masks_of_all.values()), viewers)
        shared = replace(Space.of(first), mask=mask).on(
            None if is_own(arguments.surface) else arguments.surface
        )
        spaces, regions = (
            dict.fromkeys(spaces, shared),
            _regions(shared, arguments.atlas, arguments),
        )
    elif is_by_region(arguments):
        with ranks.together():
            atlases = {
                i: _regions(x, of_subject(arguments.atlas, viewers[i].label), arguments)
                for i, x in spaces.items()
            }
        regions, rows = _padded_regions(atlases, ranks)
    with ranks.together():
        for index, space in spaces.items():
            for path in filter(None, files[index]):
                _rewrite(path, space.mask[written[path]], rows.get(index))
    return Brains(files, spaces, shared, regions)


def _in_common(masks: list[Array], viewers: list[Viewer]) -> Array:
    common, fewest = np.logical_and.reduce(masks), viewers[int(np.argmin(list(map(np.sum, masks))))]
    if not common.any():
        raise ValueError(f"The subjects have no voxel in common; {fewest.label} has the fewest.")
    if count := np.sum(np.logical_or.reduce(masks) & ~common):
        warn(
            f"{count} voxels that some subject lacks, most in {fewest.label}, are left out of all."
        )
    return common


def _share_voxels(viewers: list[Viewer], arguments: Namespace) -> bool:
    grid = viewers[0].first.grid
    others = [x for x in viewers if x.first.grid.kind != grid.kind or grid.difference(x.first.grid)]
    if others and (arguments.searchlight or arguments.apply_to):
        cause = f"{others[0].first.name} is on another grid than {viewers[0].first.name}"
        raise ValueError(f"{cause}. --searchlight and --apply-to need a template's space.")
    return not others and not is_own(arguments.atlas if is_by_region(arguments) else arguments.mask)


def _write_runs(
    viewer: Viewer, lengths: dict[str, int], files: list[Any], n_subjects: int, arguments: Namespace
) -> tuple[Space, dict[Path, Array]]:
    """Return the voxels that every run has, and those that each file holds."""
    if (
        viewer.mask is None
        and isinstance(viewer.first.grid, VolumeGrid)
        and not is_by_region(arguments)
    ):
        raise ValueError("Volumes need a --mask, an --atlas or a --searchlight.")
    cleaner, masks = cleaner_of(arguments), {}
    for run in viewer.runs.values():
        with naming(f"{run.name} is on another grid than {viewer.first.name}"):
            viewer.first.grid.check_same(run.grid)
    space = read_mask(viewer.mask, list(viewer.runs.values()))
    for (name, length), path in zip(lengths.items(), files, strict=True):
        if path is not None:
            nuisance = cleaner.nuisance(run := viewer.runs[name], viewer.confounds[name])
            check_fit_memory(run.length, int(space.mask.sum()))
            # The disk holds this run, and each subject's maps and two matrices of doubles.
            check_room(
                path.parent,
                space.mask,
                arguments.features,
                5 * n_subjects + length / arguments.features,
            )
            data, space = read_measured([run], space)
            np.save(path, cleaner.cleaned(data[:length], nuisance[:length]))
            masks[path] = space.mask
    return space, masks


def _regions(space: Space, atlas: Any, arguments: Namespace) -> Regions | None:
    if arguments.searchlight is None:
        return atlas and atlas_regions(atlas, space.mask_image())
    spacing = arguments.spacing or arguments.searchlight
    return searchlight_regions(
        space.mask_image(), arguments.searchlight, surface=arguments.surface, spacing=spacing
    )


def _padded_regions(atlases: dict[int, Any], ranks: Ranks) -> tuple[Regions, dict[int, Array]]:
    """Return regions that are matched by name, and each subject's voxel in each row, or -1."""
    by_name = {i: dict(zip(own.names, own, strict=True)) for i, own in atlases.items()}
    sizes: dict[str, int] = {}
    for theirs in ranks.merge(
        {i: {k: len(v) for k, v in x.items()} for i, x in by_name.items()}
    ).values():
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
        np.save(path, series if rows is None else series[rows] * (rows >= 0)[:, None])
