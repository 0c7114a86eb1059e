"""``srm``: align subjects' images, on one process or across MPI ranks."""

from argparse import Namespace
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ... import plotting
from ..._core.checks import check_count, check_equal_lengths
from ..._core.linalg import zscore_rows
from ..._core.mpi import Ranks
from ..._core.progress import progress_bar
from ..._core.typing import Array
from ..._report.page import Report
from ...funcalign import MNSRM
from ...io._images import files as _images
from ...io._images.formats.stack import Stack
from ...io._images.formats.volumes import VolumeGrid
from ...io._images.masks import read_mask, read_measured
from ...io._images.pairing import by_subject
from ...io._images.spaces import Space
from ...io._memory import check_fit_memory
from .. import output
from ..ranks import first_rank_reports
from ..tsv import write_tsv
from .held_out import judge


def run(arguments: Namespace) -> None:
    with first_rank_reports(arguments.mpi) as comm:
        _align(arguments, comm)


def _align(arguments: Namespace, comm: Any) -> None:
    ranks, (rank, size) = Ranks(comm), (0, 1) if comm is None else (comm.rank, comm.size)
    with ExitStack() as cleanup:
        with ranks.together():
            earlier = output.check_writable(arguments)
            check_count(arguments.features, "--features")
            if not 0 <= arguments.held_out < 1:
                raise ValueError(f"--held-out is a share, such as 0.2, got {arguments.held_out}.")
            images = _joined_runs(arguments.bold)
            check_equal_lengths({index: image.length for index, image in enumerate(images)})
            own = range(rank, len(images), size)
            space = _read_space(arguments.mask, images, own)
        mask = np.logical_and.reduce(ranks.gather(space.mask))
        space = replace(space, mask=mask)
        with ranks.together():
            check_fit_memory(images[0].length, int(mask.sum()))
            scratch = cleanup.enter_context(output.draft_of(arguments.out))
            paths = _unpack({index: images[index] for index in own}, mask, scratch, arguments)
            # Each subject has an image, and two matrices of doubles in the model.
            output.check_room(scratch, mask, arguments.features, copies=5 * len(images))
        model = MNSRM(features=arguments.features, comm=comm, verbose=not arguments.quiet)
        model.fit(subjects := [paths.get(index) for index in range(len(images))])
        judgement = judge(model, subjects, arguments.held_out)

        with ranks.together():
            draft = cleanup.enter_context(output.draft_of(arguments.out))
            saved = "model.npz" if size == 1 else f"model-rank-{rank}.npz"
            model.save(draft / saved)
            owners = {saved: f"subjects: {', '.join(str(i + 1) for i in own) or 'none'}"}
            for index in own:
                stem, names = draft / f"loadings-{index + 1:02}", _feature_names(model)
                for path in space.write(model.loadings_[index].T, stem, names):
                    owners[path.name] = f"subject {index + 1}: {images[index].name}"
            if ranks.is_first:
                if not isinstance(space.grid, VolumeGrid):
                    space.write_mask(draft / "mask")
                report = _write_summary(draft, model, space, images, judgement, arguments)
        with ranks.together():
            written = {name: owners.get(name, "all subjects") for name in output.publish(draft)}
    written = {name: owner for theirs in ranks.gather(written) for name, owner in theirs.items()}
    if ranks.is_first:
        output.remove_stale(earlier, list(written))
        output.announce(report, arguments.out, written)


def _joined_runs(bold: list[Path]) -> list[Stack]:
    subjects = by_subject(_images.open_runs(bold))
    if len(subjects) < 2:
        raise ValueError("By their names the files are of one subject, and alignment needs two.")
    if any(len(runs) > 1 for runs in subjects.values()):
        raise ValueError("By their names, some files are runs of the same subject. Give one each.")
    return [run for runs in subjects.values() for run in runs.values()]


def _read_space(mask: Any, images: list[Stack], own: range) -> Space:
    """Keep the places that vary in each of this rank's subjects."""
    if mask is None and isinstance(images[0].grid, VolumeGrid):
        raise ValueError("Volumes need a --mask.")
    space = read_mask(mask, images[:1])
    for index in own:
        space = read_measured([images[index]], space)[1]
    return space


def _feature_names(model: MNSRM) -> list[str]:
    return [f"feature_{number + 1}" for number in range(len(model.s_))]


def _unpack(
    images: dict[int, Any], mask: Array, scratch: Path, arguments: Namespace
) -> dict[int, Path]:
    """Write each subject's voxels x time to disk, so that memory holds one at a time."""
    paths = {index: scratch / f"{index}.npy" for index in images}
    with progress_bar("Reading subjects", not arguments.quiet and 0 in images, len(images)) as bar:
        for index, image in images.items():
            series = _images.read_masked([image], mask).T
            scaled = series if arguments.no_zscore else zscore_rows(series)
            np.save(paths[index], np.ascontiguousarray(scaled, dtype=series.dtype))
            bar.update()
    return paths


def _write_summary(
    draft: Path,
    model: MNSRM,
    space: Space,
    images: list[Stack],
    judgement: tuple[str, dict[str, Any]],
    arguments: Namespace,
) -> Report:
    write_tsv(draft / "shared_response.tsv", _feature_names(model), model.s_.T)
    rows = ([i + 1, image.name, model.rho2_[i]] for i, image in enumerate(images))
    write_tsv(draft / "subjects.tsv", ["subject", "bold", "residual_variance"], rows)
    facts = {
        "Subjects": len(images),
        "Data": f"{space.counted()}, {model.s_.shape[1]} time points",
        "Voxels": "in their own units" if arguments.no_zscore else "z-scored, as new data must be",
        "Weight of the common map": f"{model.anatomy_:.2g}",
        "Shrinkage": f"{model.shrinkage_:.3g}",
        "Shrinkage of the projections": f"{model.projection_shrinkage_:.3g}",
        "Converged": "yes" if model.converged_ else "no",
    }
    verdict, scores = judgement
    report = Report("Shared response", verdict, scores | facts)
    report.add_figure("The strongest shared features.", plotting.plot_shared_response, model)
    report.add_figure("The course of the fit.", plotting.plot_objective, model)
    report.write(draft / "report.html", arguments)
    return report
