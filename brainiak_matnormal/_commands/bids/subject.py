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
_PER_SUBJECT_OPTIONS = "mask", "atlas", "surface", "anatomy"


@dataclass(frozen=True)
class Outcome:
    """How one subject's fit ended: with a `verdict`, or with the cause of its `failure`."""

    label: str
    verdict: str = ""
    failure: str = ""
    warnings: list[str] = field(default_factory=list)


def analysis_of(layout: Layout) -> Analysis:
    """Return the task, space, sessions and entities by which the results are named."""
    entities = {name: labels for name, labels in layout.choice.entities.items() if name != "ses"}
    return Analysis(layout.task, layout.space, layout.sessions, entities or None)


def attempt(layout: Layout, label: str, common_record: Record, options: Options) -> Outcome:
    """Fit one subject. An error is returned in the outcome, so that the other subjects go on."""
    names = analysis_of(layout).names(options.resources.out, label)
    with noted_warnings(are_shown=False) as notes:
        try:
            with claim(names, options) as claimed:
                files = SubjectFiles.of(layout, label)
                verdict = _bring_up_to_date(files, claimed, common_record, options, notes)
                outcome = Outcome(label, verdict=verdict)
                names.path(FAILURE).unlink(missing_ok=True)
        except BusyError as error:  # The other job's results are good: write no failure.txt.
            outcome = Outcome(label, failure=str(error))
        except Exception as error:
            has_message = isinstance(error, ValueError | OSError | MemoryError) and str(error)
            outcome = record_failure(label, names, str(error) if has_message else repr(error))
    return replace(outcome, warnings=notes)


def record_failure(label: str, names: Names, cause: str) -> Outcome:
    """Write the cause to ``failure.txt``, which keeps any earlier results out of the group."""
    with suppress(OSError):
        names.folder.mkdir(exist_ok=True)
        names.path(FAILURE).write_text(f"{cause}\n", encoding="utf-8", errors="replace")
    return Outcome(label, failure=cause)


def _bring_up_to_date(
    files: SubjectFiles, claimed: Claim, common_record: Record, options: Options, notes: list[str]
) -> str:
    """Fit the subject unless its results are up to date, and return the verdict to print."""
    options = with_subject_paths(options, files.label)
    origin = {
        "derivatives": _derivatives_name(files.layout),
        "has_confounds": bool(files.confounds),
        "preprocessing": generator(files.layout.derivatives),
    }
    inputs = stamps(inputs_of(files, options), claimed.earlier)
    record = replace(common_record, inputs=inputs, summary=common_record.summary | origin)
    if claimed.is_up_to_date(record) and not options.resources.overwrite:
        return "Up to date."
    study, options = load_subject(files, options)
    data = subject_data(f"sub-{files.label}", study, options)
    result, _ = analyse_and_publish(data, options, claimed, record, notes)
    return " ".join(subject_verdict(result))


def with_subject_paths(options: Options, label: str) -> Options:
    """Return the options with the subject's label in place of ``{subject}``."""
    values = options.values
    paths = {name: of_subject(values[name], label) for name in _PER_SUBJECT_OPTIONS}
    return options.changed(**paths)


def load_subject(files: SubjectFiles, options: Options) -> tuple[Study, Options]:
    """Read a subject's runs, and add their files to the options so that the report lists them."""
    study = files.load(options.loading.mask, **study_arguments(options.loading))
    run_files = {"bold": files.bold, "events": files.events, "confounds": files.confounds}
    options = options.changed(anatomy=options.loading.anatomy or files.anatomy(), **run_files)
    return study, replace(options, flags=options.flags | set(run_files))


def _derivatives_name(layout: Layout) -> str:
    """Return a name for the derivatives' folder that stays the same if the data set is moved."""
    relative = os.path.relpath(layout.derivatives, layout.root)
    if relative.startswith(".."):
        return layout.derivatives.resolve().name
    return Path(relative).as_posix()


def inputs_of(files: SubjectFiles, options: Options) -> dict[str, Path]:
    """Return a subject's input files, by names that stay the same if the data set is moved."""
    paths = files.paths(with_masks=not options.loading.mask)
    inputs = {_portable_name(path, files.layout): path for path in paths}
    inputs |= per_subject_tables(options.question, files.label)
    for option in _PER_SUBJECT_OPTIONS:
        for number, path in enumerate(listed(options.values[option] or []), 1):
            inputs[f"{option}:{number}"] = path
    return inputs


def _portable_name(path: Path, layout: Layout) -> str:
    for kind, folder in (("derivatives", layout.derivatives), ("raw", layout.root)):
        relative = os.path.relpath(path, folder)
        if not relative.startswith(".."):
            return f"{kind}:{Path(relative).as_posix()}"
    return path.name
