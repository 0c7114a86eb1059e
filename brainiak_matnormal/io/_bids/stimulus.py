"""Read from a run's events which film or story was presented, and when it began."""

import re
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

from ..._core.typing import Array
from .._design.events import has_no_events
from .._tables.cells import is_missing
from .._tables.layout import table_with_column
from .._tables.table import Table, key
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
        If the stimulus is one long event, the ``stim_file`` of each later event that has one.
    later_onsets : ndarray
        The onsets of those later events.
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
        if len(self.files) > 3:
            shown += ", ..."
        return shown


def read_stimulus(events: Path, run_seconds: float) -> Stimulus | None:
    """Return the stimulus that a run's events describe, or None if they describe none.

    If some events have a ``stim_file``, only those are considered. The stimulus is the longest
    event if that lasts at least half of the run, and otherwise all events together. Events without
    a ``stim_file`` that span less than half of the run, such as a button press, are no stimulus.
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
    cells = _optional_column(table, "stim_file")
    files = np.array(["" if is_missing(cell) else _plain_name(cell) for cell in cells])

    has_file = (files != "") & np.isfinite(onsets)
    rows = np.flatnonzero(has_file if has_file.any() else np.isfinite(onsets))
    rows = rows[np.argsort(onsets[rows], kind="stable")]
    later = rows[:0]
    if durations[rows].max() >= run_seconds / 2:
        longest = int(durations[rows].argmax())
        if has_file.any():
            later = rows[longest + 1 :]
        rows = rows[[longest]]
    end = float(np.max(onsets[rows] + durations[rows]))
    if not has_file.any() and end - onsets[rows[0]] < run_seconds / 2:
        return None
    trial_types = _optional_column(table, "trial_type")
    return Stimulus(
        files=tuple(filter(None, files[rows].tolist())),
        trial_types=tuple(trial_types[row] for row in rows if not is_missing(trial_types[row])),
        onsets=onsets[rows],
        end=end,
        later_files=tuple(files[later].tolist()),
        later_onsets=onsets[later],
    )


def _optional_column(table: Table, name: str) -> list[str]:
    """Return a column as text, or empty strings if the table does not have it."""
    return table.texts(table.find(name)) if table.has(name) else [""] * len(table)


def _plain_name(cell: str) -> str:
    """Drop the folder and any ``sub-`` label, so that subjects' copies of a file get one name."""
    name = PurePosixPath(cell.replace("\\", "/")).name
    return re.sub(r"(?<![a-zA-Z0-9])sub-[a-zA-Z0-9]+_?", "", name)
