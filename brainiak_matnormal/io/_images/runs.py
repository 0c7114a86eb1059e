"""A study's runs, to which its events, designs and confounds are matched."""

import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.filebasedimages import FileBasedImage

from ..._core.typing import Array
from ..._core.warn import warn
from .._tables.layout import table_of_numbers
from .._tables.series import as_time_series
from .._tables.text import is_path, read_lines
from .files import open_runs
from .formats.gifti import Hemispheres
from .formats.stack import ImageSeries
from .names import best_match
from .origin import traced
from .pairing import Pairing


def listed(sources: Any) -> list[Any]:
    """Put a single source, which may itself be a tuple or a table, in a list."""
    is_one = isinstance(sources, dict | FileBasedImage | Hemispheres) or hasattr(sources, "shape")
    return [sources] if is_one or is_path(sources) or not np.iterable(sources) else list(sources)


class RunImages:
    """The images' headers, with each run's name and length."""

    def __init__(self, bold: Any) -> None:
        self.images = list(map(with_censoring, traced(open_runs(listed(bold)))))
        self.pairing = Pairing(self.images)
        self.names = [x.name for x in self.images]
        self.lengths = [x.length for x in self.images]
        self._warn_of_short_runs()

    @property
    def onsets(self) -> Array:
        return np.cumsum([0, *self.lengths[:-1]])

    def _warn_of_short_runs(self) -> None:
        for run, (name, length) in enumerate(zip(self.names, self.lengths, strict=True)):
            usual = np.median(np.delete(self.lengths, run)) if len(self.lengths) > 1 else 0
            if length <= usual / 2:
                cause = f"{name} has {length} volumes, where the other runs have about {usual:g}"
                warn(f"{cause}. If it was aborted, leave it out; in BIDS, with --exclude.")


def with_censoring(run: ImageSeries) -> ImageSeries:
    """Say which volumes a run lacks, if XCP-D's table of outliers lies beside it."""
    if run.kept is not None or not (path := _outliers_beside(Path(run.path)) if run.path else None):
        return run
    table = as_time_series(table_of_numbers(read_lines(path), path))
    if len(table) == run.length:  # The outliers were interpolated, and not removed.
        return run
    column = table.find("framewise_displacement") if len(table.names) > 1 else 0
    if (kept := table.numbers([column])[:, 0] == 0).sum() != run.length:
        raise ValueError(
            f"{run.name} has {run.length} volumes, but {path} keeps {kept.sum()} of {len(kept)}. "
            "So it is not known when they were taken."
        )
    warn(f"{run.name} lacks the {np.sum(~kept)} censored volumes of {path.name}; the design too.")
    return replace(run, kept=kept)


def lacking_volumes(run: ImageSeries) -> str:
    """Say that a run is shorter than its raw one, unless it is known which volumes are gone."""
    if run.raw_length <= run.n_taken:
        return ""
    return (
        f"{run.name} accounts for {run.n_taken} of the raw run's {run.raw_length} volumes, so its "
        "events may be out of step. If volumes were cut only from its ends, give the start time of "
        "its first. Censored ones need their table of outliers beside the run."
    )


def check_rows(source: Any, n_rows: int, n_volumes: int, image: str) -> None:
    if n_rows != n_volumes:
        name = source if is_path(source) else "A table"
        raise ValueError(f"{name} has {n_rows} rows, but there are {n_volumes} volumes in {image}.")


def _outliers_beside(image: Path) -> Path | None:
    with suppress(OSError):
        tables = (image.with_name(x) for x in os.listdir(image.parent) if x.startswith("sub-"))
        return best_match([x for x in tables if x.name.endswith("_outliers.tsv")], image.name)
    return None
