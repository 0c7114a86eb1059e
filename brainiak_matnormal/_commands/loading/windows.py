"""Synchronise linked runs: find the volumes that show the same moments of the stimulus."""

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
    """The runs of one stimulus, and the volumes of them that are fitted.

    `runs` and `starts`, the first volume to fit, are by subject. All fit `length` volumes.
    """

    runs: Linked
    starts: dict[str, int]
    length: int

    def volumes(self, label: str) -> slice:
        return slice(self.starts[label], self.starts[label] + self.length)


def window_of(runs: Linked, loading: LoadingOptions) -> Window:
    """Synchronise the runs by their events, or else assume that they start together."""
    for run in runs.values():
        stack = with_censoring(run.stack)
        if stack.kept is not None:
            raise ValueError(
                f"{stack.name} lacks volumes that were censored, so its time points do not match "
                "the other subjects'. Use the uncensored run, or leave this one out."
            )
    starts = _starts_by_events(runs, loading.tr)
    if starts is None:
        return Window(runs, dict.fromkeys(runs, 0), _common_length(runs, loading.trim))

    n_remaining = {label: run.stack.length - starts[label] for label, run in runs.items()}
    shortest = min(runs, key=lambda label: n_remaining[label])
    length = n_remaining[shortest]
    longest_run = max(run.stack.length for run in runs.values())
    if length < longest_run / 2 and (not loading.trim or length < 1):
        raise ValueError(
            f"According to the events, {runs[shortest].stack.name} has only {max(length, 0)} "
            "volumes in common with the other subjects' runs. Exclude it, or pass --trim to cut "
            "all runs to those volumes."
        )
    length = min(length, _volumes_of_same_events(runs, starts, loading.tr))
    if longest_run > length:
        _warn_of_cuts(runs, starts, length)
    return Window(runs, starts, length)


def _warn_of_cuts(runs: Linked, starts: dict[str, int], length: int) -> None:
    example = next(iter(runs.values())).described
    message = (
        f"{example} and the other subjects' runs of that stimulus are synchronised by their "
        f"events, and cut to the {length} volumes that all have."
    )
    losses = [f"sub-{label} loses its first {start}" for label, start in starts.items() if start]
    if losses:
        message += f" Volumes are dropped at the start: {', '.join(losses)}."
    warn(message)


def _starts_by_events(runs: Linked, tr: float | None) -> dict[str, int] | None:
    """Return each subject's first volume to fit, or None if the events do not determine it."""
    onsets = {label: run.stimulus.onsets for label, run in runs.items() if run.stimulus}
    if not onsets:
        return None
    first = next(iter(onsets))
    timings = {label: read_timing(runs[label].stack, tr) for label in onsets}
    common_tr = timings[first].tr
    for label, timing in timings.items():
        if not np.isclose(timing.tr, common_tr, rtol=1e-3):
            raise ValueError(
                f"{runs[label].stack.name} has a TR of {timing.tr:g} s and "
                f"{runs[first].stack.name} one of {common_tr:g} s. Resample them to one TR first."
            )
    for label in onsets:
        if _differ_by_one_shift(onsets[label], onsets[first], common_tr):
            continue
        cause = (
            f"The events of {runs[label].described} are not timed like those of "
            f"{runs[first].stack.name}"
        )
        if runs[first].stimulus_files:
            raise ValueError(
                f"{cause}, so no single shift can synchronise the runs. List only the events to "
                "align on, or pass --ignore-events to assume that the runs start together."
            )
        warn(f"{cause}, so the runs are assumed to start together.")
        return None

    # When the stimulus starts in each run, in volumes.
    delays = {label: (onsets[label][0] - timings[label].times[0]) / common_tr for label in onsets}
    # Rounding relative to the median gives the same shift to subjects whose onsets hardly differ.
    median_delay = np.quantile(list(delays.values()), 0.5, method="lower")
    shifts = {label: round(delays.get(label, median_delay) - median_delay) for label in runs}
    without_events = [run.stack.name for label, run in runs.items() if label not in onsets]
    if without_events:
        if not any(shifts.values()):
            return None
        warn(
            "These runs have no events, and are taken to have the median onset of the other "
            f"subjects' stimulus: {', '.join(without_events)}."
        )
    earliest = min(shifts.values())
    return {label: shift - earliest for label, shift in shifts.items()}


def _volumes_of_same_events(runs: Linked, starts: dict[str, int], tr: float | None) -> int:
    """Return how many volumes, at most, show the same events in all subjects.

    If the subjects' events differ after the main one, only the volumes up to its end count.
    """
    stimuli = {label: run.stimulus for label, run in runs.items() if run.stimulus}
    label, first = next(iter(stimuli.items()))
    timing = read_timing(runs[label].stack, tr)
    first_onsets = np.r_[first.onsets, first.later_onsets]

    def is_like_first(stimulus: Stimulus) -> bool:
        if stimulus.later_files != first.later_files:
            return False
        onsets = np.r_[stimulus.onsets, stimulus.later_onsets]
        return _differ_by_one_shift(onsets, first_onsets, timing.tr)

    if all(is_like_first(stimulus) for stimulus in stimuli.values()):
        return runs[label].stack.length
    warn(f"The subjects' events differ after {first.name}, so what follows it is left out.")
    return int(np.sum(timing.times[starts[label] :] < first.end))


def _differ_by_one_shift(first: Array, second: Array, tr: float) -> bool:
    """Whether two lists of onsets are the same apart from a constant shift, to within one TR."""
    return len(first) == len(second) and bool(np.ptp(first - second) <= tr)


def _common_length(runs: dict[str, FilmRun], trims: bool) -> int:
    """Return the length of the shortest run. Unequal lengths are an error unless `trims`."""
    stacks = [run.stack for run in runs.values()]
    [(usual_length, _)] = Counter(stack.length for stack in stacks).most_common(1)
    shortest_length = min(stack.length for stack in stacks)
    unusual = [stack for stack in stacks if stack.length != usual_length]
    if unusual:
        example = next(stack.name for stack in stacks if stack.length == usual_length)
        listing = ", ".join(f"{stack.name} has {stack.length}" for stack in unusual)
        cause = f"{example} has {usual_length} time points, but {listing}"
        if not trims:
            raise ValueError(
                f"{cause}. If all show the same part of the stimulus and start together, pass "
                "--trim to cut them to the shortest."
            )
        warn(f"{cause}. All are cut to their first {shortest_length} time points.")
    return shortest_length
