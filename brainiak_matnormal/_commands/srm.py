"""``srm``: align subjects with a shared response model, in one mask or region by region."""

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
from .loading.brains import film_data, has_subject_specific_voxels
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
class _Inputs:
    """The runs that the command has found, before their data are read.

    Attributes
    ----------
    subjects : list of SubjectRuns
        The runs on which the subjects are aligned.
    windows : dict of str to Window
        For each stimulus, the subjects' runs of it and the volumes to fit.
    other_subjects, other_layout
        With ``--apply-to``, the runs of that task and their BIDS layout.
    """

    subjects: list[SubjectRuns]
    windows: dict[str, Window]
    other_subjects: list[SubjectRuns] = field(default_factory=list)
    other_layout: Layout | None = None


def run(options: Options) -> None:
    """Align the subjects.

    Under MPI, the first rank claims and publishes the result, and every rank writes to its draft.
    """
    names = Names(options.resources.out)
    with (
        first_rank_reports(options.resources.mpi) as comm,
        ExitStack() as stack,
        noted_warnings() as notes,
    ):
        ranks = Ranks(comm)
        with ranks.together():
            inputs, options = _find_inputs(options)
            claimed = stack.enter_context(claim(names, options)) if ranks.is_first else None
        folders = None if claimed is None else (claimed.draft, claimed.scratch)
        draft, scratch = ranks.agree(folders) or (Path(), Path())

        data = _load(inputs, scratch, options, ranks)
        result = analyse_alignment(data, options, comm, names.checkpoint)
        all_notes = [note for rank_notes in ranks.gather(notes) for note in rank_notes]
        result = replace(result, notes=list(dict.fromkeys(all_notes)))

        with ranks.together():
            written = write_outputs(ALIGNMENT, result, draft, names)
            local_owners = {file.path: _owner(file, data) for file in written}
        owners: dict[str, str] = {}
        for rank_owners in ranks.gather(local_owners):
            owners |= rank_owners
        with ranks.together():
            if claimed is not None:
                _publish(claimed, inputs, options, [Written(path) for path in owners])
    if ranks.is_first:
        announce(alignment_verdict(result), names, owners)


def _find_inputs(options: Options) -> tuple[_Inputs, Options]:
    """Return the runs, and the options with the task and the space as the files name them."""
    _check_options(options)
    if options.loading.raw is None:
        subjects = from_files(options)
    else:
        layout = read_layout(options.loading)
        reads_events = not options.loading.ignore_events
        subjects = from_bids(layout, options.loading, reads_events=reads_events)
        options = options.changed(task=layout.task, space=layout.space)
    loading = options.loading
    other_subjects = []
    other_layout = None
    if loading.apply_to:
        other_task = replace(loading, task=loading.apply_to, session=None, entities=None)
        other_layout = read_layout(other_task)
        check_not_another_dataset(options.resources.out, other_layout)
        other_subjects = from_bids(other_layout, other_task)
        check_applicable(subjects, other_subjects, other_layout, loading)
    windows = {name: window_of(runs, loading) for name, runs in linked_runs(subjects).items()}
    if loading.no_zscore and len(windows) > 1:
        raise ValueError(
            f"--no-zscore is for one run only, but there are {len(windows)}. Several runs are "
            "always z-scored before they are joined: choose one run, or leave out --no-zscore."
        )
    return _Inputs(subjects, windows, other_subjects, other_layout), options


def _check_options(options: Options) -> None:
    loading = options.loading
    feature_counts(options.model.features, "--features")
    held_out = options.tests.held_out
    if not 0 <= held_out < 1:
        raise ValueError(
            f"--held-out must be a fraction of at least 0 and below 1, such as 0.2, got {held_out}."
        )
    check_bids_flags(loading)
    if options.regions.spacing and options.regions.searchlight is None:
        raise ValueError(
            "--spacing needs --searchlight: it sets the distance between the spheres' centres."
        )
    if loading.apply_to and has_subject_specific_voxels(options):
        raise ValueError(
            "--apply-to needs the same voxels in all subjects. Give one mask or atlas for all of "
            "them, without {subject} in its path."
        )


def _load(inputs: _Inputs, scratch: Path, options: Options, ranks: Ranks) -> FilmData:
    """Read the runs to align on, and check that there is room for those of ``--apply-to``."""
    data = film_data(inputs.subjects, inputs.windows, scratch, options, ranks)
    space = data.shared_space
    if inputs.other_layout is None or space is None:
        return data
    lengths = [run.length for subject in inputs.other_subjects for run in subject.stacks]
    longest = max(lengths, default=0)
    n_voxels = int(space.mask.sum())
    out = options.resources.out
    with ranks.together():
        check_fit_memory(longest, n_voxels)
        check_room(out, space.mask, n_maps=longest, copies=1)
        check_disk(out, 4.0 * n_voxels * sum(lengths))
        runs = other_runs(
            subjects={index: inputs.subjects[index] for index in data.spaces},
            other_subjects=inputs.other_subjects,
            windows=list(inputs.windows.values()),
            layout=inputs.other_layout,
            space=space,
            loading=options.loading,
        )
    return replace(data, other_runs=runs)


def _publish(claimed: Claim, inputs: _Inputs, options: Options, written: list[Written]) -> None:
    if inputs.other_layout is not None:
        settings = {"task": options.loading.task, "features": options.model.features}
        describe_dataset(claimed.names.folder, inputs.other_layout, _TITLE, settings, claimed.draft)
    paths = [path for path in options.paths if not path.is_dir()]
    for subject in inputs.subjects + inputs.other_subjects:
        for run in subject.runs.values():
            tables = [table for table in (run.confounds, run.events) if isinstance(table, Path)]
            paths += [Path(run.stack.path), *tables]
    input_stamps = stamps(input_files(paths), claimed.earlier)
    claimed.publish(Record(settings_of(options, _SETTINGS), inputs=input_stamps), written)


def _owner(written: Written, data: FilmData) -> str:
    """Say whose results a file holds, for the list of files that the command prints."""
    if written.output is ALIGNED_RUNS:
        subject_folder = written.key.partition("/")[0]
        return subject_folder
    if written.path.startswith("model-rank"):
        numbers = ", ".join(str(index + 1) for index in data.spaces)
        return f"subjects: {numbers or 'none'}"
    if written.key:
        number = int(written.key)
        return f"subject {number}: {', '.join(data.subjects[number - 1].files)}"
    return "all subjects"
