"""Warnings that point at the caller's own line, however deep they arise."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from traceback import walk_stack
from typing import Any

_PACKAGE = __name__.partition(".")[0]


@contextmanager
def noted_warnings(are_shown: bool = True) -> Iterator[list[str]]:
    """Yield a list that collects the text of each distinct warning in the block, for a report."""
    notes: list[str] = []
    with warnings.catch_warnings():
        show = warnings.showwarning

        def note(message: Warning | str, *details: Any, **options: Any) -> None:
            if str(message) not in notes:
                notes.append(str(message))
            if are_shown:
                show(message, *details, **options)

        warnings.showwarning = note
        yield notes


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the line that called into this package."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(sys._getframe()))
    package_depths = [
        depth for depth, name in enumerate(modules, 1) if name.partition(".")[0] == _PACKAGE
    ]
    warnings.warn(message, category, stacklevel=package_depths[-1] + 1)
