"""The participant level: subjects one by one, in several processes, or over ranks."""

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
from .subject import Outcome, analysis_of, attempt, failed

_TITLE = "Matrix-normal representational similarity analysis"


def run_participants(options: Options, ranks: Ranks) -> None:
    with ranks.together():
        layout, options, asked = _prepare(options)
        if ranks.is_first:
            settings = asked.settings | {"hypotheses": asked.hypotheses}
            describe_dataset(options.resources.out, layout, _TITLE, settings)
    local_failures = {}
    for outcome in _outcomes(layout, list(layout.images)[ranks.local_slice], asked, options):
        _tell(outcome, layout, options)
        if outcome.failure:
            local_failures[f"sub-{outcome.label}"] = outcome.failure
    failures = dict(sorted(x for theirs in ranks.gather(local_failures) for x in theirs.items()))
    if failures:
        first, cause = next(iter(failures.items()))
        count = f"{len(failures)} of {len(layout.images)}"
        raise ValueError(f"{count} subjects failed: {', '.join(failures)}. {first}: {cause}")


def _prepare(options: Options) -> tuple[Layout, Options, Record]:
    """Refuse what would fail for every subject, or later for the group."""
    options = resolve_defaults(options, tests_regions=True, resamples=20)
    if options.resources.jobs == 0:
        raise ValueError("--n-jobs must be 1 or more, or -1 for every core.")
    layout = read_layout(options.loading)
    out = options.resources.out
    check_not_another_dataset(out, layout)
    options = options.changed(task=layout.task, space=layout.space, session=layout.sessions)
    analysis = analysis_of(layout)
    mapped = map_names(options)
    check_names(SUBJECT, analysis.names(out, max(layout.images, key=len)), mapped)
    absent = ["differences"] if options.tests.null_test else ["differences", "response_test"]
    check_names(GROUP, analysis.names(out, None), mapped, absent)
    settings = settings_of(options) | {"entities": analysis.entities}
    return layout, options, Record(settings, digests_of(hypothesis_sources(options.question)))


def _outcomes(
    layout: Layout, labels: list[str], asked: Record, options: Options
) -> Iterator[Outcome]:
    """Jobs divide a subject's regions or, for one mask, the subjects."""
    if options.resources.jobs == 1 or options.is_by_region or len(labels) < 2:
        yield from (attempt(layout, label, asked, options) for label in labels)
        return
    quietly, waiting = options.changed(quiet=True), {}  # Their progress bars would overlap.
    for label in labels:
        own_layout = replace(layout, images={label: layout.images[label]})
        waiting[label] = delayed(attempt)(own_layout, label, asked, quietly)
    with suppress(BrokenExecutor):
        for outcome in in_parallel([*waiting.values()], options.resources.jobs, is_ordered=False):
            del waiting[outcome.label]
            yield outcome
    # If the system kills one worker the whole pool fails, so the rest run one at a time.
    for label, task in waiting.items():
        try:
            yield from in_parallel([task], 2)
        except BrokenExecutor:
            names = analysis_of(layout).names(options.resources.out, label)
            yield failed(label, names, "Its process was ended, perhaps for lack of memory.")


def _tell(outcome: Outcome, layout: Layout, options: Options) -> None:
    for message in outcome.warnings:
        warn(f"sub-{outcome.label}: {message}")
    if outcome.failure:
        warn(f"sub-{outcome.label}: failed: {outcome.failure}")
    else:
        report = analysis_of(layout).names(options.resources.out, outcome.label).path(REPORT)
        say(f"sub-{outcome.label}: {outcome.verdict} See {report}")
