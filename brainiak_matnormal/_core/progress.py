"""How a long fit shows its progress: as a bar on a screen, and as a few plain lines in a log."""

import sys
import time
from typing import Any, Self

from tqdm import tqdm


def progress_bar(activity: str, verbose: bool, total: int | None = None) -> Any:
    """Return a context whose `update` counts a step, on standard error and only if `verbose`.

    `activity` says what is being done in a user's words, such as "Fitting".
    """
    if verbose and not _can_redraw(sys.stderr):
        return _LogLines(activity, total)
    return tqdm(desc=activity, total=total, disable=not verbose)


def _can_redraw(stream: Any) -> bool:
    is_notebook = type(stream).__module__.startswith("ipykernel")
    return is_notebook or (hasattr(stream, "isatty") and stream.isatty())


class _LogLines:
    """Stands in for a tqdm bar when standard error is a log file.

    It writes a line at the end, and at growing intervals before that: about eight lines in a day.
    """

    def __init__(self, activity: str, total: int | None) -> None:
        self._activity = activity
        self._total = total
        self._note = ""
        self._start = time.monotonic()
        self._due = 5.0
        self._count = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: Any, *_: Any) -> None:
        if failure is None:
            self._write("ended at step")

    def set_postfix_str(self, note: str, refresh: bool = False) -> None:
        self._note = f", {note}"

    def update(self, steps: int = 1) -> None:
        self._count += steps
        if (elapsed := time.monotonic() - self._start) >= self._due:
            self._due = 4 * elapsed
            self._write("at step")

    def _write(self, state: str) -> None:
        count = f"{self._count} of {self._total}" if self._total else self._count
        elapsed = tqdm.format_interval(time.monotonic() - self._start)
        line = f"{self._activity}: {state} {count} after {elapsed}{self._note}"
        print(line, file=sys.stderr, flush=True)
