"""The finished subjects of one analysis, checked against each other."""

from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...._core.checks import naming
from ...._core.typing import Array
from ...._core.warn import warn
from ....io._bids import layout as layouts
from ....io._bids.choice import RunChoice
from ....io._images.names import natural_order, unpadded
from ....reprsimil import CrossValidation
from ...arguments import fit_defaults
from ..dataset import run_choice
from ..names import Names
from ..records import FAILURE, RECORD, Record, settings_of
from ..statistics import CROSSVALIDATION, STATISTICS, read_statistic

_Labels = dict[str, list[str]]


@dataclass(frozen=True)
class Member:
    names: Names
    record: Record

    def __str__(self) -> str:
        return f"sub-{self.names.label}"

    @property
    def conditions(self) -> list[str]:
        return self.record.summary["conditions"]

    def read(self, name: str) -> Array:
        return read_statistic(self.names.path(STATISTICS), name)


@dataclass(frozen=True)
class Cohort:
    """`conditions` are those that any member has; `notes` say who is left out, or lacks what."""

    members: list[Member]
    conditions: list[str]
    notes: list[str]

    @property
    def settings(self) -> dict[str, Any]:
        return (
            fit_defaults() | dict.fromkeys(["control", "pairs"]) | self.members[0].record.settings
        )

    @property
    def names(self) -> Names:
        return replace(self.members[0].names, label=None, is_early=False, is_plain=False)

    @property
    def is_by_region(self) -> bool:
        return self.settings["atlas"] is not None or self.settings["searchlight"] is not None

    @property
    def outdated(self) -> list[str]:
        """The members whose results are of an earlier release, whose tests were not valid."""
        return [str(member) for member in self.members if not member.record.has_products]

    @property
    def has_single_trials(self) -> bool:
        """A subject's third trial is not another's, so such conditions are not matched."""
        return bool(self.settings["single_trials"])

    def crossvalidations(self) -> list[CrossValidation]:
        return [CrossValidation.load(member.names.path(CROSSVALIDATION)) for member in self.members]

    def places(self, member: Member) -> list[int]:
        return [self.conditions.index(name) for name in member.conditions]

    def in_group_order(self, matrices: list[Array]) -> Array:
        """Return each member's matrix among the group's conditions; NaN for those it lacks."""
        ordered = np.full((len(self.members), *[len(self.conditions)] * 2), np.nan)
        for whole, own, member in zip(ordered, matrices, self.members, strict=True):
            whole[np.ix_(*[self.places(member)] * 2)] = own
        return ordered


def gather(arguments: Namespace) -> Cohort:
    found = _of_one_analysis(_finished(arguments), arguments)
    known = sorted({*layouts.subject_labels(arguments.raw), *layouts.subject_labels(arguments.out)})
    wanted = [layouts.match_label(x, known, "sub") for x in arguments.participant_label or []]
    by_label, members, notes = {member.names.label: member for member in found}, [], []
    choice = RunChoice.of(None, arguments.exclude)
    for label in sorted(set(wanted or known), key=natural_order):
        member = by_label.get(label)
        if not choice.takes(Path(f"sub-{label}_bold.nii")):
            notes.append(f"sub-{label} is left out, as --exclude names it.")
        elif (
            not (cause := _obstacle(replace(found[0].names, label=label, is_early=False), member))
            and member
        ):
            members.append(member)
        elif wanted:
            raise ValueError(f"sub-{label} {cause}")
        else:
            notes.append(f"sub-{label} is left out, as it {cause}")
    conditions = sorted(
        {name for member in members for name in member.conditions}, key=natural_order
    )
    for member in (x for x in members if not x.record.settings.get("single_trials")):
        if lacking := [name for name in conditions if name not in member.conditions]:
            notes.append(f"{member} lacks the conditions {lacking}, and counts for the others.")
    for note in notes:
        warn(note)
    if len(members) < 2:
        raise ValueError(f"A group needs two subjects, and {arguments.out} has {len(members)}.")
    check_alike(members, [member.record.settings for member in members])
    _check_as_asked(members[0].record.settings, arguments)
    return Cohort(members, conditions, notes)


def gather_sessions(arguments: Namespace) -> Cohort:
    """Return the results of both sessions of ``--paired``, of the subjects who have both."""
    with naming("--paired needs each session's results; pass it at the participant level too"):
        both = [gather(Namespace(**vars(arguments) | {"session": [x]})) for x in arguments.paired]
    complete = set.intersection(*(set(map(str, one.members)) for one in both))
    members = [member for one in both for member in one.members if str(member) in complete]
    if len(complete) < 3 or both[0].names.sessions == both[1].names.sessions:
        raise ValueError("--paired needs two different sessions, and three subjects who have both.")
    check_alike(members, [member.record.settings | {"session": None} for member in members])
    conditions = sorted({name for x in members for name in x.conditions}, key=natural_order)
    return Cohort(members, conditions, list(dict.fromkeys(both[0].notes + both[1].notes)))


def check_alike(members: list[Member], settings: list[dict[str, Any]]) -> None:
    for name in dict.fromkeys(name for own in settings for name in own):
        holders = defaultdict(list)
        for member, own in zip(members, settings, strict=True):
            holders[_shown(own.get(name))].append(str(member))
        if len(holders) > 1:
            ways = "; ".join(f"{value} for {', '.join(who)}" for value, who in holders.items())
            own_files = " For a file of each subject's own, put {subject} in its path."
            raise ValueError(
                f"The subjects were fitted with different settings. {_flag(name)} is {ways}. Run "
                f"the participant level alike for all.{own_files * (name in ('mask', 'atlas'))}"
            )


def _finished(arguments: Namespace) -> list[Member]:
    members = []
    for path in sorted(arguments.out.glob(f"sub-*/sub-*_{RECORD}")):
        record = Record.read(path)
        task, space, sessions, entities = map(
            record.settings.get, ("task", "space", "session", "entities")
        )
        names = Names(
            arguments.out, path.parent.name[4:], str(task), str(space), sessions, entities
        )
        members.append(Member(replace(names, is_early=names.path(RECORD) != path), record))
    for path in sorted(
        x for y in ("sub-*", "sub-*/ses-*") for x in arguments.out.glob(f"{y}/{RECORD}")
    ):
        label, *sessions = (part[4:] for part in path.parent.relative_to(arguments.out).parts)
        names = Names(arguments.out, label, "patterns", "", sessions or None, is_plain=True)
        members.append(Member(names, Record.read(path)))
    if not members:
        raise ValueError(f"{arguments.out} has no finished subject: run the participant level.")
    return sorted(members, key=lambda member: not member.names.is_early)


def _of_one_analysis(members: list[Member], arguments: Namespace) -> list[Member]:
    given = arguments.task and arguments.task.removeprefix("task-")
    task = layouts.choose("task", given, {x.names.task for x in members}, {given})
    members = [x for x in members if x.names.task == task]
    space = layouts.choose_space(arguments.space, {x.names.space for x in members})
    members = [x for x in members if x.names.space == space]

    entities = run_choice(arguments).entities
    sessions = arguments.session or entities.pop("ses", None)
    members = _of_runs(members, "entities", entities, lambda names: names.entities or {})
    return _of_runs(members, "session", {"": sessions or []}, lambda x: {"": x.sessions or []})


def _of_runs(
    members: list[Member], flag: str, given: _Labels, labels: Callable[[Names], _Labels]
) -> list[Member]:
    """Keep the results of the `given` runs; by default those of all runs, or the only ones."""

    def spelled(own: _Labels) -> str:
        words = (f"{k}={x}".lstrip("=").removeprefix("ses-") for k in own for x in own[k])
        return " ".join(sorted(map(unpadded, words))) or "all"

    available, wanted = {spelled(labels(x.names)) for x in members}, spelled(given)
    if (is_given := wanted != "all") or wanted not in available:
        wanted = layouts.choose(flag, wanted * is_given, available, {wanted})
    chosen = [x for x in members if spelled(labels(x.names)) == wanted]
    # A subject fitted only on other runs is kept, so that the later error names it.
    present = {x.names.label for x in chosen}
    return chosen + [x for x in members if x.names.label not in present and not is_given]


def _obstacle(names: Names, member: Member | None) -> str:
    if (note := names.path(FAILURE)).is_file():
        return f"failed: {note.read_text(encoding='utf-8').strip()}"
    if member is None:
        sessions = ", ".join(f"ses-{x}" for x in names.sessions or [])
        return f"has no results{f' of {sessions}' * bool(sessions)}."
    settings = member.record.settings
    is_map_of_trials = settings.get("single_trials") and (
        settings["atlas"] or settings["searchlight"]
    )
    has_summary = member.record.has_products and not is_map_of_trials
    for path in map(member.names.path, [STATISTICS, *[CROSSVALIDATION] * has_summary]):
        if not path.is_file():
            return f"lacks {path.name}: run the participant level again."
    return ""


def _check_as_asked(settings: dict[str, Any], arguments: Namespace) -> None:
    """The options of the fit may be repeated for the group, but cannot change it any more."""
    asked = settings_of(arguments)
    # For one mask, the group may ask another question.
    of_maps = ["control", "pairs"] * bool(settings["atlas"] or settings["searchlight"])
    for name, default in (fit_defaults() | dict.fromkeys(of_maps)).items():
        if name not in ("seed", "surface") and asked[name] not in (default, settings.get(name)):
            raise ValueError(
                f"{_flag(name)} is {_shown(asked[name])}, but the subjects were fitted with "
                f"{_shown(settings.get(name))}: run the participant level with it first."
            )


def _flag(setting: str) -> str:
    return "The version" if setting == "version" else f"--{setting.replace('_', '-')}"


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return " ".join(map(_shown, value))
    if str(value).startswith("sha256:"):
        return f"the file with digest {value[7:19]}"
    return "not set" if value is None else str(value)
