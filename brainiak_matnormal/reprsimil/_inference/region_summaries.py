"""One subject's summaries of many regions."""

import io
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..._core.storage.saving import open_archive
from ..._core.storage.writing import whole_or_nothing
from ..._core.tasks import Result
from ..._core.typing import Array
from .._data.subject import SubjectData
from .._first_level.timing import ResponseSettings
from .crossvalidation import CrossValidation, crossvalidate


class RegionSummaries(list[CrossValidation | None]):
    """A list with a `CrossValidation` for each region; None for one that could not be analysed.

    Attributes
    ----------
    names : list of str
        The regions' names in an atlas, or else their places in the list.
    """

    def __init__(self, summaries: Iterable[CrossValidation | None], names: Sequence[Any]) -> None:
        super().__init__(summaries)
        self.names = list(map(str, names))

    def save(self, file: str | os.PathLike[str]) -> None:
        """Write an ``.npz`` file at this very path, for `load`."""
        entries: dict[str, Any] = {"regions": np.array(self.names)}
        for place, summary in enumerate(self):
            if summary is not None:
                np.savez(content := io.BytesIO(), **summary._entries())
                entries[str(place)] = np.frombuffer(content.getvalue(), np.uint8)
        with whole_or_nothing(Path(file)) as draft:
            np.savez(draft, **entries)

    @classmethod
    def load(cls, file: str | os.PathLike[str], *, names: Sequence[Any] | None = None) -> Self:
        """Open what `save` wrote; or only the regions with these `names`, or None for each."""
        summaries: list[CrossValidation | None] = []
        # Each region has checksums of its own, so one can be read without reading all.
        with open_archive(file, compares_checksums=False) as archive:
            if "regions" not in archive:
                raise ValueError(f"{file} holds no summaries of regions.")
            stored = archive["regions"].tolist()
            place_of = {name: place for place, name in enumerate(stored)}
            places = range(len(stored)) if names is None else map(place_of.get, map(str, names))
            for key in map(str, places):
                summaries.append(_unpacked(archive[key], file) if key in archive else None)
        return cls(summaries, stored if names is None else names)


def _unpacked(content: Array, file: Any) -> CrossValidation:
    with open_archive(io.BytesIO(content.tobytes())) as archive:
        return CrossValidation._of(archive, file)


def summarise_region(subject: SubjectData, n_nureg: int | None) -> Result:
    """Return what a mask's summary stores, or else the `problem`. The design is already timed."""
    try:
        summary = crossvalidate(subject, n_nureg, ResponseSettings())[0]
    except ValueError as error:
        return {"problem": np.array(str(error))}
    return {name: np.asarray(value) for name, value in summary._entries().items()}
