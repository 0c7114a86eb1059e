"""Which runs of different subjects had the same stimulus."""

from collections import Counter, defaultdict
from collections.abc import Iterable

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..._core.warn import warn
from ...io._images.names import entities, natural_order
from .films import FilmRun, SubjectRuns

#: Each subject's runs, by the subject's label and then by a name for the run.
_Named = dict[str, dict[str, FilmRun]]

#: The runs of one stimulus, by their subject's label.
Linked = dict[str, FilmRun]

_ADVICE = "Choose the runs with --entities or --exclude, or number them alike."


def linked_runs(subjects: list[SubjectRuns]) -> dict[str, Linked]:
    """Return the sets of runs that two subjects or more have, in order and with a name for each.

    Runs are linked by their ``stim_file`` if all state one. Their names settle what that leaves
    open.
    """
    if len(subjects) < 2:
        raise ValueError("By their names the files are of one subject, and alignment needs two.")
    has_files = all(run.stimulus_files for one in subjects for run in one.runs.values())
    by_stimulus: dict[tuple[str, ...], _Named] = defaultdict(lambda: defaultdict(dict))
    for subject in subjects:
        for name, run in subject.runs.items():
            by_stimulus[run.stimulus_files * has_files][subject.label][name] = run
    sets = [runs for named in by_stimulus.values() for runs in _linked_by_name(named)]
    for runs in sets:
        _check_one_stimulus(runs)
    shared = _without_lone_runs(sets, subjects)
    _check_connected(shared, [one.label for one in subjects])
    names = {run.stack.name: name for one in subjects for name, run in one.runs.items()}
    firsts = [min((names[x.stack.name] for x in own.values()), key=natural_order) for own in shared]
    order = sorted(range(len(shared)), key=lambda place: natural_order(firsts[place]))
    if len(set(firsts)) < len(firsts) or "" in firsts:
        return {f"run {number}": shared[place] for number, place in enumerate(order, 1)}
    return {firsts[place]: shared[place] for place in order}


def _linked_by_name(named: _Named) -> list[Linked]:
    named = _with_first_run_numbered(_by_fewest_labels(named))
    by_name = _sets(named)
    if len({frozenset(own) for own in named.values()}) == 1:
        return by_name
    if _is_numbered_by_scanner(named):
        examples = {tuple(sorted(own, key=natural_order)): label for label, own in named.items()}
        listing = "; ".join(f"sub-{label} has {', '.join(x)}" for x, label in examples.items())
        warn(f"The subjects' run numbers differ ({listing}), so runs are linked in their order.")
        return _sets(_by_order(named))
    has_all_runs = any(len(own) == len(by_name) for own in named.values())
    if not has_all_runs and (odd := [runs for runs in by_name if not _have_one_length([runs])]):
        listing = ", ".join(f"{x.stack.name} has {x.stack.length}" for x in odd[0].values())
        raise ValueError(
            "The subjects' run numbers differ, and runs of one number have different lengths, so "
            f"they may be different parts of the stimulus: {listing}. {_ADVICE}"
        )
    if not has_all_runs:
        warn(
            "No subject has every run number. Runs of one number are taken as the same stimulus: "
            "if the scanner numbered them, rename them, or give their events a stim_file."
        )
    return by_name


def _by_fewest_labels(named: _Named) -> _Named:
    """Name runs by the fewest labels that tell each subject's apart.

    Sessions, and labels such as ``dir``, often differ between subjects who saw the same stimulus.
    """

    def name_by(kinds: list[str] | None, name: str) -> str:
        return "_".join(x for x in name.split("_") if kinds is None or x.split("-")[0] in kinds)

    for kinds in ([], ["task", "run"], ["ses", "task", "run"], None):
        if all(len({name_by(kinds, x) for x in own}) == len(own) for own in named.values()):
            break
    common = {name: name_by(kinds, name) for own in named.values() for name in own}
    is_stated = all(run.stimulus_files for own in named.values() for run in own.values())
    for new in [] if is_stated else dict.fromkeys(common.values()):
        if len(olds := sorted(old for old in common if common[old] == new)) > 1:
            warn(f"Different subjects' runs {olds} are taken as the same stimulus.")
    return {label: {common[x]: run for x, run in own.items()} for label, own in named.items()}


def _with_first_run_numbered(named: _Named) -> _Named:
    """BIDS lets a subject's only run go without a number."""
    lone = [label for label, own in named.items() if list(own) == [""]]
    numbered = {name for label, own in named.items() if label not in lone for name in own}
    if not lone or not numbered or "" in numbered:
        return named
    first = min(numbered, key=natural_order)
    warn(f"The one run of sub-{', sub-'.join(lone)} has no number, and is linked to {first}.")
    return named | {label: {first: named[label][""]} for label in lone}


def _is_numbered_by_scanner(named: _Named) -> bool:
    """All have as many runs; and no number is 1, or only the order gives runs of equal lengths."""
    if len({len(own) for own in named.values()}) > 1:
        return False
    numbers = [entities(name).get("run", "") for own in named.values() for name in own]
    if not all(map(str.isdigit, numbers)):
        return False
    fit_by_number, fit_by_order = (_have_one_length(_sets(x)) for x in (named, _by_order(named)))
    if fit_by_number != fit_by_order:
        return fit_by_order
    return min(map(int, numbers)) > 1


def _by_order(named: _Named) -> _Named:
    return {
        label: {str(place): own[name] for place, name in enumerate(sorted(own, key=natural_order))}
        for label, own in named.items()
    }


def _sets(named: _Named) -> list[Linked]:
    sets: dict[str, Linked] = defaultdict(dict)
    for label, own in named.items():
        for name, run in own.items():
            sets[name][label] = run
    return list(sets.values())


def _have_one_length(sets: Iterable[Linked]) -> bool:
    return all(len({run.stack.length for run in runs.values()}) == 1 for runs in sets)


def _check_one_stimulus(runs: Linked) -> None:
    stated = {run.stimulus_files: run for run in runs.values() if run.stimulus_files}
    if len(stated) > 1:
        listing = " and ".join(run.described for run in list(stated.values())[:2])
        raise ValueError(
            f"{listing} had different stimuli. Give every run a stim_file in its events, so that "
            "runs can be linked by it."
        )
    kinds = {
        x.stimulus.trial_types: x for x in runs.values() if x.stimulus and not x.stimulus_files
    }
    if len(kinds := {key: run for key, run in kinds.items() if key}) > 1:
        listing = " and ".join(run.stack.name for run in list(kinds.values())[:2])
        warn(
            f"{listing} are taken as the same stimulus, though their events differ in trial_type. "
            "If the stimuli differed, name them in a column stim_file."
        )


def _without_lone_runs(sets: list[Linked], subjects: list[SubjectRuns]) -> list[Linked]:
    shared = [runs for runs in sets if len(runs) > 1]
    n_shared = Counter(label for runs in shared for label in runs)
    for subject in subjects:
        alone = [runs[subject.label] for runs in sets if list(runs) == [subject.label]]
        listing = ", ".join(run.described for run in alone)
        if not n_shared[subject.label]:
            advice = "Exclude that subject or, if the events are wrong, pass --ignore-events."
            is_stated = any(run.stimulus_files for run in alone)
            raise ValueError(
                f"No other subject has any of these runs: {listing}. "
                f"{advice if is_stated else _ADVICE}"
            )
        if alone:
            warn(f"No other subject has these runs, so they are left out: {listing}.")
    return shared


def _check_connected(sets: list[Linked], labels: list[str]) -> None:
    has_run = np.array([[label in runs for runs in sets] for label in labels], int)
    count, component = connected_components(has_run @ has_run.T, directed=False)
    if count > 1:
        groups = []
        for own in (np.array(labels)[component == number] for number in range(count)):
            example = next(runs[own[0]] for runs in sets if own[0] in runs)
            groups.append(f"sub-{', sub-'.join(own)}, as in {example.described}")
        raise ValueError(
            f"These sets of subjects have no run with the same stimuli in the same order, and so "
            f"cannot be aligned to each other: {'; '.join(groups)}. Align each set on its own, "
            "with --participant-label."
        )
