"""AFNI's timing files, in local or global times."""

import re
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from ..._core.checks import check_choice, check_number
from ..._core.typing import Array
from ..._core.warn import warn
from .._tables.table import Table, quoted
from .._tables.text import Line, PathLike, read_lines
from .events import event_frame

_EVENT = re.compile(r"([^*:]+)(?:\*([^*:]+))?(?::([^*:]+))?")


def read_afni_timing(
    paths: Mapping[str, PathLike],
    duration: float = 0.0,
    *,
    times: Literal["auto", "local", "global"] = "auto",
) -> list[pd.DataFrame]:
    """Read AFNI's timing files, given as ``{condition: path}``.

    Parameters
    ----------
    paths : mapping of str to path
        An event is ``onset``, ``onset*weight``, ``onset:duration`` or ``onset*weight:duration``.
        A lone ``*`` stands for no event. Events with a negative onset are left out, with a warning.
    duration : float, default 0
        The duration in seconds of events that state none. See `make_design` on durations of zero.
    times : {"auto", "local", "global"}, default "auto"
        A file of local times has a line for each run. Global times count from the start of the
        first run. By default, a file with one time on each line and no ``*`` is taken as global,
        with a warning.

    Returns
    -------
    list of DataFrame
        A data frame for each run, like that of `read_events`. Events in global times are all in
        the first data frame, which is the only one if no file is local. `load_study` and
        `make_design` move them to the runs in which they fall.
    """
    check_choice(times, "times", ("auto", "local", "global"))
    check_number(duration, "duration", 0)
    if not paths:
        raise ValueError("No timing files were given.")
    files = {name: _lines(path) for name, path in paths.items()}
    global_names = [name for name, lines in files.items() if _is_global(lines, times)]
    runs_per_file = {
        str(paths[name]): len(lines) for name, lines in files.items() if name not in global_names
    }
    if len(set(runs_per_file.values())) > 1:
        raise ValueError(
            f"The timing files need the same number of runs (lines), but have {runs_per_file}. "
            "Write * on the line of a run that has no event."
        )
    n_runs = max(runs_per_file.values(), default=1)
    frames_of_run: list[list[pd.DataFrame]] = [[] for _ in range(n_runs)]
    for name, lines in files.items():
        if name in global_names:
            frames_of_run[0].append(_events(lines, name, duration))
        else:
            for run, line in enumerate(lines):
                frames_of_run[run].append(_events([line], name, duration))
    events = [pd.concat(frames, ignore_index=True) for frames in frames_of_run]
    if global_names:
        events[0].attrs = {"global": list(map(str, global_names)), "is_guess": times == "auto"}
    # With one line and one run, local and global times are the same.
    guessed = [str(paths[name]) for name in global_names if len(files[name]) > 1 or n_runs > 1]
    if guessed and times == "auto":
        warn(
            f"{guessed} have one time on each line, so they are taken as global times, as AFNI "
            "does. Pass times='local' if each line is a run, or else times='global'."
        )
    return events


def deal_global_times(events: list[pd.DataFrame], durations: Sequence[float]) -> list[pd.DataFrame]:
    """Move events in global times to the runs in which they fall, given the runs' `durations`."""
    n_runs = len(durations)
    names = events[0].attrs.get("global") if events else None
    if not names or n_runs == 1 or len(events) not in (1, n_runs):
        return events
    is_global = events[0]["trial_type"].isin(names)
    if len(events) == 1 and not is_global.all():
        return events
    global_events = events[0][is_global]
    starts = np.cumsum([0, *durations[:-1]])
    run_of_event = np.searchsorted(starts[1:], global_events["onset"] + 1e-6)
    has_line_per_run = (global_events["trial_type"].value_counts() == n_runs).all()
    all_in_first_run = len(global_events) > 0 and not run_of_event.any()
    if events[0].attrs.get("is_guess") and has_line_per_run and all_in_first_run:
        raise ValueError(
            "The timing files have a line for each run, but read as global times, their events all "
            "fall in the first run. Pass times='local' or times='global' to read_afni_timing."
        )
    local_events = [events[0][~is_global], *events[1:]]
    if len(events) == 1:  # All events are global, so every run starts from an empty data frame.
        local_events *= n_runs
    runs = []
    for run, (local, start) in enumerate(zip(local_events, starts, strict=True)):
        shifted = global_events.assign(onset=global_events["onset"] - start)
        run_events = pd.concat([local, shifted[run_of_event == run]], ignore_index=True)
        run_events.attrs = {}
        runs.append(run_events)
    return runs


def _lines(path: PathLike) -> list[Line]:
    """Return a timing file's lines, without blank lines and comments."""
    lines = [line for line in read_lines(path) if not (line.is_empty or line.is_comment)]
    if not lines:
        raise ValueError(f"{path} is empty. Write * on the line of a run that has no event.")
    return [line._replace(text=re.split(r"\s#", line.text)[0]) for line in lines]


def _is_global(lines: list[Line], times: str) -> bool:
    if times != "auto":
        return times == "global"
    # A negative onset, like a star, marks a run without events.
    return all(len(line.text.split()) == 1 and line.text.strip()[0] not in "*-" for line in lines)


def _events(lines: list[Line], condition: str, duration: float) -> pd.DataFrame:
    tokens = [(line, token) for line in lines for token in line.text.split() if token != "*"]
    cells = np.array([_fields(line, token) for line, token in tokens], dtype=object).reshape(-1, 3)
    line_numbers = np.array([line.number for line, _ in tokens], dtype=int)
    table = Table(str(lines[0].path), ["onset", "duration", "weight"], cells, line_numbers)
    timing: Array = table.numbers(range(3))
    table.refuse_missing(timing[:, :1], table.names)
    is_early = timing[:, 0] < 0
    if is_early.any():
        cause = f"{is_early.sum()} events with a negative onset are left out."
        warn(f"{table.place(int(is_early.argmax()))}: {cause}")
    timing = np.where(np.isnan(timing), [0, duration, 1], timing)[~is_early]
    return event_frame(timing, [condition] * len(timing))


def _fields(line: Line, token: str) -> list[str]:
    """Return an event's onset, duration and weight."""
    match = _EVENT.fullmatch(token)
    if not match:
        raise line.error(f"{quoted(token)} is not of the form onset*weight:duration.")
    onset, weight, duration = match.groups("")
    if "," in weight:
        cause = "has several weights or a decimal comma. Give one weight, with a decimal point."
        raise line.error(f"{quoted(token)} {cause}")
    return [onset, duration, weight]
