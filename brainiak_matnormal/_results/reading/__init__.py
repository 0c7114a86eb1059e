"""Find the finished subjects of one analysis in a results folder, and say who is left out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..._analysis.group.cohort import GroupMembers, LeftOut
from ..._core.checks import naming
from ..._core.warn import warn
from ..._options import Options
from ...io._bids import layout as layouts
from ...io._bids.choice import RunChoice
from ...io._images.names import natural_order, unpadded
from ..names import FAILURE, RECORD, Analysis
from .agreement import check_alike, check_as_asked
from .upgrade import StoredSubject

_Labels = dict[str, list[str]]


@dataclass(frozen=True)
class StoredGroup:
    """The subjects of one analysis, who were fitted alike."""

    analysis: Analysis
    subjects: list[StoredSubject]
    left_out: list[LeftOut]

    @property
    def labels(self) -> list[str]:
        return [subject.label for subject in self.subjects]

    @property
    def files(self) -> dict[str, Path]:
        """All that the group's result depends on, by its place in the results folder."""
        paths = (
            (subject.names.root, path)
            for subject in self.subjects
            for path in [subject.names.path(RECORD), *subject.needed_files]
        )
        return {path.relative_to(str(root)).as_posix(): path for root, path in paths}

    def check_unchanged(self, inputs: dict[str, list[Any]]) -> None:
        """Refuse to go on if another job has refitted a subject since `inputs` were stamped."""
        for name, path in self.files.items():
            status = path.stat() if path.exists() else None
            if status is None or [status.st_size, status.st_mtime_ns] != inputs[name][:2]:
                raise ValueError(f"{path} changed while the group was analysed: run it again.")

    def cohort(self) -> GroupMembers:
        members = [subject.member() for subject in self.subjects]
        conditions = {name for member in members for name in member.conditions}
        settings = self.subjects[0].record.settings
        return GroupMembers(members, sorted(conditions, key=natural_order), settings, self.left_out)


def find_group(options: Options) -> StoredGroup:
    """With ``--paired``, return both sessions' results of the subjects who have both."""
    if not options.question.paired:
        return _of_one_session(options)
    with naming("--paired needs each session's results; pass it at the participant level too"):
        first, second = (
            _of_one_session(options.changed(session=[session]))
            for session in options.question.paired
        )
    complete = set(first.labels) & set(second.labels)
    if len(complete) < 3 or first.analysis.sessions == second.analysis.sessions:
        raise ValueError("--paired needs two different sessions, and three subjects who have both.")
    analysis = replace(
        first.analysis,
        sessions=[*(first.analysis.sessions or []), *(second.analysis.sessions or [])],
        entities=(first.analysis.entities or {}) | {"design": ["paired"]},
    )
    subjects = [one for one in first.subjects + second.subjects if one.label in complete]
    both = StoredGroup(analysis, subjects, list(dict.fromkeys(first.left_out + second.left_out)))
    check_alike(both.labels, [one.record.settings | {"session": None} for one in subjects])
    return both


def _of_one_session(options: Options) -> StoredGroup:
    out = options.resources.out
    found = _of_one_analysis(_finished(out), options)
    subjects, left_out = _included(found, options)
    if len(subjects) < 2:
        raise ValueError(f"A group needs two subjects, and {out} has {len(subjects)}.")
    group = StoredGroup(subjects[0].analysis, subjects, left_out)
    check_alike(group.labels, [subject.record.settings for subject in subjects])
    check_as_asked(subjects[0].record.settings, options)
    return group


def _included(
    found: list[StoredSubject], options: Options
) -> tuple[list[StoredSubject], list[LeftOut]]:
    loading = options.loading
    out = options.resources.out
    known = sorted({*layouts.subject_labels(loading.raw or out), *layouts.subject_labels(out)})
    wanted = [layouts.match_label(x, known, "sub") for x in loading.participant_label or []]
    by_label = {one.label: one for one in found}
    choice = RunChoice.of(None, loading.exclude)
    subjects = []
    left_out = []
    obstacle: LeftOut | None
    for label in sorted(known, key=natural_order):
        if wanted and label not in wanted:
            left_out.append(LeftOut(f"sub-{label}", "--participant-label does not name it"))
            continue
        if not choice.takes(Path(f"sub-{label}_bold.nii")):
            obstacle = LeftOut(f"sub-{label}", "--exclude names it")
        elif not (obstacle := _obstacle(label, by_label.get(label), found[0].analysis, out)):
            subjects.append(by_label[label])
            continue
        elif wanted:
            raise ValueError(f"--participant-label cannot be met. {obstacle}")
        warn(str(obstacle))
        left_out.append(obstacle)
    return subjects, left_out


def _obstacle(
    label: str, subject: StoredSubject | None, analysis: Analysis, out: Path
) -> LeftOut | None:
    name = f"sub-{label}"
    if (note := analysis.names(out, label).path(FAILURE)).is_file():
        cause = note.read_text(encoding="utf-8").strip()
        if subject is not None:
            cause += (
                " To use its earlier results, run the participant level as it was run for them."
            )
        return LeftOut(name, "it failed", cause)
    if subject is None:
        sessions = ", ".join(f"ses-{session}" for session in analysis.sessions or [])
        return LeftOut(
            name, f"it has no results of {sessions}" if sessions else "it has no results"
        )
    if lost := next((path for path in subject.needed_files if not path.is_file()), None):
        return LeftOut(name, f"it lacks {lost.name}", "run the participant level again.")
    return None


def _finished(out: Path) -> list[StoredSubject]:
    """Results with early names come first, so that a later fit of the subject outranks them."""
    patterns = f"sub-*/sub-*_{RECORD}", f"sub-*/{RECORD}", f"sub-*/ses-*/{RECORD}"
    found = [StoredSubject.at(path, out) for one in patterns for path in sorted(out.glob(one))]
    # The record of an alignment has no conditions.
    if not (found := [subject for subject in found if "conditions" in subject.record.summary]):
        raise ValueError(f"{out} has no finished subject: run the participant level.")
    return sorted(found, key=lambda subject: not subject.has_early_names)


def _of_one_analysis(found: list[StoredSubject], options: Options) -> list[StoredSubject]:
    loading = options.loading
    given = loading.task and loading.task.removeprefix("task-")
    task = layouts.choose("task", given, {one.analysis.task for one in found}, {given})
    found = [one for one in found if one.analysis.task == task]
    space = layouts.choose_space(loading.space, {one.analysis.space for one in found})
    found = [one for one in found if one.analysis.space == space]

    entities = RunChoice.from_words(loading.entities, loading.exclude).entities
    sessions = loading.session or entities.pop("ses", None)
    found = _of_runs(found, "entities", entities, lambda analysis: analysis.entities or {})
    return _of_runs(found, "session", {"": sessions or []}, lambda x: {"": x.sessions or []})


def _of_runs(
    found: list[StoredSubject], flag: str, given: _Labels, labels: Callable[[Analysis], _Labels]
) -> list[StoredSubject]:
    """Keep the results of the `given` runs; by default those of all runs, or the only ones."""

    def spelled(own: _Labels) -> str:
        words = (f"{k}={x}".lstrip("=").removeprefix("ses-") for k in own for x in own[k])
        return " ".join(sorted(map(unpadded, words))) or "all"

    available = {spelled(labels(one.analysis)) for one in found}
    wanted = spelled(given)
    is_given = wanted != "all"
    if is_given or wanted not in available:
        wanted = layouts.choose(flag, wanted if is_given else None, available, {wanted})
    chosen = [one for one in found if spelled(labels(one.analysis)) == wanted]
    if is_given:
        return chosen
    # A subject fitted only on other runs is kept, so that the later error names it.
    present = {one.label for one in chosen}
    return chosen + [one for one in found if one.label not in present]
