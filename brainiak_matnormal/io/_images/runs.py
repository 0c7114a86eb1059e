"""Open a study's runs, to which its events, designs and confounds are then matched."""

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
    """Return `sources` as a list. A path, image, table or pair of hemispheres is one item."""
    is_single = (
        isinstance(sources, dict | FileBasedImage | Hemispheres)
        or hasattr(sources, "shape")
        or is_path(sources)
        or not np.iterable(sources)
    )
    return [sources] if is_single else list(sources)


class RunImages:
    """One subject's runs, with their names and lengths. No voxel values are loaded yet."""

    def __init__(self, bold: Any) -> None:
        self.images = list(map(with_censoring, traced(open_runs(listed(bold)))))
        self.pairing = Pairing(self.images)
        self.names = [image.name for image in self.images]
        self.lengths = [image.length for image in self.images]
        self._warn_of_short_runs()

    @property
    def onsets(self) -> Array:
        return np.cumsum([0, *self.lengths[:-1]])

    def _warn_of_short_runs(self) -> None:
        for run, (name, length) in enumerate(zip(self.names, self.lengths, strict=True)):
            usual = np.median(np.delete(self.lengths, run)) if len(self.lengths) > 1 else 0
            if length <= usual / 2:
                cause = f"{name} has {length} volumes, where the other runs have about {usual:g}"
                warn(
                    f"{cause}. If it was aborted, leave it out (for a BIDS folder, use --exclude)."
                )


def with_censoring(run: ImageSeries) -> ImageSeries:
    """Record which volumes were censored from a run, if XCP-D's table of outliers is beside it."""
    if run.kept is not None or not run.path:
        return run
    path = _outliers_beside(Path(run.path))
    if path is None:
        return run
    table = as_time_series(table_of_numbers(read_lines(path), path))
    if len(table) == run.length:  # The outliers were interpolated, and not removed.
        return run
    column = table.find("framewise_displacement") if len(table.names) > 1 else 0
    kept = table.numbers([column])[:, 0] == 0
    if kept.sum() != run.length:
        raise ValueError(
            f"{run.name} has {run.length} volumes, but {path} keeps {kept.sum()} of {len(kept)}, "
            "so the volumes' acquisition times are unknown. Check that the table is this run's."
        )
    warn(
        f"{run.name} lacks the {np.sum(~kept)} censored volumes of {path.name}. They are left out "
        "of the design too."
    )
    return replace(run, kept=kept)


def lacking_volumes(run: ImageSeries) -> str:
    """Return a warning's text if a run has lost volumes that censoring does not explain, or ""."""
    if run.raw_length <= run.n_taken:
        return ""
    return (
        f"{run.name} accounts for {run.n_taken} of the raw run's {run.raw_length} volumes, so its "
        "events may be out of step. If volumes were cut only from its ends, give the start time of "
        "its first volume. If they were censored, put their table of outliers beside the run."
    )


def check_rows(source: Any, n_rows: int, n_volumes: int, image: str) -> None:
    if n_rows != n_volumes:
        name = source if is_path(source) else "A table"
        raise ValueError(f"{name} has {n_rows} rows, but there are {n_volumes} volumes in {image}.")


def _outliers_beside(image: Path) -> Path | None:
    with suppress(OSError):
        tables = [
            image.with_name(name)
            for name in os.listdir(image.parent)
            if name.startswith("sub-") and name.endswith("_outliers.tsv")
        ]
        return best_match(tables, image.name)
    return None
