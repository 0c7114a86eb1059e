"""Each subject's runs, confounds and mask: from files, or from a BIDS folder."""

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
    """A run with its table of confounds, and its file of events and what that says, if it has "
    "them."""

    stack: ImageSeries
    confounds: Any
    events: Path | None = None
    stimulus: Stimulus | None = None

    @property
    def stimulus_files(self) -> tuple[str, ...]:
        return self.stimulus.files if self.stimulus else ()

    @property
    def described(self) -> str:
        if self.stimulus and self.stimulus.files:
            return f"{self.stack.name} ({self.stimulus.name})"
        return self.stack.name


@dataclass(frozen=True)
class SubjectRuns:
    """A subject's runs, by what their names say of them."""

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
    choice = Choice.of(loading.confound_columns, strategy_of(loading.confound_strategy))
    return Cleaner(choice, loading.high_pass, loading.tr, not loading.no_zscore)


def from_files(options: Options) -> list[SubjectRuns]:
    loading = options.loading
    runs = open_each(loading.bold)
    tables: list[Any] = [None] * len(runs)
    if loading.confounds:
        tables = Pairing(runs).in_order(loading.confounds, "confound files")
    of_run = dict(zip((run.name for run in runs), tables, strict=True))
    subjects = []
    for name, own in by_subject(runs).items():
        label = name.removeprefix("sub-")
        if is_per_subject([loading.mask, options.regions.atlas]) and label == name:
            raise ValueError(f"{{subject}} needs a sub- label in the name of {name}.")
        own = _without_concatenated(own)
        triples = zip(own, own.values(), traced(list(own.values())), strict=True)
        films = {key: FilmRun(stack, of_run[given.name]) for key, given, stack in triples}
        subjects.append(SubjectRuns(label, films, of_subject(loading.mask, label)))
    return subjects


def from_bids(
    layout: Layout, loading: LoadingOptions, reads_events: bool = False
) -> list[SubjectRuns]:
    subjects = []
    for label in layout.images:
        if not layout.images[label]:
            cause = f"it has no run of {layout.task} in the space {layout.space}"
            warn(f"sub-{label} is left out, as {cause}.")
            continue
        with naming(f"sub-{label}"):
            files = SubjectFiles.of(layout, label, has_events=False)
            stacks = files.runs(has_start=loading.trim)
            runs = [FilmRun(*pair) for pair in zip_longest(stacks, files.confounds)]
            if reads_events:
                runs = [_with_stimulus(run, layout, loading.tr) for run in runs]
            named = {run_of(Path(run.stack.path)): run for run in runs}
            subjects.append(SubjectRuns(label, named, files.mask(loading.mask)))
    return subjects


def _with_stimulus(run: FilmRun, layout: Layout, tr: float | None) -> FilmRun:
    if (events := events_of(layout, Path(run.stack.path))) is None:
        return run
    try:
        seconds = read_timing(run.stack, tr).tr * run.stack.length
        return replace(run, events=events, stimulus=read_stimulus(events, seconds))
    except (ValueError, FileNotFoundError) as error:
        warn(f"{error} So {events.name} is not used to bring the subjects into step.")
        return run


def _without_concatenated(runs: dict[str, ImageSeries]) -> dict[str, ImageSeries]:
    """Leave out a file without a run number that is as long as all numbered runs together."""
    numbered = [stack for name, stack in runs.items() if "run" in entities(name)]
    total = sum(stack.length for stack in numbered)
    copies = [x for x in runs if "run" not in entities(x) and runs[x].length == total]
    if len(numbered) < 2 or not copies:
        return runs
    warn(f"{runs[copies[0]].name} is taken as the other runs concatenated, and is left out.")
    return {name: stack for name, stack in runs.items() if name not in copies}
