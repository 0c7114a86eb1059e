"""Convolve each run's events with the HRF, to make one design matrix for all runs."""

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
_TIMING_ADVICE = (
    "Check whether the times are in milliseconds or not counted from the start of the run, "
    "whether the TR is wrong, and whether the run was aborted."
)


def make_design(
    events: Sequence[pd.DataFrame] | pd.DataFrame,
    run_lengths: Sequence[int],
    tr: float | Sequence[float],
    hrf_model: str = "glover",
    *,
    start_time: float = 0.0,
) -> pd.DataFrame:
    """Build a design matrix by convolving each run's events with nilearn's HRF.

    Parameters
    ----------
    events : list of DataFrame
        One for each run, with the columns onset, duration, trial_type and optionally modulation.
        See `read_events` for how n/a is handled. A run may lack a condition. A duration of zero is
        an impulse, as in nilearn, with the weight of an event that lasts a fiftieth of a TR. Events
        before the first volume are modelled; those after the run are left out, with a warning.
    run_lengths : list of int
        The number of volumes in each run.
    tr : float, or one for each run
        In seconds.
    hrf_model : {"glover", "spm"}, default "glover"
    start_time : float, default 0
        The time of each run's first volume, in seconds, such as fMRIPrep's ``StartTime``.

    Returns
    -------
    DataFrame of shape (sum(run_lengths), n_conditions)
        The conditions are sorted by name.
    """
    if np.size(tr) not in (1, len(run_lengths)):
        raise ValueError(f"There are {len(run_lengths)} runs but {np.size(tr)} TRs.")
    trs = np.broadcast_to(tr, len(run_lengths)).tolist()
    start = check_number(start_time, "start_time")
    timings = []
    for length, run_tr in zip(run_lengths, trs, strict=True):
        step = check_tr(run_tr)
        n_volumes = check_count(length, "A run's length", 2)
        timings.append(Timing(start + step * np.arange(n_volumes), step))
    runs = [events] if isinstance(events, pd.DataFrame) else events
    tables = [as_events(run, Selection(), f"Run {i + 1}") for i, run in enumerate(runs)]
    if any(name.startswith(MODULATOR) for table in tables for name in table):
        warn(
            "SPM's parametric and time modulations are not conditions, and are left out of this "
            "design. Use load_study to model them."
        )
    tables = deal_global_times(tables, [timing.duration for timing in timings])
    if len(tables) != len(timings):
        raise ValueError(f"There are {len(timings)} runs but {len(tables)} sets of events.")
    return design_at(with_common_codes(tables), timings, hrf_model)


def with_common_codes(events: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """Spell each numeric code in one way in all runs, and warn of names that look mistyped."""
    names = _trial_types(events)
    codes = plain_codes(names)
    warn_of_similar_names(names)
    return [run.replace({"trial_type": codes}) if codes else run for run in events]


def design_at(events: list[pd.DataFrame], timings: list[Timing], hrf_model: str) -> pd.DataFrame:
    """Return the design of runs whose events were read by `as_events`."""
    check_choice(hrf_model, "hrf_model", ("glover", "spm"))
    in_scan = [
        _events_in_scan(run, timing, run.attrs.get("path", f"Run {index + 1}"))
        for index, (run, timing) in enumerate(zip(events, timings, strict=True))
    ]
    names = _conditions(events, in_scan)
    bounds = np.cumsum([0, *(len(timing.times) for timing in timings)])
    check_memory(16.0 * bounds[-1] * len(names), f"A design of {len(names)} conditions")
    design = np.zeros((bounds[-1], len(names)))
    column_of = {name: column for column, name in enumerate(names)}
    for run, timing, rows in zip(in_scan, timings, np.split(design, bounds[1:-1]), strict=True):
        for name, trials in run.groupby("trial_type"):
            trial_timing = trials[TIMING_COLUMNS].to_numpy()
            rows[:, column_of[name]] = convolve(trial_timing, timing, hrf_model)
    durations = np.concatenate([run["duration"].to_numpy(float) for run in in_scan])
    if durations.any() and not durations.all():
        warn(
            "Some events have zero duration. They are modelled as impulses, with a far weaker "
            "response than the other events. Give them a duration."
        )
    return pd.DataFrame(design, columns=names)


def _events_in_scan(events: pd.DataFrame, timing: Timing, source: str) -> pd.DataFrame:
    """Return the events whose response overlaps the run. Refuse times that are far outside it."""
    onsets = events["onset"].to_numpy()
    durations = events["duration"].to_numpy()
    end = timing.times[-1] + timing.tr
    run = f"{len(timing.times)} volumes of {timing.tr:g} s"
    is_late = onsets >= end
    is_long = durations >= timing.duration + timing.tr
    is_early = onsets + durations <= timing.times[0] - RESPONSE_LENGTH
    if len(events) and (is_late.all() or np.median(onsets) > 10 * abs(end)):
        cause = f"events start as late as {onsets.max():g} s, beyond the end of the run ({run})."
        raise ValueError(f"{source}: {cause} {_TIMING_ADVICE}")
    if 2 * is_long.sum() > len(events):
        cause = f"events last up to {durations.max():g} s, longer than the run ({run})."
        raise ValueError(f"{source}: {cause} {_TIMING_ADVICE}")
    for is_affected, what in [
        (is_late, f"start after the end of the run ({run}), and are left out"),
        (is_early, f"end over {RESPONSE_LENGTH} s before the run, and are left out"),
        (is_long, f"last longer than the run ({run})"),
    ]:
        if is_affected.any():
            warn(f"{source}: {is_affected.sum()} of {len(is_affected)} events {what}.")
    return events[(onsets < timing.times[-1]) & ~is_early]


def _conditions(events: list[pd.DataFrame], in_scan: list[pd.DataFrame]) -> list[str]:
    """Return the sorted names of the conditions that have an event within the scan."""
    names = _trial_types(in_scan)
    if not names:
        raise ValueError("There are no events in any run.")
    if len(names) > _MOST_CONDITIONS:
        raise ValueError(
            f"There are {len(names):,} conditions, and the limit is {_MOST_CONDITIONS:,}. "
            "Check that the right column of the events names the conditions."
        )
    outside_scan = sorted(_trial_types(events) - names)
    if outside_scan:
        warn(
            f"No volume can respond to {outside_scan}: all of their events fall outside the scan, "
            "so these conditions are left out."
        )
    return sorted(names, key=natural_order)


def _trial_types(events: list[pd.DataFrame]) -> set[str]:
    return {name for run in events for name in run["trial_type"]}
