"""Find each subject's runs, confounds and mask for ``srm``, in listed files or a BIDS folder."""

from dataclasses import dataclass, replace
from itertools import zip_longest
from pathlib import Path
from typing import Any

from ..._core.checks import naming
from ..._core.warn import warn
from ..._options import LoadingOptions, Options
from ...io._bids.layout import Layout, run_of
from ...io._bids.stimulus import Stimulus, read_stimulus
from ...io._bids.subject import SubjectFiles, events_of, is_per_subject, of_subject
from ...io._confounds.choice import Choice
from ...io._film import Cleaner
from ...io._images.files import open_each
from ...io._images.formats.stack import ImageSeries
from ...io._images.names import entities
from ...io._images.origin import traced
from ...io._images.pairing import Pairing, by_subject
from ...io._images.timing import read_timing
from .study import strategy_of


@dataclass(frozen=True)
class FilmRun:
    """One run, with its confounds and, if it has events, their file and the stimulus they state."""

    stack: ImageSeries
    confounds: Any
    events: Path | None = None
    stimulus: Stimulus | None = None

    @property
    def stimulus_files(self) -> tuple[str, ...]:
        return self.stimulus.files if self.stimulus else ()

    @property
    def described(self) -> str:
        """The run's file name, with its stimulus if the events name one, for messages."""
        if self.stimulus and self.stimulus.files:
            return f"{self.stack.name} ({self.stimulus.name})"
        return self.stack.name


@dataclass(frozen=True)
class SubjectRuns:
    """A subject's runs, by the entities in their file names, such as ``run-2``."""

    label: str
    runs: dict[str, FilmRun]
    mask: Any

    @property
    def stacks(self) -> list[ImageSeries]:
        return [run.stack for run in self.runs.values()]

    @property
    def first(self) -> ImageSeries:
        return self.stacks[0]


def cleaner_of(loading: LoadingOptions) -> Cleaner:
    """Return the `Cleaner` that removes the confounds and drifts which the options name."""
    choice = Choice.of(loading.confound_columns, strategy_of(loading.confound_strategy))
    return Cleaner(
        choice, high_pass=loading.high_pass, tr=loading.tr, zscores=not loading.no_zscore
    )


def from_files(options: Options) -> list[SubjectRuns]:
    """Group the runs of ``--bold`` into subjects, by their file names."""
    loading = options.loading
    all_runs = open_each(loading.bold)
    tables: list[Any] = [None] * len(all_runs)
    if loading.confounds:
        tables = Pairing(all_runs).in_order(loading.confounds, "confound files")
    confounds_of = dict(zip((run.name for run in all_runs), tables, strict=True))
    subjects = []
    for name, stacks in by_subject(all_runs).items():
        label = name.removeprefix("sub-")
        if is_per_subject([loading.mask, options.regions.atlas]) and label == name:
            raise ValueError(
                f"{{subject}} needs a sub- label in each run's file name, and {name} has none."
            )
        stacks = _without_concatenated(stacks)
        traced_stacks = traced(list(stacks.values()))
        runs = {}
        for (key, stack), traced_stack in zip(stacks.items(), traced_stacks, strict=True):
            runs[key] = FilmRun(traced_stack, confounds_of[stack.name])
        subjects.append(SubjectRuns(label, runs, of_subject(loading.mask, label)))
    return subjects


def from_bids(
    layout: Layout, loading: LoadingOptions, reads_events: bool = False
) -> list[SubjectRuns]:
    """Return the runs of each subject who has any in the BIDS `layout`."""
    subjects = []
    for label in layout.images:
        if not layout.images[label]:
            cause = f"it has no run of {layout.task} in the space {layout.space}"
            warn(f"sub-{label} is left out, as {cause}.")
            continue
        with naming(f"sub-{label}"):
            files = SubjectFiles.of(layout, label, has_events=False)
            stacks = files.runs(has_start=loading.trim)
            runs = [FilmRun(stack, table) for stack, table in zip_longest(stacks, files.confounds)]
            if reads_events:
                runs = [_with_stimulus(run, layout, loading.tr) for run in runs]
            runs_by_name = {run_of(Path(run.stack.path)): run for run in runs}
            subjects.append(SubjectRuns(label, runs_by_name, files.mask(loading.mask)))
    return subjects


def _with_stimulus(run: FilmRun, layout: Layout, tr: float | None) -> FilmRun:
    """Attach the run's events and their stimulus, if it has events that can be read."""
    events = events_of(layout, Path(run.stack.path))
    if events is None:
        return run
    try:
        duration = read_timing(run.stack, tr).tr * run.stack.length
        return replace(run, events=events, stimulus=read_stimulus(events, duration))
    except (ValueError, FileNotFoundError) as error:
        warn(f"{error} So {events.name} is not used to synchronise the subjects' runs.")
        return run


def _without_concatenated(runs: dict[str, ImageSeries]) -> dict[str, ImageSeries]:
    """Leave out a file without a run number that is as long as all numbered runs together."""
    numbered = [stack for name, stack in runs.items() if "run" in entities(name)]
    total_length = sum(stack.length for stack in numbered)
    copies = [
        name
        for name, stack in runs.items()
        if "run" not in entities(name) and stack.length == total_length
    ]
    if len(numbered) < 2 or not copies:
        return runs
    warn(
        f"{runs[copies[0]].name} is left out. It has no run number and is as long as the other "
        "runs together, so it seems to be those runs concatenated."
    )
    return {name: stack for name, stack in runs.items() if name not in copies}
