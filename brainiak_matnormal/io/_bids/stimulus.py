"""What a run's events say of the film or story: which it was, and when it began."""

import re
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

from ..._core.typing import Array
from .._design.events import has_no_events
from .._tables.cells import is_missing
from .._tables.layout import table_with_column
from .._tables.table import key
from .._tables.text import read_lines


class Stimulus(NamedTuple):
    """The events that make up the stimulus.

    Attributes
    ----------
    files, trial_types : tuple of str
        Their ``stim_file`` and ``trial_type``, where they have one.
    onsets : ndarray
        In seconds.
    end : float
        When the last of them ends.
    later_files : tuple of str
    later_onsets : ndarray
        Those of any further events with a ``stim_file``, which follow one long event.
    """

    files: tuple[str, ...]
    trial_types: tuple[str, ...]
    onsets: Array
    end: float
    later_files: tuple[str, ...]
    later_onsets: Array

    @property
    def name(self) -> str:
        shown = ", ".join(self.files[:3])
        return shown + ", ..." * (len(self.files) > 3)


def read_stimulus(events: Path, run_seconds: float) -> Stimulus | None:
    """Return the one event that fills half of the run, or else all events if they span as much.

    Where some events have a ``stim_file``, only those count. Events that span less, such as a
    button press, say nothing of the stimulus.
    """
    if has_no_events(events):
        return None
    table = table_with_column(read_lines(events), lambda name: key(name) == "onset")
    if table is None:
        return None
    onsets = table.numbers([table.find("onset")])[:, 0]
    durations = np.zeros(len(table))
    if table.has("duration"):
        durations = np.nan_to_num(table.numbers([table.find("duration")])[:, 0])
    cells = table.texts(table.find("stim_file")) if table.has("stim_file") else [""] * len(table)
    files = np.array(["" if is_missing(cell) else _plain_name(cell) for cell in cells])

    has_file = (files != "") & np.isfinite(onsets)
    rows = np.flatnonzero(has_file if has_file.any() else np.isfinite(onsets))
    rows = rows[np.argsort(onsets[rows], kind="stable")]
    later = rows[:0]
    if durations[rows].max() >= run_seconds / 2:
        place = int(durations[rows].argmax())
        rows, later = rows[[place]], rows[place + 1 :] if has_file.any() else later
    end = float(np.max(onsets[rows] + durations[rows]))
    if not has_file.any() and end - onsets[rows[0]] < run_seconds / 2:
        return None
    kinds = table.texts(table.find("trial_type")) if table.has("trial_type") else [""] * len(table)
    return Stimulus(
        files=tuple(filter(None, files[rows].tolist())),
        trial_types=tuple(kinds[row] for row in rows if not is_missing(kinds[row])),
        onsets=onsets[rows],
        end=end,
        later_files=tuple(files[later].tolist()),
        later_onsets=onsets[later],
    )


def _plain_name(cell: str) -> str:
    """Each subject may have its own copy of a file, in a folder or under a name with its label."""
    name = PurePosixPath(cell.replace("\\", "/")).name
    return re.sub(r"(?<![a-zA-Z0-9])sub-[a-zA-Z0-9]+_?", "", name)
