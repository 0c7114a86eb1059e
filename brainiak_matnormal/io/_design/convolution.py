"""From each run's events to one design."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._core.checks import check_choice, check_count, check_number
from ..._core.haemodynamics.hrf import RESPONSE_LENGTH, TIMING_COLUMNS, Timing, check_tr, convolve
from ..._core.labels import warn_of_similar_names
from ..._core.memory import check_memory
from ..._core.warn import warn
from .._images.names import natural_order
from .afni_timing import deal_global_times
from .events import MODULATOR, as_events, plain_codes
from .selection import Selection

_MOST_CONDITIONS = 20_000
_SUSPECTS = "Are times in milliseconds or on another clock, is the TR wrong, or was it aborted?"


def make_design(
    events: Sequence[pd.DataFrame] | pd.DataFrame,
    run_lengths: Sequence[int],
    tr: float | Sequence[float],
    hrf_model: str = "glover",
    *,
    start_time: float = 0.0,
) -> pd.DataFrame:
    """Convolve each run's events with nilearn's haemodynamic response.

    Parameters
    ----------
    events : list of DataFrame
        Each with onset, duration, trial_type and perhaps modulation; see `read_events` on n/a. A
        run may lack a condition. A duration of zero is an impulse, as in nilearn: it weighs as a
        fiftieth of a TR does. Events before the first volume count; those after the run are left
        out, with a warning.
    run_lengths : list of int
    tr : float, or one for each run
        In seconds.
    hrf_model : {"glover", "spm"}, default "glover"
    start_time : float, default 0
        The time of each run's first volume, in seconds, such as fMRIPrep's ``StartTime``.

    Returns
    -------
    DataFrame of shape (sum(run_lengths), n_conditions)
        Conditions are in the order of their names.
    """
    if np.size(tr) not in (1, len(run_lengths)):
        raise ValueError(f"There are {len(run_lengths)} runs but {np.size(tr)} TRs.")
    steps = map(check_tr, np.broadcast_to(tr, len(run_lengths)).tolist())
    start = check_number(start_time, "start_time")
    timings = [
        Timing(start + step * np.arange(check_count(length, "A run's length", 2)), step)
        for length, step in zip(run_lengths, steps, strict=True)
    ]
    given = [events] if isinstance(events, pd.DataFrame) else events
    tables = [as_events(own, Selection(), f"Run {i + 1}") for i, own in enumerate(given)]
    if any(name.startswith(MODULATOR) for table in tables for name in table):
        warn("SPM's modulations are no conditions, and are left out. load_study models them.")
    tables = deal_global_times(tables, [timing.duration for timing in timings])
    if len(tables) != len(timings):
        raise ValueError(f"There are {len(timings)} runs but {len(tables)} sets of events.")
    return design_at(with_common_codes(tables), timings, hrf_model)


def with_common_codes(events: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """Spell each numeric code in one way in all runs, and warn of names that look mistyped."""
    codes = plain_codes(names := {name for run in events for name in run["trial_type"]})
    warn_of_similar_names(names)
    return [run.replace({"trial_type": codes}) if codes else run for run in events]


def design_at(events: list[pd.DataFrame], timings: list[Timing], hrf_model: str) -> pd.DataFrame:
    """Return the design of runs whose events were read by `as_events`."""
    check_choice(hrf_model, "hrf_model", ("glover", "spm"))
    seen = [
        _seen_by_scan(run, timing, run.attrs.get("path", f"Run {index + 1}"))
        for index, (run, timing) in enumerate(zip(events, timings, strict=True))
    ]
    names = _conditions(events, seen)
    bounds = np.cumsum([0, *(len(timing.times) for timing in timings)])
    check_memory(16.0 * bounds[-1] * len(names), f"A design of {len(names)} conditions")
    design = np.zeros((bounds[-1], len(names)))
    column_of = {x: i for i, x in enumerate(names)}
    for run, timing, rows in zip(seen, timings, np.split(design, bounds[1:-1]), strict=True):
        for name, own in run.groupby("trial_type"):
            rows[:, column_of[name]] = convolve(own[TIMING_COLUMNS].to_numpy(), timing, hrf_model)
    durations = np.concatenate([run["duration"].to_numpy(float) for run in seen])
    if durations.any() and not durations.all():
        message = "Events of zero duration are impulses, far weaker than the other events."
        warn(f"{message} Give them a duration.")
    return pd.DataFrame(design, columns=names)


def _seen_by_scan(events: pd.DataFrame, timing: Timing, source: str) -> pd.DataFrame:
    """Return the events whose response falls on a volume. Refuse times that are far off."""
    onsets = events["onset"].to_numpy()
    durations = events["duration"].to_numpy()
    end = timing.times[-1] + timing.tr
    run = f"{len(timing.times)} volumes of {timing.tr:g} s"
    is_late = onsets >= end
    is_long = durations >= timing.duration + timing.tr
    is_early = onsets + durations <= timing.times[0] - RESPONSE_LENGTH
    if len(events) and (is_late.all() or np.median(onsets) > 10 * abs(end)):
        cause = f"events start as late as {onsets.max():g} s, beyond the end of the run ({run})."
        raise ValueError(f"{source}: {cause} {_SUSPECTS}")
    if 2 * is_long.sum() > len(events):
        cause = f"events last up to {durations.max():g} s, longer than the run ({run})."
        raise ValueError(f"{source}: {cause} {_SUSPECTS}")
    for odd, what in [
        (is_late, f"start after the end of the run ({run}), and are left out"),
        (is_early, f"end over {RESPONSE_LENGTH} s before the run, and are left out"),
        (is_long, f"last longer than the run ({run})"),
    ]:
        if odd.any():
            warn(f"{source}: {odd.sum()} of {len(odd)} events {what}.")
    return events[(onsets < timing.times[-1]) & ~is_early]


def _conditions(events: list[pd.DataFrame], seen: list[pd.DataFrame]) -> list[str]:
    given, names = ({x for run in runs for x in run["trial_type"]} for runs in (events, seen))
    if not names:
        raise ValueError("There are no events in any run.")
    if len(names) > _MOST_CONDITIONS:
        raise ValueError(
            f"There are {len(names):,} conditions, and the limit is {_MOST_CONDITIONS:,}. "
            "Is the conditions' column the right one?"
        )
    if unseen := sorted(given - names):
        warn(f"No volume can respond to {unseen}, which are left out.")
    return sorted(names, key=natural_order)
