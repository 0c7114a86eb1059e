"""The participant level: subjects one by one, in several processes, or over ranks."""

from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from dataclasses import replace
from typing import Any

from joblib import delayed

from ..._core.mpi import Ranks
from ..._core.tasks import in_parallel
from ..._core.warn import warn
from ...io._bids.layout import Layout
from ..output import say
from ..rsa import is_by_region, settle
from .dataset import chosen_layout, describe
from .names import check_contrasts
from .records import Record, hypotheses_of, settings_of
from .subject import Outcome, attempt, failed, names_of


def run_participants(arguments: Namespace, comm: Any) -> None:
    with (ranks := Ranks(comm)).together():
        layout, asked = _prepare(arguments)
        if ranks.is_first:
            describe(arguments.out, layout, asked.settings | {"hypotheses": asked.hypotheses})
    failures = {}
    for outcome in _outcomes(layout, list(layout.images)[ranks.local_slice], asked, arguments):
        _tell(outcome, layout, arguments)
        if outcome.failure:
            failures[f"sub-{outcome.label}"] = outcome.failure
    if failures := dict(sorted(x for theirs in ranks.gather(failures) for x in theirs.items())):
        count, (first, cause) = (
            f"{len(failures)} of {len(layout.images)}",
            next(iter(failures.items())),
        )
        raise ValueError(f"{count} subjects failed: {', '.join(failures)}. {first}: {cause}")


def _prepare(arguments: Namespace) -> tuple[Layout, Record]:
    """Refuse what would fail for every subject."""
    settle(arguments, tests_regions=True, resamples=20)
    if arguments.jobs == 0:
        raise ValueError("--n-jobs must be 1 or more, or -1 for every core.")
    layout = chosen_layout(arguments.raw, arguments)
    arguments.task, arguments.space, arguments.session = layout.task, layout.space, layout.sessions
    arguments.entities = {k: v for k, v in layout.choice.entities.items() if k != "ses"} or None
    asked = Record(settings_of(arguments), hypotheses_of(arguments))
    if is_by_region(arguments):
        check_contrasts(asked.hypotheses)
    return layout, asked


def _outcomes(
    layout: Layout, labels: list[str], asked: Record, arguments: Namespace
) -> Iterator[Outcome]:
    """Jobs divide a subject's regions or, for one mask, the subjects."""
    if arguments.jobs == 1 or is_by_region(arguments) or len(labels) < 2:
        yield from (attempt(layout, label, asked, arguments) for label in labels)
        return
    quietly = Namespace(**vars(arguments) | {"quiet": True})  # Their progress bars would overlap.
    waiting = {
        label: delayed(attempt)(
            replace(layout, images={label: layout.images[label]}), label, asked, quietly
        )
        for label in labels
    }
    with suppress(BrokenExecutor):
        for outcome in in_parallel([*waiting.values()], arguments.jobs, is_ordered=False):
            del waiting[outcome.label]
            yield outcome
    # If the system kills one worker the whole pool fails, so the rest run one at a time.
    for label, task in waiting.items():
        try:
            yield from in_parallel([task], 2)
        except BrokenExecutor:
            cause = "Its process was ended, perhaps for lack of memory."
            yield failed(names_of(layout, label, arguments), cause)


def _tell(outcome: Outcome, layout: Layout, arguments: Namespace) -> None:
    failure = [f"failed: {outcome.failure}"] if outcome.failure else []
    for message in [*outcome.warnings, *failure]:
        warn(f"sub-{outcome.label}: {message}")
    if not failure:
        report = names_of(layout, outcome.label, arguments).path("report.html")
        say(f"sub-{outcome.label}: {outcome.verdict} See {report}")
