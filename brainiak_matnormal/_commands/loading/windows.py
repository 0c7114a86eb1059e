"""Which volumes of linked runs show the same moments of the stimulus."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from ..._core.typing import Array
from ..._core.warn import warn
from ..._options import LoadingOptions
from ...io._bids.stimulus import Stimulus
from ...io._images.runs import with_censoring
from ...io._images.timing import read_timing
from .films import FilmRun
from .linking import Linked


class Window(NamedTuple):
    """One stimulus's runs and their first volumes to fit, by subject; and how many are fitted."""

    runs: Linked
    starts: dict[str, int]
    length: int

    def volumes(self, label: str) -> slice:
        return slice(self.starts[label], self.starts[label] + self.length)


def window_of(runs: Linked, loading: LoadingOptions) -> Window:
    """Bring the runs into step by their events, or else take them to start together."""
    for stack in (with_censoring(run.stack) for run in runs.values()):
        if stack.kept is not None:
            raise ValueError(f"{stack.name} lacks volumes, so its time points are not the others'.")
    if (starts := _starts_by_events(runs, loading.tr)) is None:
        return Window(runs, dict.fromkeys(runs, 0), _common_length(runs, loading.trim))
    length = min(run.stack.length - starts[label] for label, run in runs.items())
    example = next(iter(runs.values())).described
    if length < max(run.stack.length for run in runs.values()) / 2:
        shortest = min(runs, key=lambda label: runs[label].stack.length - starts[label])
        if not loading.trim or length < 1:
            raise ValueError(
                f"By the events, {runs[shortest].stack.name} has only {max(length, 0)} volumes in "
                "common with the other subjects' runs. Exclude it, or pass --trim to cut all to "
                "those."
            )
    length = min(length, _volumes_of_same_events(runs, starts, loading.tr))
    if any(run.stack.length > length for run in runs.values()):
        dropped = ", ".join(
            f"sub-{label} loses its first {start}" for label, start in starts.items() if start
        )
        detail = f" Of its volumes, {dropped}." if dropped else ""
        warn(
            f"Runs such as {example} are brought into step by their events, and cut to the "
            f"{length} volumes that all have.{detail}"
        )
    return Window(runs, starts, length)


def _starts_by_events(runs: Linked, tr: float | None) -> dict[str, int] | None:
    """Return each subject's first volume to fit; None if the events do not tell."""
    onsets = {label: run.stimulus.onsets for label, run in runs.items() if run.stimulus}
    if not onsets:
        return None
    first = next(iter(onsets))
    timings = {label: read_timing(runs[label].stack, tr) for label in onsets}
    step = timings[first].tr
    for label in (x for x in onsets if not np.isclose(timings[x].tr, step, rtol=1e-3)):
        raise ValueError(
            f"{runs[label].stack.name} has a TR of {timings[label].tr:g} s and "
            f"{runs[first].stack.name} one of {step:g} s. Resample them to one TR first."
        )
    if odd := [x for x in onsets if not _are_alike(onsets[x], onsets[first], step)]:
        names = runs[odd[0]].described, runs[first].stack.name
        cause = f"The events of {names[0]} are not timed like those of {names[1]}"
        if runs[first].stimulus_files:
            raise ValueError(
                f"{cause}, so no one shift brings them into step. List only the events to align "
                "on, or pass --ignore-events to take the runs as starting together."
            )
        warn(f"{cause}, so the runs are taken to start together.")
        return None
    delays = {label: (own[0] - timings[label].times[0]) / step for label, own in onsets.items()}
    # Rounding about the median keeps subjects together whose onsets hardly differ.
    usual = np.quantile(list(delays.values()), 0.5, method="lower")
    volumes = {label: round(delays.get(label, usual) - usual) for label in runs}
    if lacking := [run.stack.name for label, run in runs.items() if label not in onsets]:
        if not any(volumes.values()):
            return None
        listing = ", ".join(lacking)
        warn(f"These runs have no events, and are taken to have the median onset: {listing}.")
    return {label: own - min(volumes.values()) for label, own in volumes.items()}


def _volumes_of_same_events(runs: Linked, starts: dict[str, int], tr: float | None) -> int:
    """End with the main event if the subjects' later events differ."""
    stimuli = {label: run.stimulus for label, run in runs.items() if run.stimulus}
    label, first = next(iter(stimuli.items()))
    timing = read_timing(runs[label].stack, tr)

    def is_like_first(other: Stimulus) -> bool:
        own, usual = (np.r_[one.onsets, one.later_onsets] for one in (other, first))
        return other.later_files == first.later_files and _are_alike(own, usual, timing.tr)

    if all(map(is_like_first, stimuli.values())):
        return runs[label].stack.length
    warn(f"The subjects' events differ after {first.name}, so what follows it is left out.")
    return int(np.sum(timing.times[starts[label] :] < first.end))


def _are_alike(first: Array, second: Array, tr: float) -> bool:
    return len(first) == len(second) and bool(np.ptp(first - second) <= tr)


def _common_length(runs: dict[str, FilmRun], trims: bool) -> int:
    stacks = [run.stack for run in runs.values()]
    usual = Counter(stack.length for stack in stacks).most_common(1)[0][0]
    shortest = min(stack.length for stack in stacks)
    if odd := ", ".join(f"{x.name} has {x.length}" for x in stacks if x.length != usual):
        example = next(stack.name for stack in stacks if stack.length == usual)
        cause = f"{example} has {usual} time points, but {odd}"
        if not trims:
            raise ValueError(
                f"{cause}. If all show the same part of the stimulus and start together, --trim "
                "cuts them to the shortest."
            )
        warn(f"{cause}. All are cut to their first {shortest}.")
    return shortest
