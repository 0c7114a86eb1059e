"""Combine the subjects' stored results with the hypotheses and options of the group level."""

from dataclasses import replace
from pathlib import Path

from ..._analysis.group.cohort import GroupMembers, Member
from ..._analysis.group.places import Places
from ..._analysis.group.result import GroupData
from ..._analysis.question import Contrast, SubjectQuestion
from ..._options import Options
from ..._results.reading.agreement import check_alike
from ..._results.record import digests_of
from ...io._backdrop import read_backdrop
from ...io._bids.participants import Participant, Participants, read_participants
from ...io._bids.subject import is_per_subject
from .contrasts import contrast_names, read_contrasts
from .order import figure_order
from .question import hypothesis_sources, per_subject_tables, read_question


def group_data(cohort: GroupMembers, options: Options) -> GroupData:
    """Read everything that the group's analysis needs besides the subjects' results."""
    hypotheses = _hypotheses_to_test(cohort, options)
    places = _places(cohort, options) if cohort.is_by_region else None
    questions = [_question(cohort, member, list(hypotheses), options) for member in cohort.members]
    if places is None and options.question.contrast:
        questions = _with_contrasts(cohort, questions, options.question.contrast)
    anatomy = None if is_per_subject(options.loading.anatomy) else options.loading.anatomy
    space = None if places is None else places.space
    space_name = cohort.settings["space"] or cohort.members[0].summary.get("space_name", "")
    backdrop = read_backdrop(space, anatomy, [], space_name)
    return GroupData(
        cohort=cohort,
        hypotheses=hypotheses,
        questions=questions,
        participants=_participants(cohort, options),
        places=places,
        backdrop=backdrop,
        order=_condition_order(cohort, questions, options),
    )


def group_files(data: GroupData, options: Options) -> dict[str, Path]:
    """Return the group's input files that its settings do not identify.

    These are the tables whose paths have ``{subject}``, and those of the subjects' variables.
    """
    files: dict[str, Path] = {}
    if not data.cohort.is_by_region:
        for member in data.cohort.members:
            tables = per_subject_tables(options.question, member.label)
            files |= {f"{member.name}:{name}": path for name, path in tables.items()}
    if data.participants is not None:
        files |= data.participants.files
    return files


def _hypotheses_to_test(cohort: GroupMembers, options: Options) -> dict[str, str]:
    """Return the digests of the hypotheses given at the group level, or else of the subjects'."""
    digests = digests_of(hypothesis_sources(options.question))
    members = cohort.members
    if not digests:
        settings = [{"hypotheses": _listed_hypotheses(member) or None} for member in members]
        check_alike([member.label for member in members], settings)
        return members[0].hypotheses
    if cohort.is_by_region:
        for member in members:
            lacking = [name for name in digests if member.hypotheses.get(name) != digests[name]]
            if lacking:
                raise ValueError(
                    f"{member.name} has no map of evidence for {lacking}: for an atlas or a "
                    "searchlight, pass the same --hypotheses at the participant level too."
                )
    return digests


def _listed_hypotheses(member: Member) -> list[str]:
    return [f"{name} ({digest[:8]})" for name, digest in sorted(member.hypotheses.items())]


def _question(
    cohort: GroupMembers, member: Member, hypotheses: list[str], options: Options
) -> SubjectQuestion:
    """Return the hypotheses, controls, pairs and metric with which a subject is tested.

    For one mask, each of them that is given at the group level replaces the subject's. Maps were
    computed at the participant level, so the group can only choose among their hypotheses.
    """
    question = member.question
    if cohort.outdated or not hypotheses:
        return replace(question, hypotheses={})
    if cohort.is_by_region:
        if not question.hypotheses:
            return replace(question, hypotheses={})
        return replace(
            question, hypotheses={name: question.hypotheses[name] for name in hypotheses}
        )

    group_options = replace(options.question, contrast=None)  # See `_with_contrasts`.
    question = replace(question, metric=group_options.metric or question.metric)
    group_conditions = [] if cohort.has_single_trials else cohort.conditions
    new = read_question(
        group_options, member.conditions, member.condition_table, member.label, group_conditions
    )
    if new.hypotheses:
        question = replace(question, hypotheses=new.hypotheses)
    if group_options.control:
        question = replace(question, controls=new.controls, has_amplitude=new.has_amplitude)
    if new.pairs is not None:
        question = replace(question, pairs=new.pairs)
    return question


def _with_contrasts(
    cohort: GroupMembers, questions: list[SubjectQuestion], words: list[str]
) -> list[SubjectQuestion]:
    """Give each subject the contrasts of the group level.

    A subject who lacks a contrast's conditions gets it with empty sides. That is an error only if
    every subject lacks them.
    """
    if not cohort.is_current:
        raise ValueError(f"--contrast cannot be tested. {cohort.upgrade_note}")
    contrasts_by_subject = []
    empty_contrasts = {}
    errors = []
    for member in cohort.members:
        contrasts: dict[str, Contrast] = {}
        for word in words:
            try:
                contrasts |= read_contrasts([word], member.conditions, member.condition_table)
            except ValueError as error:
                errors.append(error)
        contrasts_by_subject.append(contrasts)
        for name, contrast in contrasts.items():
            empty_contrasts[name] = contrast._replace(first=[], second=[])
    if len(empty_contrasts) < len(contrast_names(words)):
        raise errors[0]
    return [
        replace(question, contrasts=empty_contrasts | contrasts)
        for question, contrasts in zip(questions, contrasts_by_subject, strict=True)
    ]


def _condition_order(
    cohort: GroupMembers, questions: list[SubjectQuestion], options: Options
) -> list[str]:
    """Return the conditions' order in figures, following the subject who has the most of them."""
    if cohort.has_single_trials:
        return cohort.conditions
    fullest = max(range(len(questions)), key=lambda index: len(cohort.members[index].conditions))
    member = cohort.members[fullest]
    question = questions[fullest]
    words = options.question.order or cohort.settings["order"]
    order = question.order
    if words or question.hypotheses:
        order = figure_order(words, member.conditions, member.condition_table, question)
    return list(dict.fromkeys([*order, *cohort.conditions]))


def _places(cohort: GroupMembers, options: Options) -> Places:
    """Return the regions or spheres in which the group is tested."""
    surfaces = None if is_per_subject(options.regions.surface) else options.regions.surface
    places = Places.of(cohort).on(surfaces)
    if options.tests.tfce and places.neighbours_failure:
        raise ValueError(places.neighbours_failure)
    return places


def _participants(cohort: GroupMembers, options: Options) -> Participants | None:
    """Read the variables of ``--between`` and ``--covariates``, if a difference is tested."""
    question = options.question
    if not (question.between or question.paired):
        return None
    assert options.loading.raw is not None
    columns = [question.between] if question.between else []
    columns += question.covariates or []
    fitted_sessions = cohort.settings.get("session") or []
    rows = [
        Participant(member.label, [member.session] if question.paired else fitted_sessions)
        for member in cohort.members
    ]
    participants = read_participants(options.loading.raw, rows, columns)
    if question.paired and question.between:
        labels = [member.label for member in cohort.members]
        by_subject = participants.values[question.between].groupby(labels)
        if (by_subject.nunique() > 1).any():
            raise ValueError(
                f"{question.between} changes between a subject's sessions, so it cannot be used "
                "as --between with --paired. Give it as one of the --covariates."
            )
    return participants
