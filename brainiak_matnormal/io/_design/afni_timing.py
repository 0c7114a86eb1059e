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
        ``*`` stands for none. So does a negative onset, with a warning.
    duration : float, default 0
        Seconds, for events that state none. See `make_design` on durations of zero.
    times : {"auto", "local", "global"}, default "auto"
        Local times have a line for each run; global ones count from the start of the first. By
        default a file with one time on each line and no ``*`` is global, with a warning.

    Returns
    -------
    list of DataFrame
        What `read_events` returns, for each run. Global times are all in the first, which is the
        only one if no file is local; `load_study` and `make_design` deal them out to the runs.
    """
    check_choice(times, "times", ("auto", "local", "global"))
    check_number(duration, "duration", 0)
    if not paths:
        raise ValueError("No timing files were given.")
    files = {name: _lines(path) for name, path in paths.items()}
    in_global = [name for name, lines in files.items() if _is_global(lines, times)]
    counts = {str(paths[x]): len(lines) for x, lines in files.items() if x not in in_global}
    if len(set(counts.values())) > 1:
        raise ValueError(f"The files need the same number of runs, got {counts}. * marks no event.")
    runs: list[list[pd.DataFrame]] = [[] for _ in range(max(counts.values(), default=1))]
    for name, lines in files.items():
        for run, own in enumerate([lines] if name in in_global else [[x] for x in lines]):
            runs[run].append(_events(own, name, duration))
    events = [pd.concat(parts, ignore_index=True) for parts in runs]
    if in_global:
        events[0].attrs = {"global": list(map(str, in_global)), "is_guess": times == "auto"}
    guessed = [str(paths[name]) for name in in_global if max(len(files[name]), len(runs)) > 1]
    if guessed and times == "auto":
        advice = "Pass times='local' if a line is a run, or else times='global'."
        warn(f"{guessed} are taken as global times, as AFNI does. {advice}")
    return events


def deal_global_times(events: list[pd.DataFrame], durations: Sequence[float]) -> list[pd.DataFrame]:
    """Move events in global times to the runs in which they fall, which last `durations`."""
    names = events[0].attrs.get("global") if events else None
    if not names or len(durations) == 1 or len(events) not in (1, len(durations)):
        return events
    is_global = events[0]["trial_type"].isin(names)
    if len(events) == 1 and not is_global.all():
        return events
    shared = events[0][is_global]
    starts = np.cumsum([0, *durations[:-1]])
    run_of = np.searchsorted(starts[1:], shared["onset"] + 1e-6)
    fits_runs = (shared["trial_type"].value_counts() == len(durations)).all()
    if events[0].attrs.get("is_guess") and len(shared) and fits_runs and not run_of.any():
        raise ValueError(
            "The timing files have a line for each run, but as global times all fall in the first. "
            "Pass times='local' or times='global' to read_afni_timing."
        )
    local = [events[0][~is_global], *events[1:]] * (len(durations) // len(events))
    dealt = []
    for run, (own, start) in enumerate(zip(local, starts, strict=True)):
        moved = shared.assign(onset=shared["onset"] - start)[run_of == run]
        dealt.append(pd.concat([own, moved], ignore_index=True))
        dealt[-1].attrs = {}
    return dealt


def _lines(path: PathLike) -> list[Line]:
    lines = [line for line in read_lines(path) if not (line.is_empty or line.is_comment)]
    if not lines:
        raise ValueError(f"{path} is empty. * marks a run with no event.")
    return [line._replace(text=re.split(r"\s#", line.text)[0]) for line in lines]


def _is_global(lines: list[Line], times: str) -> bool:
    if times != "auto":
        return times == "global"
    # A negative onset, like a star, marks a run without events.
    return all(len(x.text.split()) == 1 and x.text.strip()[0] not in "*-" for x in lines)


def _events(lines: list[Line], condition: str, duration: float) -> pd.DataFrame:
    tokens = [(line, token) for line in lines for token in line.text.split() if token != "*"]
    cells = np.array([_fields(*pair) for pair in tokens], dtype=object).reshape(-1, 3)
    numbers = np.array([line.number for line, _ in tokens], dtype=int)
    table = Table(str(lines[0].path), ["onset", "duration", "weight"], cells, numbers)
    timing: Array = table.numbers(range(3))
    table.refuse_missing(timing[:, :1], table.names)
    if (is_early := timing[:, 0] < 0).any():
        cause = f"{is_early.sum()} events with a negative onset are left out."
        warn(f"{table.place(int(is_early.argmax()))}: {cause}")
    timing = np.where(np.isnan(timing), [0, duration, 1], timing)[~is_early]
    return event_frame(timing, [condition] * len(timing))


def _fields(line: Line, token: str) -> list[str]:
    """Return an event's onset, duration and weight."""
    if not (match := _EVENT.fullmatch(token)):
        raise line.error(f"{quoted(token)} is not onset*weight:duration.")
    onset, weight, duration = match.groups("")
    if "," in weight:
        cause = "has several weights or a decimal comma: use one, with a point."
        raise line.error(f"{quoted(token)} {cause}")
    return [onset, duration, weight]
