"""Let a command finish its work when the reader of its output, such as ``head``, has quit."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO


@contextmanager
def tolerating_closed_pipe(stream: TextIO) -> Iterator[None]:
    """Discard this and all later output to `stream` if a write in the block finds it closed."""
    try:
        yield
    except BrokenPipeError:
        # Python flushes the stream again when it exits, so the descriptor itself is redirected.
        with open(os.devnull, "w") as devnull:
            os.dup2(devnull.fileno(), stream.fileno())
