"""``--apply-to``: another task's runs, to be written in the common space as BIDS derivatives."""

import re
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._analysis.alignment import OtherRun
from ..._core.statistics.coverage import measured_voxels
from ..._core.typing import Array
from ..._core.warn import warn
from ..._options import LoadingOptions
from ..._results.checks import check_length
from ..._results.outputs import ALIGNED_RUNS
from ...io._bids.layout import Layout
from ...io._bids.spellings import current_name
from ...io._film import Cleaner
from ...io._images.files import on_another_grid, read_masked
from ...io._images.formats.stack import ImageSeries
from ...io._images.spaces import Space
from ...io._images.timing import read_timing
from .films import FilmRun, SubjectRuns, cleaner_of
from .windows import Window


def check_applicable(
    subjects: list[SubjectRuns],
    other_subjects: list[SubjectRuns],
    layout: Layout,
    loading: LoadingOptions,
) -> None:
    """Check before the fit that the runs of ``--apply-to`` can be cleaned, aligned and written.

    `subjects` have the runs that are fitted, and `other_subjects` those of ``--apply-to``.
    """
    fitted_labels = {subject.label for subject in subjects}
    other_labels = {subject.label for subject in other_subjects}
    for lacking, task in [
        (fitted_labels - other_labels, loading.apply_to),
        (other_labels - fitted_labels, loading.task),
    ]:
        if lacking:
            warn(f"The subjects {sorted(lacking)} lack the task {task}, and get no aligned runs.")
    taken_names = set()
    for subject in other_subjects:
        if subject.label not in fitted_labels:
            continue
        for run in subject.runs.values():
            stack = run.stack
            cleaner_of(loading).nuisance(stack, run.confounds)  # Raises for unusable confounds.
            with on_another_grid(stack.name, "the runs that are aligned"):
                subjects[0].first.grid.check_same(stack.grid)
            name = ALIGNED_RUNS.file_name(_aligned_name(stack, layout))
            check_length(Path(name).name, stack.name)
            if name.casefold() in taken_names:
                raise ValueError(f"{stack.name} and another run would both be written as {name}.")
            taken_names.add(name.casefold())


def other_runs(
    subjects: dict[int, SubjectRuns],
    other_subjects: list[SubjectRuns],
    windows: list[Window],
    layout: Layout,
    space: Space,
    loading: LoadingOptions,
) -> list[OtherRun]:
    """Return the runs of ``--apply-to`` for `subjects`, whose keys are their indices in the model.

    The data of each run are read only when it is aligned.
    """
    other_by_label = {subject.label: subject for subject in other_subjects}
    cleaner = cleaner_of(loading)
    runs = []
    for index, subject in subjects.items():
        if subject.label not in other_by_label:
            continue
        for run in other_by_label[subject.label].runs.values():
            name = _aligned_name(run.stack, layout)
            number, volumes = _place_in_training(run, subject.label, windows)
            runs.append(
                OtherRun(
                    subject=index,
                    name=name,
                    sidecar=_sidecar(run.stack, name, volumes, loading),
                    read=partial(_read, run.stack, run.confounds, volumes, space, cleaner),
                    number=number,
                )
            )
    return runs


def _place_in_training(run: FilmRun, label: str, windows: list[Window]) -> tuple[int | None, slice]:
    """Return a run's number among the training runs, and the volumes to write.

    Of a training run only the fitted volumes are written, so that the subjects stay synchronised.
    Any other run has no number, and is written whole.
    """
    for number, window in enumerate(windows):
        if label in window.runs and window.runs[label].stack.path == run.stack.path:
            return number, window.volumes(label)
    return None, slice(None)


def _aligned_name(run: ImageSeries, layout: Layout) -> str:
    """Return the start of an aligned run's path, as in ``sub-01/func/sub-01_task-faces_run-1``."""
    path = Path(run.path)
    file_name = re.sub(r"_(desc|hemi)-[^_]+", "", current_name(path.name))
    stem = file_name.partition("_bold.")[0]
    return (path.parent.relative_to(layout.derivatives) / stem).as_posix()


def _read(
    run: ImageSeries, confounds: Any, volumes: slice, space: Space, cleaner: Cleaner
) -> Array:
    """Read and clean a run. Voxels without data in it are zero, and add nothing to the features."""
    data = read_masked([run], space.mask)
    is_measured = measured_voxels([data], [run.name], space.grid.units)
    data[:, ~is_measured] = 0
    nuisance = cleaner.nuisance(run, confounds)
    return cleaner.cleaned(data[volumes], nuisance[volumes])


def _sidecar(
    run: ImageSeries, name: str, volumes: slice, loading: LoadingOptions
) -> dict[str, Any]:
    """Return the content of an aligned run's JSON sidecar."""
    sidecar: dict[str, Any] = {
        "Description": (
            f"Functionally aligned by a shared response model fitted to the task {loading.task}."
        ),
        "SkullStripped": True,
        "SpatialReference": _spatial_reference(run),
        "TaskName": loading.apply_to,
    }
    for entity, field in [("res", "Resolution"), ("den", "Density")]:
        if f"_{entity}-" in name:
            sidecar[field] = "The same as in the preprocessed run."
    with suppress(ValueError):
        timing = read_timing(run, loading.tr)
        if timing.is_even:
            sidecar |= {"RepetitionTime": timing.tr, "StartTime": timing.times[volumes][0]}
        else:
            sidecar["VolumeTiming"] = timing.times[volumes].tolist()
            sidecar["FrameAcquisitionDuration"] = float(np.diff(timing.times).min())
    return sidecar


def _spatial_reference(run: ImageSeries) -> str:
    """Return the URI of the preprocessed run, which defines the grid.

    BIDS requires a ``SpatialReference`` unless the space is one of its standard templates.
    """
    return Path(run.path).absolute().as_uri()
