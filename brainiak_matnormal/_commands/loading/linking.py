"""Link the runs of different subjects that had the same stimulus."""

from collections import Counter, defaultdict
from collections.abc import Iterable

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..._core.warn import warn
from ...io._images.names import entities, natural_order
from .films import FilmRun, SubjectRuns

#: Each subject's runs, by the subject's label and then by a name for the run.
_RunsBySubject = dict[str, dict[str, FilmRun]]

#: The runs of one stimulus, by their subject's label.
Linked = dict[str, FilmRun]

_ADVICE = (
    "Choose the runs with --entities or --exclude, or rename them so that the same stimulus has "
    "the same run number in every subject."
)


def linked_runs(subjects: list[SubjectRuns]) -> dict[str, Linked]:
    """Return the runs of each stimulus that at least two subjects had, in order and by name.

    If every run's events have a ``stim_file``, runs are linked by that. File names decide the rest.
    """
    if len(subjects) < 2:
        raise ValueError(
            "Alignment needs at least two subjects, but by their names all the runs are of one "
            "subject."
        )
    all_state_stimulus = all(
        run.stimulus_files for subject in subjects for run in subject.runs.values()
    )
    by_stimulus: dict[tuple[str, ...], _RunsBySubject] = defaultdict(lambda: defaultdict(dict))
    for subject in subjects:
        for name, run in subject.runs.items():
            stimulus = run.stimulus_files if all_state_stimulus else ()
            by_stimulus[stimulus][subject.label][name] = run
    links = []
    for by_subject in by_stimulus.values():
        links += _link_by_name(by_subject)
    for linked in links:
        _check_one_stimulus(linked)
    links = _without_lone_runs(links, subjects)
    _check_connected(links, [subject.label for subject in subjects])
    return _named_in_order(links, subjects)


def _named_in_order(links: list[Linked], subjects: list[SubjectRuns]) -> dict[str, Linked]:
    """Name each link after the first of its runs' names or, if that is ambiguous, number them."""
    name_of_file = {
        run.stack.name: name for subject in subjects for name, run in subject.runs.items()
    }
    names = [
        min((name_of_file[run.stack.name] for run in linked.values()), key=natural_order)
        for linked in links
    ]
    order = sorted(range(len(links)), key=lambda index: natural_order(names[index]))
    if len(set(names)) < len(names) or "" in names:
        return {f"run {number}": links[index] for number, index in enumerate(order, 1)}
    return {names[index]: links[index] for index in order}


def _link_by_name(by_subject: _RunsBySubject) -> list[Linked]:
    """Link runs that have the same name or, if the scanner numbered them, the same position."""
    by_subject = _with_first_run_numbered(_with_shortest_names(by_subject))
    links = _links_of(by_subject)
    have_same_names = len({frozenset(runs) for runs in by_subject.values()}) == 1
    if have_same_names:
        return links
    if _is_numbered_by_scanner(by_subject):
        example_of = {
            ", ".join(sorted(runs, key=natural_order)): label for label, runs in by_subject.items()
        }
        listing = "; ".join(f"sub-{label} has {names}" for names, label in example_of.items())
        warn(f"The subjects' run numbers differ ({listing}), so runs are linked in their order.")
        return _links_of(_named_by_position(by_subject))
    if any(len(runs) == len(links) for runs in by_subject.values()):
        return links  # One subject has every run, so the others merely lack some.
    for linked in links:
        if not _have_equal_lengths([linked]):
            stacks = [run.stack for run in linked.values()]
            listing = ", ".join(f"{stack.name} has {stack.length} volumes" for stack in stacks)
            raise ValueError(
                "The subjects' run numbers differ, and runs with the same number have different "
                f"lengths, so they may be different parts of the stimulus: {listing}. {_ADVICE}"
            )
    warn(
        "No subject has every run number. Runs with the same number are assumed to have the same "
        "stimulus. If the numbers are only the scanner's, rename the runs, or add a column "
        "stim_file to their events."
    )
    return links


def _with_shortest_names(by_subject: _RunsBySubject) -> _RunsBySubject:
    """Rename the runs with the fewest BIDS entities that tell each subject's runs apart.

    Sessions, and entities such as ``dir``, often differ between subjects who saw the same stimulus.
    """
    subjects_runs = list(by_subject.values())
    for kept in ([], ["task", "run"], ["ses", "task", "run"], None):
        short_name = {name: _keep_entities(name, kept) for runs in subjects_runs for name in runs}
        if all(len({short_name[name] for name in runs}) == len(runs) for runs in subjects_runs):
            break
    all_state_stimulus = all(run.stimulus_files for runs in subjects_runs for run in runs.values())
    if not all_state_stimulus:
        for short in dict.fromkeys(short_name.values()):
            merged = sorted(name for name in short_name if short_name[name] == short)
            if len(merged) > 1:
                warn(
                    f"Different subjects' runs {merged} are taken as the same stimulus, although "
                    "their names differ."
                )
    return {
        label: {short_name[name]: run for name, run in runs.items()}
        for label, runs in by_subject.items()
    }


def _keep_entities(name: str, kept: list[str] | None) -> str:
    """Return a run's name with only the `kept` entities. None keeps them all."""
    if kept is None:
        return name
    return "_".join(entity for entity in name.split("_") if entity.split("-")[0] in kept)


def _with_first_run_numbered(by_subject: _RunsBySubject) -> _RunsBySubject:
    """Name a subject's only run, which BIDS lets go without a number, as the others' first run."""
    unnumbered = [label for label, runs in by_subject.items() if list(runs) == [""]]
    other_names = {
        name for label, runs in by_subject.items() if label not in unnumbered for name in runs
    }
    if not unnumbered or not other_names or "" in other_names:
        return by_subject
    first = min(other_names, key=natural_order)
    warn(
        f"The only run of sub-{', sub-'.join(unnumbered)} has no number, and is linked to {first}."
    )
    return by_subject | {label: {first: by_subject[label][""]} for label in unnumbered}


def _is_numbered_by_scanner(by_subject: _RunsBySubject) -> bool:
    """Guess whether the run numbers are the scanner's series numbers, and not the stimulus's.

    All subjects must have equally many runs, each with a number. If only one of linking by number
    and linking by position gives runs of equal lengths, that decides. Otherwise the numbers are
    the scanner's if all are above 1.
    """
    if len({len(runs) for runs in by_subject.values()}) > 1:
        return False
    numbers = [entities(name).get("run", "") for runs in by_subject.values() for name in runs]
    if not all(number.isdigit() for number in numbers):
        return False
    are_equal_by_number = _have_equal_lengths(_links_of(by_subject))
    are_equal_by_position = _have_equal_lengths(_links_of(_named_by_position(by_subject)))
    if are_equal_by_number != are_equal_by_position:
        return are_equal_by_position
    return min(map(int, numbers)) > 1


def _named_by_position(by_subject: _RunsBySubject) -> _RunsBySubject:
    renamed = {}
    for label, runs in by_subject.items():
        names = sorted(runs, key=natural_order)
        renamed[label] = {str(position): runs[name] for position, name in enumerate(names)}
    return renamed


def _links_of(by_subject: _RunsBySubject) -> list[Linked]:
    """Group the runs by their names."""
    links: dict[str, Linked] = defaultdict(dict)
    for label, runs in by_subject.items():
        for name, run in runs.items():
            links[name][label] = run
    return list(links.values())


def _have_equal_lengths(links: Iterable[Linked]) -> bool:
    return all(len({run.stack.length for run in linked.values()}) == 1 for linked in links)


def _check_one_stimulus(linked: Linked) -> None:
    """Refuse linked runs that differ in ``stim_file``, and warn if they do in ``trial_type``."""
    by_stimulus = {run.stimulus_files: run for run in linked.values() if run.stimulus_files}
    if len(by_stimulus) > 1:
        first, second = list(by_stimulus.values())[:2]
        raise ValueError(
            f"{first.described} and {second.described} had different stimuli. Give every run a "
            "stim_file in its events, so that runs can be linked by it."
        )
    by_trial_types = {
        run.stimulus.trial_types: run
        for run in linked.values()
        if run.stimulus and run.stimulus.trial_types and not run.stimulus_files
    }
    if len(by_trial_types) > 1:
        first, second = list(by_trial_types.values())[:2]
        warn(
            f"{first.stack.name} and {second.stack.name} are taken as the same stimulus, though "
            "their events differ in trial_type. If the stimuli differed, name them in a column "
            "stim_file."
        )


def _without_lone_runs(links: list[Linked], subjects: list[SubjectRuns]) -> list[Linked]:
    """Leave out the runs that only one subject has. It is an error if it then has none."""
    shared = [linked for linked in links if len(linked) > 1]
    n_shared = Counter(label for linked in shared for label in linked)
    for subject in subjects:
        lone_runs = [linked[subject.label] for linked in links if list(linked) == [subject.label]]
        listing = ", ".join(run.described for run in lone_runs)
        if not n_shared[subject.label]:
            advice = _ADVICE
            if any(run.stimulus_files for run in lone_runs):
                advice = "Exclude that subject or, if the events are wrong, pass --ignore-events."
            raise ValueError(f"No other subject has any of these runs: {listing}. {advice}")
        if lone_runs:
            warn(f"No other subject has these runs, so they are left out: {listing}.")
    return shared


def _check_connected(links: list[Linked], labels: list[str]) -> None:
    """Refuse subjects who fall into sets that have no stimulus in common."""
    has_run = np.array([[label in linked for linked in links] for label in labels], int)
    n_sets, set_of_subject = connected_components(has_run @ has_run.T, directed=False)
    if n_sets <= 1:
        return
    descriptions = []
    for number in range(n_sets):
        members = np.array(labels)[set_of_subject == number]
        example = next(linked[members[0]] for linked in links if members[0] in linked)
        descriptions.append(f"sub-{', sub-'.join(members)}, as in {example.described}")
    raise ValueError(
        "These sets of subjects have no run with the same stimuli in the same order, and so "
        f"cannot be aligned to each other: {'; '.join(descriptions)}. Align each set on its own, "
        "with --participant-label."
    )
