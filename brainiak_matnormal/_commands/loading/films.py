"""Each subject's runs, confounds and mask: from files, or from a BIDS folder."""

from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..._core.checks import naming
from ..._core.warn import warn
from ..._options import Loading, Options
from ...io._bids.layout import Layout, run_of
from ...io._bids.subject import SubjectFiles, is_per_subject, of_subject
from ...io._confounds.choice import Choice
from ...io._film import Cleaner
from ...io._images.files import open_each
from ...io._images.formats.stack import Stack
from ...io._images.names import natural_order
from ...io._images.origin import traced
from ...io._images.pairing import Pairing, by_subject
from ...io._images.runs import with_censoring
from .study import strategy_of


@dataclass(frozen=True)
class SubjectRuns:
    """A subject's runs and their tables of confounds, by the runs' names."""

    label: str
    runs: dict[str, Stack]
    confounds: dict[str, Any]
    mask: Any

    @property
    def first(self) -> Stack:
        return next(iter(self.runs.values()))

    @property
    def files(self) -> str:
        return ", ".join(run.name for run in self.runs.values())


def cleaner_of(loading: Loading) -> Cleaner:
    choice = Choice.of(loading.confound_columns, strategy_of(loading.confound_strategy))
    return Cleaner(choice, loading.high_pass, loading.tr, not loading.no_zscore)


def from_files(options: Options) -> list[SubjectRuns]:
    loading = options.loading
    runs = open_each(loading.bold)
    tables: list[Any] = [None] * len(runs)
    if loading.confounds:
        tables = Pairing(runs).in_order(loading.confounds, "confound files")
    of_run, subjects = dict(zip((run.name for run in runs), tables, strict=True)), []
    for name, own in by_subject(runs).items():
        label = name.removeprefix("sub-")
        if is_per_subject([loading.mask, options.regions.atlas]) and label == name:
            raise ValueError(f"{{subject}} needs a sub- label in the name of {name}.")
        confounds = {run: of_run[stack.name] for run, stack in own.items()}
        own = dict(zip(own, traced(list(own.values())), strict=True))
        subjects.append(SubjectRuns(label, own, confounds, of_subject(loading.mask, label)))
    return subjects


def from_bids(layout: Layout, loading: Loading) -> list[SubjectRuns]:
    subjects = []
    for label in layout.images:
        if not layout.images[label]:
            cause = f"it has no run of {layout.task} in the space {layout.space}"
            warn(f"sub-{label} is left out, as {cause}.")
            continue
        with naming(f"sub-{label}"):
            files = SubjectFiles.of(layout, label, has_events=False)
            runs = {run_of(Path(run.path)): run for run in files.runs(has_start=loading.trim)}
            tables: dict[str, Any] = dict.fromkeys(runs)
            tables |= zip(runs, files.confounds or [], strict=bool(files.confounds))
            subjects.append(SubjectRuns(label, runs, tables, files.mask(loading.mask)))
    return subjects


def matched(subjects: list[SubjectRuns], trims: bool) -> tuple[list[SubjectRuns], dict[str, int]]:
    """Return the subjects with the runs that two or more have, and each such run's length."""
    if len(subjects) < 2:
        raise ValueError("By their names the files are of one subject, and alignment needs two.")
    subjects = _with_common_names(subjects)
    counts = Counter(name for one in subjects for name in one.runs)
    for subject in subjects:
        if all(counts[name] < 2 for name in subject.runs):
            raise ValueError(f"No other subject has any of these runs: {subject.files}.")
        if alone := [run.name for name, run in subject.runs.items() if counts[name] < 2]:
            warn(f"No other subject has these runs, so they are left out: {', '.join(alone)}.")
    names = sorted((name for name in counts if counts[name] > 1), key=natural_order)
    return subjects, {
        name: _length([x.runs[name] for x in subjects if name in x.runs], trims) for name in names
    }


def _with_common_names(subjects: list[SubjectRuns]) -> list[SubjectRuns]:
    """Name runs by the fewest labels that tell each subject's apart.

    Sessions, and labels such as ``dir``, often differ between subjects who saw the same stimulus.
    """

    def name_by(kinds: list[str] | None, name: str) -> str:
        return "_".join(x for x in name.split("_") if kinds is None or x.split("-")[0] in kinds)

    for kinds in ([], ["task", "run"], ["ses", "task", "run"], None):
        if all(len({name_by(kinds, x) for x in one.runs}) == len(one.runs) for one in subjects):
            break
    common = {name: name_by(kinds, name) for one in subjects for name in one.runs}
    for new in dict.fromkeys(common.values()):
        if len(olds := sorted(old for old in common if common[old] == new)) > 1:
            warn(f"Different subjects' runs {olds} are taken as the same stimulus.")
    return [
        replace(
            one,
            runs={common[name]: run for name, run in one.runs.items()},
            confounds={common[name]: table for name, table in one.confounds.items()},
        )
        for one in subjects
    ]


def _length(runs: list[Stack], trims: bool) -> int:
    if censored := next((run for run in map(with_censoring, runs) if run.kept is not None), None):
        raise ValueError(f"{censored.name} lacks volumes, so its time points are not the others'.")
    usual, shortest = (
        Counter(run.length for run in runs).most_common(1)[0][0],
        min(x.length for x in runs),
    )
    if odd := ", ".join(f"{run.name} has {run.length}" for run in runs if run.length != usual):
        example = next(run.name for run in runs if run.length == usual)
        cause = f"{example} has {usual} time points, but {odd}"
        if not trims:
            raise ValueError(f"{cause}. If all start together, --trim cuts them to the shortest.")
        warn(f"{cause}. All are cut to their first {shortest}.")
    return shortest
