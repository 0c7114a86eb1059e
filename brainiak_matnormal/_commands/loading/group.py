"""The subjects' stored results, with what the group is asked."""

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
    hypotheses = _hypotheses_in_force(cohort, options)
    places = _places(cohort, options) if cohort.is_by_region else None
    questions = [_question(cohort, member, list(hypotheses), options) for member in cohort.members]
    if places is None and options.question.contrast:
        questions = _with_contrasts(cohort, questions, options.question.contrast)
    anatomy = None if is_per_subject(options.loading.anatomy) else options.loading.anatomy
    space = None if places is None else places.space
    space_name = cohort.settings["space"] or cohort.members[0].summary.get("space_name", "")
    backdrop = read_backdrop(space, anatomy, [], space_name)
    participants = _participants(cohort, options)
    order = _order(cohort, questions, options)
    return GroupData(cohort, hypotheses, questions, participants, places, backdrop, order)


def group_files(data: GroupData, options: Options) -> dict[str, Path]:
    """Return the files that the group level reads, beside those of `settings_of`."""
    files: dict[str, Path] = {}
    for member in [] if data.cohort.is_by_region else data.cohort.members:
        tables = per_subject_tables(options.question, member.label)
        files |= {f"{member.name}:{name}": path for name, path in tables.items()}
    return files if data.participants is None else files | data.participants.files


def _hypotheses_in_force(cohort: GroupMembers, options: Options) -> dict[str, str]:
    """Return the digests of those that are given now, or else of those that the subjects had."""
    given = digests_of(hypothesis_sources(options.question))
    members = cohort.members
    if not given:
        stated = [[f"{k} ({v[:8]})" for k, v in sorted(x.hypotheses.items())] for x in members]
        check_alike([x.label for x in members], [{"hypotheses": own or None} for own in stated])
        return members[0].hypotheses
    for member in members if cohort.is_by_region else []:
        if lacking := [name for name in given if member.hypotheses.get(name) != given[name]]:
            raise ValueError(
                f"{member.name} has no map of evidence for {lacking}: for an atlas or a "
                "searchlight, pass --hypotheses at the participant level too."
            )
    return given


def _question(
    cohort: GroupMembers, member: Member, hypotheses: list[str], options: Options
) -> SubjectQuestion:
    """For one mask, what is given now outranks what the subject was asked."""
    asked = replace(options.question, contrast=None)
    question = member.question
    if cohort.outdated or not hypotheses:
        return replace(question, hypotheses={})
    if cohort.is_by_region:
        kept = {name: question.hypotheses[name] for name in hypotheses if question.hypotheses}
        return replace(question, hypotheses=kept)
    question = replace(question, metric=asked.metric or question.metric)
    group_conditions = [] if cohort.has_single_trials else cohort.conditions
    new = read_question(
        asked, member.conditions, member.condition_table, member.label, group_conditions
    )
    if new.hypotheses:
        question = replace(question, hypotheses=new.hypotheses)
    if asked.control:
        question = replace(question, controls=new.controls, has_amplitude=new.has_amplitude)
    return question if new.pairs is None else replace(question, pairs=new.pairs)


def _with_contrasts(
    cohort: GroupMembers, questions: list[SubjectQuestion], words: list[str]
) -> list[SubjectQuestion]:
    """A subject who lacks a side gets an empty one. That is an error only if all do."""
    if not cohort.is_current:
        raise ValueError(f"--contrast cannot be tested. {cohort.upgrade_note}")
    each = list[dict[str, Contrast]]()
    errors = list[ValueError]()
    for member in cohort.members:
        each.append({})
        for word in words:
            try:
                each[-1] |= read_contrasts([word], member.conditions, member.condition_table)
            except ValueError as error:
                errors.append(error)
    empty = {name: one._replace(first=[], second=[]) for own in each for name, one in own.items()}
    if len(empty) < len(contrast_names(words)):
        raise errors[0]
    return [replace(x, contrasts=empty | own) for x, own in zip(questions, each, strict=True)]


def _order(cohort: GroupMembers, questions: list[SubjectQuestion], options: Options) -> list[str]:
    """Follow the member who has the most conditions."""
    if cohort.has_single_trials:
        return cohort.conditions
    pairs = zip(cohort.members, questions, strict=True)
    member, question = max(pairs, key=lambda pair: len(pair[0].conditions))
    words = options.question.order or cohort.settings["order"]
    order = question.order
    if words or question.hypotheses:
        order = figure_order(words, member.conditions, member.condition_table, question)
    return list(dict.fromkeys([*order, *cohort.conditions]))


def _places(cohort: GroupMembers, options: Options) -> Places:
    surfaces = options.regions.surface
    places = Places.of(cohort).on(None if is_per_subject(surfaces) else surfaces)
    if options.tests.tfce and places.neighbours_failure:
        raise ValueError(places.neighbours_failure)
    return places


def _participants(cohort: GroupMembers, options: Options) -> Participants | None:
    question = options.question
    if not (question.between or question.paired):
        return None
    assert options.loading.raw is not None
    columns = [*filter(None, [question.between]), *(question.covariates or [])]
    listed = [
        Participant(member.label, [member.session] if question.paired else _sessions(cohort))
        for member in cohort.members
    ]
    participants = read_participants(options.loading.raw, listed, columns)
    if question.paired and question.between:
        by_subject = participants.values[question.between].groupby([x.label for x in listed])
        if (by_subject.nunique() > 1).any():
            raise ValueError(
                f"{question.between} changes between a subject's sessions, so it cannot be "
                "--between. Give it as one of the --covariates."
            )
    return participants


def _sessions(cohort: GroupMembers) -> list[str]:
    return cohort.settings.get("session") or []
