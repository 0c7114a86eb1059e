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

#: The chosen labels of each BIDS entity, such as {"run": ["1", "2"]}.
_Labels = dict[str, list[str]]


@dataclass(frozen=True)
class StoredGroup:
    """The stored subjects of one analysis, who were all fitted with the same settings."""

    analysis: Analysis
    subjects: list[StoredSubject]
    left_out: list[LeftOut]

    @property
    def labels(self) -> list[str]:
        return [subject.label for subject in self.subjects]

    @property
    def files(self) -> dict[str, Path]:
        """The subjects' files that the group depends on, by their paths in the results folder."""
        files = {}
        for subject in self.subjects:
            root = str(subject.names.root)
            for path in [subject.names.path(RECORD), *subject.needed_files]:
                files[path.relative_to(root).as_posix()] = path
        return files

    def check_unchanged(self, inputs: dict[str, list[Any]]) -> None:
        """Refuse to go on if another job has refitted a subject since `inputs` were stamped."""
        for name, path in self.files.items():
            status = path.stat() if path.exists() else None
            if status is None or [status.st_size, status.st_mtime_ns] != inputs[name][:2]:
                raise ValueError(
                    f"{path} changed while the group was analysed: run the group level again."
                )

    def cohort(self) -> GroupMembers:
        """Return the subjects in the form that the group's analysis takes."""
        members = [subject.member() for subject in self.subjects]
        conditions = {name for member in members for name in member.conditions}
        return GroupMembers(
            members=members,
            conditions=sorted(conditions, key=natural_order),
            settings=self.subjects[0].record.settings,
            left_out=self.left_out,
        )


def find_group(options: Options) -> StoredGroup:
    """Return the stored subjects that the options select.

    With ``--paired``, return both sessions' results for the subjects who have both.
    """
    if not options.question.paired:
        return _find_unpaired(options)
    first_session, second_session = options.question.paired
    with naming("--paired needs each session's results; pass it at the participant level too"):
        first = _find_unpaired(options.changed(session=[first_session]))
        second = _find_unpaired(options.changed(session=[second_session]))
    in_both = set(first.labels) & set(second.labels)
    if len(in_both) < 3 or first.analysis.sessions == second.analysis.sessions:
        raise ValueError(
            "--paired needs two different sessions, and at least three subjects who have both. "
            f"Subjects with results of both {first_session} and {second_session}: {len(in_both)}."
        )
    analysis = replace(
        first.analysis,
        sessions=[*(first.analysis.sessions or []), *(second.analysis.sessions or [])],
        entities=(first.analysis.entities or {}) | {"design": ["paired"]},
    )
    subjects = [subject for subject in first.subjects + second.subjects if subject.label in in_both]
    left_out = list(dict.fromkeys(first.left_out + second.left_out))
    group = StoredGroup(analysis, subjects, left_out)
    check_alike(group.labels, [subject.record.settings | {"session": None} for subject in subjects])
    return group


def _find_unpaired(options: Options) -> StoredGroup:
    out = options.resources.out
    candidates = _of_one_analysis(_finished_subjects(out), options)
    subjects, left_out = _included_and_left_out(candidates, options)
    if len(subjects) < 2:
        raise ValueError(
            f"A group needs two subjects or more, and {out} has {len(subjects)} that can be used."
        )
    group = StoredGroup(subjects[0].analysis, subjects, left_out)
    check_alike(group.labels, [subject.record.settings for subject in subjects])
    check_as_asked(subjects[0].record.settings, options)
    return group


def _included_and_left_out(
    candidates: list[StoredSubject], options: Options
) -> tuple[list[StoredSubject], list[LeftOut]]:
    """Divide the study's subjects into those in the group, and those left out with the reason."""
    loading = options.loading
    out = options.resources.out
    all_labels = sorted({*layouts.subject_labels(loading.raw or out), *layouts.subject_labels(out)})
    wanted_labels = [
        layouts.match_label(label, all_labels, "sub") for label in loading.participant_label or []
    ]
    by_label = {subject.label: subject for subject in candidates}
    choice = RunChoice.of(None, loading.exclude)
    subjects = []
    left_out = []
    reason: LeftOut | None
    for label in sorted(all_labels, key=natural_order):
        if wanted_labels and label not in wanted_labels:
            left_out.append(LeftOut(f"sub-{label}", "--participant-label does not name it"))
            continue
        if not choice.takes(Path(f"sub-{label}_bold.nii")):
            reason = LeftOut(f"sub-{label}", "--exclude names it")
        else:
            reason = _why_unusable(label, by_label.get(label), candidates[0].analysis, out)
            if reason is not None and wanted_labels:
                raise ValueError(
                    f"--participant-label names a subject that cannot be used. {reason}"
                )
        if reason is None:
            subjects.append(by_label[label])
        else:
            warn(str(reason))
            left_out.append(reason)
    return subjects, left_out


def _why_unusable(
    label: str, subject: StoredSubject | None, analysis: Analysis, out: Path
) -> LeftOut | None:
    """Return why a subject's results cannot join the group, or None if they can."""
    name = f"sub-{label}"
    failure_file = analysis.names(out, label).path(FAILURE)
    if failure_file.is_file():
        cause = failure_file.read_text(encoding="utf-8").strip()
        if subject is not None:
            cause += (
                " To use its earlier results, run the participant level again with the inputs and "
                "settings that produced them."
            )
        return LeftOut(name, "it failed", cause)
    if subject is None:
        sessions = ", ".join(f"ses-{session}" for session in analysis.sessions or [])
        reason = f"it has no results of {sessions}" if sessions else "it has no results"
        return LeftOut(name, reason)
    for path in subject.needed_files:
        if not path.is_file():
            return LeftOut(name, f"it lacks {path.name}", "run the participant level again.")
    return None


def _finished_subjects(out: Path) -> list[StoredSubject]:
    """Return every subject's RSA result in the folder `out`.

    Results that are named as in early releases come first, so that a later fit of the same subject
    replaces them when they are looked up by label.
    """
    subjects = []
    for pattern in (f"sub-*/sub-*_{RECORD}", f"sub-*/{RECORD}", f"sub-*/ses-*/{RECORD}"):
        subjects += [StoredSubject.at(path, out) for path in sorted(out.glob(pattern))]
    # The records of other commands have no conditions.
    subjects = [subject for subject in subjects if "conditions" in subject.record.summary]
    if not subjects:
        raise ValueError(
            f"{out} has no finished subject: run the participant level first. To join the results "
            f"of rsa or patterns, their --out folders must be named {out / 'sub-01'} and so on."
        )
    return sorted(subjects, key=lambda subject: not subject.has_early_names)


def _of_one_analysis(subjects: list[StoredSubject], options: Options) -> list[StoredSubject]:
    """Keep the results of the task, space, entities and sessions that the options choose."""
    loading = options.loading
    wanted_task = loading.task.removeprefix("task-") if loading.task else loading.task
    tasks = {subject.analysis.task for subject in subjects}
    task = layouts.choose("task", wanted_task, tasks, {wanted_task})
    subjects = [subject for subject in subjects if subject.analysis.task == task]

    space = layouts.choose_space(loading.space, {subject.analysis.space for subject in subjects})
    subjects = [subject for subject in subjects if subject.analysis.space == space]

    entities = RunChoice.from_words(loading.entities, loading.exclude).entities
    sessions = loading.session or entities.pop("ses", None)
    subjects = _of_runs(subjects, "entities", entities, lambda analysis: analysis.entities or {})
    # Sessions go under an empty entity, so that an error lists them as --session takes them.
    return _of_runs(
        subjects, "session", {"": sessions or []}, lambda analysis: {"": analysis.sessions or []}
    )


def _of_runs(
    subjects: list[StoredSubject],
    flag: str,
    wanted_labels: _Labels,
    labels_of: Callable[[Analysis], _Labels],
) -> list[StoredSubject]:
    """Keep the results that were fitted to the runs with the `wanted_labels`.

    If no labels are wanted, keep the fits to all runs or, if there are none, the only choice of
    runs that was fitted. `flag` is the option with which the user can choose.
    """
    fitted = [_spelled(labels_of(subject.analysis)) for subject in subjects]
    wanted = _spelled(wanted_labels)
    has_chosen = wanted != "all"
    if has_chosen or wanted not in fitted:
        wanted = layouts.choose(flag, wanted if has_chosen else None, set(fitted), {wanted})
    chosen = [subject for subject, runs in zip(subjects, fitted, strict=True) if runs == wanted]
    if has_chosen:
        return chosen
    # A subject fitted only to other runs is kept, so that `check_alike` names it in its error.
    chosen_labels = {subject.label for subject in chosen}
    return chosen + [subject for subject in subjects if subject.label not in chosen_labels]


def _spelled(labels_by_entity: _Labels) -> str:
    """Spell a choice of runs in one standard way, such as "acq=fast run=1", or "all"."""
    words = []
    for entity, labels in labels_by_entity.items():
        for label in labels:
            word = f"{entity}={label}".lstrip("=").removeprefix("ses-")
            words.append(unpadded(word))
    return " ".join(sorted(words)) or "all"
