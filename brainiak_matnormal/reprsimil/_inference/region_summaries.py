"""One subject's cross-validation summaries of many regions, and their file format."""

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
        The regions' names in the atlas, or else their indices in the list.
    """

    def __init__(self, summaries: Iterable[CrossValidation | None], names: Sequence[Any]) -> None:
        super().__init__(summaries)
        self.names = list(map(str, names))

    def save(self, file: str | os.PathLike[str]) -> None:
        """Save an ``.npz`` file for `load`. No suffix is added to the path."""
        entries: dict[str, Any] = {"regions": np.array(self.names)}
        for index, summary in enumerate(self):
            if summary is not None:
                buffer = io.BytesIO()
                np.savez(buffer, **summary._entries())
                entries[str(index)] = np.frombuffer(buffer.getvalue(), np.uint8)
        with whole_or_nothing(Path(file)) as draft:
            np.savez(draft, **entries)

    @classmethod
    def load(cls, file: str | os.PathLike[str], *, names: Sequence[Any] | None = None) -> Self:
        """Load a file that was written by `save`.

        If `names` is given, only those regions are loaded, with None for any that the file lacks.
        """
        summaries: list[CrossValidation | None] = []
        # Each region has separate checksums, so one region can be read without reading the rest.
        with open_archive(file, compares_checksums=False) as archive:
            if "regions" not in archive:
                raise ValueError(
                    f"{file} holds no summaries of regions: it was not written by "
                    "RegionSummaries.save."
                )
            stored_names = archive["regions"].tolist()
            if names is None:
                names = stored_names
                keys = [str(index) for index in range(len(stored_names))]
            else:
                key_of = {name: str(index) for index, name in enumerate(stored_names)}
                keys = [key_of.get(str(name), "") for name in names]
            for key in keys:
                summaries.append(_unpacked(archive[key], file) if key in archive else None)
        return cls(summaries, names)


def _unpacked(content: Array, file: Any) -> CrossValidation:
    """Read one region's summary from the bytes of its nested ``.npz`` archive."""
    with open_archive(io.BytesIO(content.tobytes())) as archive:
        return CrossValidation._of(archive, file)


def summarise_region(subject: SubjectData, n_nureg: int | None) -> Result:
    """Cross-validate one region, and return the summary's arrays or the error as "problem".

    The HRF's timing must already have been applied to the design.
    """
    try:
        summary = crossvalidate(subject, n_nureg, ResponseSettings())[0]
    except ValueError as error:
        return {"problem": np.array(str(error))}
    return {name: np.asarray(value) for name, value in summary._entries().items()}
