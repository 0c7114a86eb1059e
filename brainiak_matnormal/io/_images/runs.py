"""A study's runs, to which its events, designs and confounds are matched."""

from typing import Any

import numpy as np
from nibabel.filebasedimages import FileBasedImage

from ..._core.typing import Array
from .._tables.text import is_path
from .files import open_runs
from .formats.gifti import Hemispheres
from .pairing import Pairing


def listed(sources: Any) -> list[Any]:
    """Put a single source, which may itself be a tuple or a table, in a list."""
    is_one = isinstance(sources, dict | FileBasedImage | Hemispheres) or hasattr(sources, "shape")
    return [sources] if is_one or is_path(sources) or not np.iterable(sources) else list(sources)


class Runs:
    """The images' headers, with each run's name and length."""

    def __init__(self, bold: Any) -> None:
        self.images = open_runs(listed(bold))
        self.pairing = Pairing(self.images)
        self.names, self.lengths = [x.name for x in self.images], [x.length for x in self.images]

    @property
    def onsets(self) -> Array:
        return np.cumsum([0, *self.lengths[:-1]])


def check_rows(source: Any, n_rows: int, n_volumes: int, image: str) -> None:
    if n_rows != n_volumes:
        name = source if is_path(source) else "A table"
        raise ValueError(f"{name} has {n_rows} rows, but there are {n_volumes} volumes in {image}.")
