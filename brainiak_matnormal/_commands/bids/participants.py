"""The participant level of ``bids``: fit the subjects in turn, in parallel or on MPI ranks."""

from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from dataclasses import replace

from joblib import delayed

from ..._core.mpi import Ranks
from ..._core.tasks import in_parallel
from ..._core.warn import warn
from ..._options import Options
from ..._results.checks import check_names
from ..._results.dataset import check_not_another_dataset, describe_dataset
from ..._results.names import REPORT
from ..._results.outputs import GROUP, SUBJECT
from ..._results.record import Record, digests_of, settings_of
from ...io._bids.layout import Layout
from ..loading.question import hypothesis_sources
from ..loading.study import read_layout
from ..messages import say
from ..subject import map_names, resolve_defaults
from .subject import Outcome, analysis_of, attempt, record_failure

_TITLE = "Matrix-normal representational similarity analysis"


def run_participants(options: Options, ranks: Ranks) -> None:
    """Fit every subject, and raise an error at the end if any of them failed."""
    with ranks.together():
        layout, options, common_record = _prepare(options)
        if ranks.is_first:
            settings = common_record.settings | {"hypotheses": common_record.hypotheses}
            describe_dataset(options.resources.out, layout, _TITLE, settings)
    local_labels = list(layout.images)[ranks.local_slice]
    local_failures = {}
    for outcome in _fit_subjects(layout, local_labels, common_record, options):
        _print_outcome(outcome, layout, options)
        if outcome.failure:
            local_failures[f"sub-{outcome.label}"] = outcome.failure
    failures: dict[str, str] = {}
    for rank_failures in ranks.gather(local_failures):
        failures |= rank_failures
    if failures:
        failed = sorted(failures)
        raise ValueError(
            f"{len(failed)} of {len(layout.images)} subjects failed: {', '.join(failed)}. "
            f"{failed[0]}: {failures[failed[0]]}"
        )


def _prepare(options: Options) -> tuple[Layout, Options, Record]:
    """Find the runs, and refuse options that would fail for every subject or for the group.

    Return the layout, the completed options, and the part of the record that all subjects share.
    """
    options = resolve_defaults(options, null_test_in_regions=True, default_resamples=20)
    if options.resources.jobs == 0:
        raise ValueError("--n-jobs must be 1 or more, or -1 for every core.")
    layout = read_layout(options.loading)
    out = options.resources.out
    check_not_another_dataset(out, layout)
    options = options.changed(task=layout.task, space=layout.space, session=layout.sessions)

    analysis = analysis_of(layout)
    mapped = map_names(options)
    longest_label = max(layout.images, key=len)
    check_names(SUBJECT, analysis.names(out, longest_label), mapped)
    absent = ["differences"] if options.tests.null_test else ["differences", "response_test"]
    check_names(GROUP, analysis.names(out, label=None), mapped, absent)

    common_record = Record(
        settings=settings_of(options) | {"entities": analysis.entities},
        hypotheses=digests_of(hypothesis_sources(options.question)),
    )
    return layout, options, common_record


def _fit_subjects(
    layout: Layout, labels: list[str], common_record: Record, options: Options
) -> Iterator[Outcome]:
    """Yield each subject's outcome as soon as it is known.

    For one mask, several subjects are fitted at once. With an atlas or a searchlight they are
    fitted in turn, because the processes then divide each subject's regions.
    """
    n_jobs = options.resources.jobs
    if n_jobs == 1 or options.is_by_region or len(labels) < 2:
        for label in labels:
            yield attempt(layout, label, common_record, options)
        return
    quiet_options = options.changed(quiet=True)  # The subjects' progress bars would overlap.
    waiting = {}
    for label in labels:
        subject_layout = replace(layout, images={label: layout.images[label]})
        waiting[label] = delayed(attempt)(subject_layout, label, common_record, quiet_options)
    with suppress(BrokenExecutor):
        for outcome in in_parallel(list(waiting.values()), n_jobs, is_ordered=False):
            del waiting[outcome.label]
            yield outcome
    # If the system kills one worker the whole pool fails, so the rest run one at a time. Asking
    # for two processes keeps each in a worker, which can be killed without ending the command.
    for label, task in waiting.items():
        try:
            yield from in_parallel([task], 2)
        except BrokenExecutor:
            names = analysis_of(layout).names(options.resources.out, label)
            cause = "The process that fitted it was killed, perhaps for lack of memory."
            yield record_failure(label, names, cause)


def _print_outcome(outcome: Outcome, layout: Layout, options: Options) -> None:
    for message in outcome.warnings:
        warn(f"sub-{outcome.label}: {message}")
    if outcome.failure:
        warn(f"sub-{outcome.label}: failed: {outcome.failure}")
    else:
        names = analysis_of(layout).names(options.resources.out, outcome.label)
        say(f"sub-{outcome.label}: {outcome.verdict} See {names.path(REPORT)}")
