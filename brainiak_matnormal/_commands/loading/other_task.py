"""``--apply-to``: another task's runs, to be written in the common space as BIDS derivatives."""

import re
from collections import Counter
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
    subjects: list[SubjectRuns], others: list[SubjectRuns], layout: Layout, loading: LoadingOptions
) -> None:
    """Fail now, and not after the fit. `others` have the runs of ``--apply-to``."""
    fitted = {one.label for one in subjects}
    given = {one.label for one in others}
    for labels, task in [(fitted - given, loading.apply_to), (given - fitted, loading.task)]:
        if labels:
            warn(f"The subjects {sorted(labels)} lack the task {task}, and get no aligned runs.")
    names = Counter[str]()
    for other in (one for one in others if one.label in fitted):
        for run, confounds in ((x.stack, x.confounds) for x in other.runs.values()):
            cleaner_of(loading).nuisance(run, confounds)
            with on_another_grid(run.name, "the runs that are aligned"):
                subjects[0].first.grid.check_same(run.grid)
            name = ALIGNED_RUNS.file_name(_aligned_name(run, layout))
            check_length(Path(name).name, run.name)
            names[name.casefold()] += 1
            if names[name.casefold()] > 1:
                raise ValueError(f"{run.name} and another run would both be written as {name}.")


def other_runs(
    subjects: dict[int, SubjectRuns],
    others: list[SubjectRuns],
    windows: list[Window],
    layout: Layout,
    space: Space,
    loading: LoadingOptions,
) -> list[OtherRun]:
    """Return the runs that `others` hold of the `subjects`, who are given by their index."""
    by_label = {one.label: one for one in others}
    cleaner = cleaner_of(loading)
    runs = []
    for index, subject in subjects.items():
        if (other := by_label.get(subject.label)) is None:
            continue
        for run in other.runs.values():
            name = _aligned_name(run.stack, layout)
            (number, volumes) = _place(run, subject.label, windows)
            read = partial(_read, run.stack, run.confounds, volumes, space, cleaner)
            runs.append(
                OtherRun(index, name, _sidecar(run.stack, name, volumes, loading), read, number)
            )
    return runs


def _place(run: FilmRun, label: str, windows: list[Window]) -> tuple[int | None, slice]:
    """Return a training run's number and its fitted volumes, which are in step between subjects."""
    for number, window in enumerate(windows):
        if label in window.runs and window.runs[label].stack.path == run.stack.path:
            return number, window.volumes(label)
    return None, slice(None)


def _aligned_name(run: ImageSeries, layout: Layout) -> str:
    """Return the run's folders and entities within the derivatives."""
    path = Path(run.path)
    name = re.sub(r"_(desc|hemi)-[^_]+", "", current_name(path.name)).partition("_bold.")[0]
    return (path.parent.relative_to(layout.derivatives) / name).as_posix()


def _read(
    run: ImageSeries, confounds: Any, volumes: slice, space: Space, cleaner: Cleaner
) -> Array:
    """A voxel that this run lacks adds nothing to the features."""
    data = read_masked([run], space.mask)
    data[:, ~measured_voxels([data], [run.name], space.grid.units)] = 0
    return cleaner.cleaned(data[volumes], cleaner.nuisance(run, confounds)[volumes])


def _sidecar(
    run: ImageSeries, name: str, volumes: slice, loading: LoadingOptions
) -> dict[str, Any]:
    sidecar: dict[str, Any] = {
        "Description": f"Aligned by the task {loading.task}.",
        "SkullStripped": True,
        "SpatialReference": _spatial_reference(run),
        "TaskName": loading.apply_to,
    }
    for entity, field in [("res", "Resolution"), ("den", "Density")]:
        if f"_{entity}-" in name:
            sidecar[field] = "That of the preprocessed run."
    with suppress(ValueError):
        timing = read_timing(run, loading.tr)
        if timing.is_even:
            sidecar |= {"RepetitionTime": timing.tr, "StartTime": timing.times[volumes][0]}
        else:
            sidecar["VolumeTiming"] = timing.times[volumes].tolist()
            sidecar["FrameAcquisitionDuration"] = float(np.diff(timing.times).min())
    return sidecar


def _spatial_reference(run: ImageSeries) -> str:
    """BIDS asks for one unless it knows the space's name. The preprocessed run defines the grid."""
    return Path(run.path).absolute().as_uri()
