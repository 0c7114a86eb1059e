"""``srm``: align subjects' images, in one mask or region by region, alone or across MPI ranks."""

from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path

from .._analysis.alignment import FilmData, analyse_alignment
from .._core.feature_counts import feature_counts
from .._core.memory import check_fit_memory
from .._core.mpi import Ranks
from .._core.warn import noted_warnings
from .._options import Options
from .._report.alignment import alignment_verdict
from .._results.checks import check_disk, check_room
from .._results.dataset import check_not_another_dataset, describe_dataset
from .._results.names import Names
from .._results.outputs import ALIGNED_RUNS, ALIGNMENT
from .._results.publishing import Claim, claim
from .._results.record import Record, settings_of, stamps
from .._results.writing import Written, write_outputs
from ..io._bids.layout import Layout
from .loading.brains import film_data, has_own_voxels
from .loading.films import SubjectRuns, from_bids, from_files
from .loading.linking import linked_runs
from .loading.other_task import check_applicable, other_runs
from .loading.study import check_bids_flags, input_files, read_layout
from .loading.windows import Window, window_of
from .messages import announce
from .ranks import first_rank_reports

_TITLE = "Runs that were aligned by a shared response"
_SETTINGS = (
    *("task", "space", "apply_to", "searchlight", "spacing", "features", "held_out", "trim"),
    *("no_zscore", "confound_columns", "confound_strategy", "high_pass", "tr", "ignore_events"),
)


@dataclass(frozen=True)
class _Found:
    """The subjects and their linked runs; and with ``--apply-to``, that task's runs."""

    subjects: list[SubjectRuns]
    windows: dict[str, Window]
    others: list[SubjectRuns] = field(default_factory=list)
    other_layout: Layout | None = None


def run(options: Options) -> None:
    """The first rank claims and publishes the result, and all write to its draft."""
    names = Names(options.resources.out)
    with (
        first_rank_reports(options.resources.mpi) as comm,
        ExitStack() as stack,
        noted_warnings() as notes,
    ):
        with (ranks := Ranks(comm)).together():
            found, options = _find(options)
            claimed = stack.enter_context(claim(names, options)) if ranks.is_first else None
        draft, scratch = ranks.agree(claimed and (claimed.draft, claimed.scratch)) or (Path(),) * 2
        data = _load(found, scratch, options, ranks)
        result = analyse_alignment(data, options, comm, names.checkpoint)
        everyones_notes = dict.fromkeys(note for theirs in ranks.gather(notes) for note in theirs)
        result = replace(result, notes=list(everyones_notes))
        with ranks.together():
            local = {
                x.path: _owner(x, data) for x in write_outputs(ALIGNMENT, result, draft, names)
            }
        owners = {path: owner for theirs in ranks.gather(local) for path, owner in theirs.items()}
        with ranks.together():
            if claimed is not None:
                _publish(claimed, found, options, list(map(Written, owners)))
    if ranks.is_first:
        announce(alignment_verdict(result), names, owners)


def _find(options: Options) -> tuple[_Found, Options]:
    """Also return the options, with the task and the space as the files name them."""
    _check(options)
    if options.loading.raw is None:
        subjects = from_files(options)
    else:
        layout = read_layout(options.loading)
        subjects = from_bids(layout, options.loading, not options.loading.ignore_events)
        options = options.changed(task=layout.task, space=layout.space)
    loading = options.loading
    others = []
    other_layout = None
    if loading.apply_to:
        other_task = replace(loading, task=loading.apply_to, session=None, entities=None)
        other_layout = read_layout(other_task)
        check_not_another_dataset(options.resources.out, other_layout)
        others = from_bids(other_layout, other_task)
        check_applicable(subjects, others, other_layout, loading)
    windows = {name: window_of(runs, loading) for name, runs in linked_runs(subjects).items()}
    if loading.no_zscore and len(windows) > 1:
        raise ValueError("Several runs are each z-scored, so --no-zscore is for one run.")
    return _Found(subjects, windows, others, other_layout), options


def _check(options: Options) -> None:
    loading = options.loading
    feature_counts(options.model.features, "--features")
    if not 0 <= (fraction := options.tests.held_out) < 1:
        raise ValueError(f"--held-out is a fraction, such as 0.2, got {fraction}.")
    check_bids_flags(loading)
    if options.regions.spacing and options.regions.searchlight is None:
        raise ValueError("--spacing is that of a --searchlight's centres.")
    if loading.apply_to and has_own_voxels(options):
        raise ValueError("--apply-to needs the same voxels in all subjects, without {subject}.")


def _load(found: _Found, scratch: Path, options: Options, ranks: Ranks) -> FilmData:
    data = film_data(found.subjects, found.windows, scratch, options, ranks)
    if found.other_layout is None or (space := data.shared_space) is None:
        return data
    lengths = [run.length for other in found.others for run in other.stacks]
    n_voxels = int(space.mask.sum())
    out = options.resources.out
    with ranks.together():
        check_fit_memory(max(lengths, default=0), n_voxels)
        check_room(out, space.mask, max(lengths, default=0), copies=1)
        check_disk(out, 4.0 * n_voxels * sum(lengths))
        local = {index: found.subjects[index] for index in data.spaces}
        windows = list(found.windows.values())
        runs = other_runs(local, found.others, windows, found.other_layout, space, options.loading)
    return replace(data, other_runs=runs)


def _publish(claimed: Claim, found: _Found, options: Options, written: list[Written]) -> None:
    if found.other_layout is not None:
        settings = {"task": options.loading.task, "features": options.model.features}
        describe_dataset(claimed.names.folder, found.other_layout, _TITLE, settings, claimed.draft)
    paths = [path for path in options.paths if not path.is_dir()]
    for subject in found.subjects + found.others:
        for run in subject.runs.values():
            tables = [table for table in (run.confounds, run.events) if isinstance(table, Path)]
            paths += [Path(run.stack.path), *tables]
    inputs = stamps(input_files(paths), claimed.earlier)
    claimed.publish(Record(settings_of(options, _SETTINGS), inputs=inputs), written)


def _owner(written: Written, data: FilmData) -> str:
    """Say whose results a file holds."""
    if written.output is ALIGNED_RUNS:
        return written.key.partition("/")[0]
    if written.path.startswith("model-rank"):
        return f"subjects: {', '.join(str(index + 1) for index in data.spaces) or 'none'}"
    if written.key:
        number = int(written.key)
        return f"subject {number}: {', '.join(data.subjects[number - 1].files)}"
    return "all subjects"
