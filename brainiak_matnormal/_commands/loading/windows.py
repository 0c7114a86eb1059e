"""Which volumes of linked runs show the same moments of the stimulus."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from ..._core.warn import warn
from ..._options import Loading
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


def window_of(runs: Linked, loading: Loading) -> Window:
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
    if any(run.stack.length > length for run in runs.values()):
        dropped = ", ".join(f"{start} of sub-{label}" for label, start in starts.items() if start)
        detail = f" First volumes left out: {dropped}." if dropped else ""
        warn(
            f"Runs such as {example} are brought into step by their events, and cut to the "
            f"{length} volumes that all have.{detail}"
        )
    return Window(runs, starts, length)


def _starts_by_events(runs: Linked, tr: float | None) -> dict[str, int] | None:
    """Return None unless every run has the same events, apart from one shift in time."""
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
    odd = [x for x in runs if x not in onsets or not _are_alike(onsets[x], onsets[first], step)]
    if odd:
        warn(
            f"{runs[odd[0]].stack.name} does not have the events of {runs[first].stack.name}, so "
            "the subjects' runs are taken to start together."
        )
        return None
    delays = np.array([(own[0] - timings[label].times[0]) / step for label, own in onsets.items()])
    # Rounding about the median keeps subjects together whose onsets hardly differ.
    volumes = np.round(delays - np.quantile(delays, 0.5, method="lower")).astype(int)
    return dict(zip(onsets, (volumes - volumes.min()).tolist(), strict=True))


def _are_alike(first: np.ndarray, second: np.ndarray, tr: float) -> bool:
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
