"""Fit one subject unless its results are up to date, and record any failure."""

import os
import shutil
import warnings
from argparse import Namespace
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ...io._bids.layout import Layout
from ...io._bids.subject import SubjectFiles, of_subject
from ...io._images.origin import generator
from ...io._images.runs import listed
from .. import output
from ..question import Question, is_own
from ..rsa import analyse
from ..rsa.inputs import study_options
from ..tsv import write_matrix
from .names import Names
from .records import FAILURE, Record, publish_with, stamps
from .statistics import subject_summary, write_statistics

#: Options whose paths may hold ``{subject}``.
_OWN_FILES = ("mask", "atlas", "surface")


@dataclass(frozen=True)
class Outcome:
    label: str
    verdict: str = ""
    failure: str = ""
    warnings: list[str] = field(default_factory=list)


def attempt(layout: Layout, label: str, asked: Record, arguments: Namespace) -> Outcome:
    """Return any error as the outcome, so that the other subjects go on."""
    names = names_of(layout, label, arguments)
    with warnings.catch_warnings(record=True) as caught:
        try:
            verdict = _bring_up_to_date(layout, names, asked, arguments, caught)
            names.path(FAILURE).unlink(missing_ok=True)
            outcome = Outcome(label, verdict)
        except Exception as error:
            is_expected = isinstance(error, ValueError | OSError | MemoryError) and str(error)
            outcome = failed(names, str(error) if is_expected else repr(error))
    return replace(outcome, warnings=_messages(caught))


def names_of(layout: Layout, label: str, arguments: Namespace) -> Names:
    return Names(
        arguments.out, label, layout.task, layout.space, layout.sessions, arguments.entities
    )


def failed(names: Names, cause: str) -> Outcome:
    """Leave a note, which keeps any earlier results out of the group."""
    with suppress(OSError):
        names.folder.mkdir(exist_ok=True)
        names.path(FAILURE).write_text(f"{cause}\n", encoding="utf-8", errors="replace")
    return Outcome(str(names.label), failure=cause)


def _bring_up_to_date(
    layout: Layout, names: Names, asked: Record, arguments: Namespace, caught: list[Any]
) -> str:
    files, earlier = SubjectFiles.of(layout, str(names.label)), Record.earlier(names)
    own = vars(arguments) | {x: of_subject(getattr(arguments, x), files.label) for x in _OWN_FILES}
    inputs = stamps(_inputs(layout, files, own), earlier)
    record = replace(asked, inputs=inputs, summary={"derivatives": _pipeline(layout)})
    is_finished = earlier and earlier.is_current and not earlier.lacks(names.folder)
    if earlier and is_finished and earlier.asks_the_same(record) and not arguments.overwrite:
        output.clear_drafts(names.folder)
        return "Up to date."
    sources = {"bold": files.bold, "events": files.events, "confounds": files.confounds}
    arguments = Namespace(**own, subject=f"sub-{files.label}", **sources)
    study = files.load(arguments.mask, **study_options(arguments))
    question = Question.read(arguments, list(study.design), study.condition_table, files.label)
    arguments.anatomy = of_subject(arguments.anatomy, files.label) or files.anatomy()
    checkpoint = names.folder / f".{names.path('checkpoint').name}"
    with output.draft_of(names.folder) as draft:
        findings = analyse(draft, study, question, arguments, arguments.subject, checkpoint)
        write_statistics(draft, findings, study, question)
        if findings.regions is not None and findings.similarity.size:
            write_matrix(
                draft / "desc-mean_similarity.tsv", list(study.design), findings.similarity
            )
        if caught:
            findings.report.add_heading("Warnings")
            findings.report.add_list(_messages(caught))
        findings.report.write(draft / "report.html", arguments)
        summary = subject_summary(findings, study, question) | {
            "has_confounds": bool(files.confounds),
            "preprocessing": generator(layout.derivatives),
            "warnings": _messages(caught),
        }
        publish_with(
            replace(record, summary=record.summary | summary), draft, names, arguments.overwrite
        )
    shutil.rmtree(checkpoint, ignore_errors=True)
    return findings.report.verdict


def _pipeline(layout: Layout) -> str:
    """Name the derivatives' folder so that the data set may be moved."""
    inside = os.path.relpath(layout.derivatives, layout.root)
    return layout.derivatives.resolve().name if inside.startswith("..") else Path(inside).as_posix()


def _inputs(layout: Layout, files: SubjectFiles, arguments: dict[str, Any]) -> dict[str, Path]:
    """Name each file so that its data set may be moved, or mounted elsewhere."""

    def name(path: Path) -> str:
        for kind, folder in (("derivatives", layout.derivatives), ("raw", layout.root)):
            if not (relative := os.path.relpath(path, folder)).startswith(".."):
                return f"{kind}:{Path(relative).as_posix()}"
        return path.name

    inputs = {name(path): path for path in files.paths(with_masks=not arguments["mask"])}
    own_tables = filter(
        is_own,
        [*(arguments["hypotheses"] or []), *(arguments["control"] or []), arguments["pairs"]],
    )
    inputs |= {
        f"hypotheses:{path.as_posix()}": of_subject(path, files.label) for path in own_tables
    }
    for option in _OWN_FILES:
        given = listed(arguments[option] or [])
        inputs |= {f"{option}:{place + 1}": path for place, path in enumerate(given)}
    return inputs


def _messages(caught: list[Any]) -> list[str]:
    return list(dict.fromkeys(str(warning.message) for warning in caught))
