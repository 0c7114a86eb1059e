"""Fit one subject of a study unless its results are up to date, and record any failure."""

import os
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from ..._core.warn import noted_warnings
from ..._options import Options
from ..._report.subject.verdict import subject_verdict
from ..._results.names import FAILURE, Analysis, Names
from ..._results.publishing import Claim, claim
from ..._results.publishing.drafts import BusyError
from ..._results.record import Record, stamps
from ...io import Study
from ...io._bids.layout import Layout
from ...io._bids.subject import SubjectFiles, of_subject
from ...io._images.origin import generator
from ...io._images.runs import listed
from ..loading.question import per_subject_tables
from ..loading.study import study_arguments, subject_data
from ..subject import analyse_and_publish

#: The options whose paths may hold ``{subject}``.
_OWN_FILES = "mask", "atlas", "surface", "anatomy"


@dataclass(frozen=True)
class Outcome:
    label: str
    verdict: str = ""
    failure: str = ""
    warnings: list[str] = field(default_factory=list)


def analysis_of(layout: Layout) -> Analysis:
    entities = {name: labels for name, labels in layout.choice.entities.items() if name != "ses"}
    return Analysis(layout.task, layout.space, layout.sessions, entities or None)


def attempt(layout: Layout, label: str, asked: Record, options: Options) -> Outcome:
    """Return any error as the outcome, so that the other subjects go on."""
    names = analysis_of(layout).names(options.resources.out, label)
    with noted_warnings(are_shown=False) as notes:
        try:
            with claim(names, options) as claimed:
                files = SubjectFiles.of(layout, label)
                outcome = Outcome(label, _bring_up_to_date(files, claimed, asked, options, notes))
                names.path(FAILURE).unlink(missing_ok=True)
        except BusyError as error:  # The other job's results are good, so they get no note.
            outcome = Outcome(label, failure=str(error))
        except Exception as error:
            is_expected = isinstance(error, ValueError | OSError | MemoryError) and str(error)
            outcome = failed(label, names, str(error) if is_expected else repr(error))
    return replace(outcome, warnings=notes)


def failed(label: str, names: Names, cause: str) -> Outcome:
    """Leave a note, which keeps any earlier results out of the group."""
    with suppress(OSError):
        names.folder.mkdir(exist_ok=True)
        names.path(FAILURE).write_text(f"{cause}\n", encoding="utf-8", errors="replace")
    return Outcome(label, failure=cause)


def _bring_up_to_date(
    files: SubjectFiles, claimed: Claim, asked: Record, options: Options, notes: list[str]
) -> str:
    """Return the verdict."""
    options = with_own_files(options, files.label)
    origin = {
        "derivatives": _pipeline(files.layout),
        "has_confounds": bool(files.confounds),
        "preprocessing": generator(files.layout.derivatives),
    }
    inputs = stamps(inputs_of(files, options), claimed.earlier)
    record = replace(asked, inputs=inputs, summary=asked.summary | origin)
    if claimed.is_up_to_date(record) and not options.resources.overwrite:
        return "Up to date."
    study, options = load_subject(files, options)
    data = subject_data(f"sub-{files.label}", study, options)
    result, _ = analyse_and_publish(data, options, claimed, record, notes)
    return " ".join(subject_verdict(result))


def with_own_files(options: Options, label: str) -> Options:
    """Put the subject's label in place of ``{subject}``."""
    values = options.values
    return options.changed(**{name: of_subject(values[name], label) for name in _OWN_FILES})


def load_subject(files: SubjectFiles, options: Options) -> tuple[Study, Options]:
    """Also return the options with the files that were found, for the report."""
    study = files.load(options.loading.mask, **study_arguments(options.loading))
    found = {"bold": files.bold, "events": files.events, "confounds": files.confounds}
    options = options.changed(anatomy=options.loading.anatomy or files.anatomy(), **found)
    return study, replace(options, flags=options.flags | set(found))


def _pipeline(layout: Layout) -> str:
    """Name the derivatives' folder so that the data set may be moved."""
    inside = os.path.relpath(layout.derivatives, layout.root)
    return layout.derivatives.resolve().name if inside.startswith("..") else Path(inside).as_posix()


def inputs_of(files: SubjectFiles, options: Options) -> dict[str, Path]:
    """Name each file so that its data set may be moved, or mounted elsewhere."""

    def name(path: Path) -> str:
        for kind, folder in (("derivatives", files.layout.derivatives), ("raw", files.layout.root)):
            if not (relative := os.path.relpath(path, folder)).startswith(".."):
                return f"{kind}:{Path(relative).as_posix()}"
        return path.name

    inputs = {name(path): path for path in files.paths(with_masks=not options.loading.mask)}
    inputs |= per_subject_tables(options.question, files.label)
    for option in _OWN_FILES:
        given = listed(options.values[option] or [])
        inputs |= {f"{option}:{number}": path for number, path in enumerate(given, 1)}
    return inputs
