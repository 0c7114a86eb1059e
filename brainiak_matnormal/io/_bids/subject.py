"""One subject's files in a BIDS layout, and the `Study` that they make."""

from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any, Self

import numpy as np
from scipy.ndimage import center_of_mass

from ..._core.warn import warn
from .._design.events import has_no_events
from .._images.files import open_each, open_maps
from .._images.formats.stack import ImageSeries
from .._images.names import best_match, sidecars
from .._images.origin import misalignment, raw_of, warn_of_misalignment, with_origin
from .._images.runs import lacking_volumes, with_censoring
from .._images.spaces import Space
from .._study import Study, load_study
from .._tables.text import is_fetched, is_path
from .layout import Layout, by_run, functional_files, raw_runs, run_of
from .spellings import current_name, stated

_CONFOUNDS = ("desc-confounds_timeseries.tsv",)
_MASKS = ("desc-brain_mask.nii.gz", "desc-brain_mask.nii")


@dataclass(frozen=True)
class SubjectFiles:
    """Lists with an entry for each run. `confounds` is empty if no run has any.

    `events` is empty if none were asked for. `masks` holds None where there is no file.
    """

    layout: Layout
    label: str
    bold: list[list[Path]]
    events: list[Path]
    confounds: list[Path]
    masks: list[Path | None]
    raw_sidecars: list[list[Path]]

    @classmethod
    def of(cls, layout: Layout, label: str, has_events: bool = True) -> Self:
        if not (bold := by_run(layout.images[label])):
            wanted = f"of task {layout.task} in the space {layout.space}"
            raise ValueError(f"{layout.derivatives} has no runs of sub-{label} {wanted}.")
        _warn_of_unprocessed(layout, label, [run[0] for run in bold])
        bold, events = _with_events(layout, bold) if has_events else (bold, [])
        firsts = [run[0] for run in bold]
        beside = functional_files(layout.derivatives, label)
        raw = [raw_of(path, layout.root, layout.derivatives) for path in firsts]
        confounds = [_applying(beside, _CONFOUNDS, path) for path in firsts]
        return cls(
            layout,
            label,
            bold,
            events,
            _all_or_none(confounds, firsts, "confounds"),
            [_applying(_on_grid_of(path, beside), _MASKS, path) for path in firsts],
            list(map(sidecars, raw)),
        )

    def paths(self, with_masks: bool) -> list[Path]:
        """Return every file that the study may depend on."""
        jsons = [
            x
            for run, raw in zip(self.bold, self.raw_sidecars, strict=True)
            for x in [*sidecars(run[0]), *raw]
        ]
        masks = filter(None, self.masks * with_masks)
        images = (path for run in self.bold for path in run)
        return sorted({*images, *self.events, *self.confounds, *masks, *filter(is_fetched, jsons)})

    def load(self, mask: Any = None, **options: Any) -> Study:
        runs = self.runs(has_start=options.get("start_time") is not None)
        if not self.confounds:
            warn("No run has a table of confounds, so none are removed.")
        confounds = self.confounds or None
        return load_study(runs, self.events, self.mask(mask), confounds=confounds, **options)

    def runs(self, has_start: bool = False) -> list[ImageSeries]:
        """Open the runs, with what the raw data say of their timing."""
        sources = [run if len(run) > 1 else run[0] for run in self.bold]
        folders = self.layout.root, self.layout.derivatives
        runs = [with_origin(with_censoring(run), *folders) for run in open_each(sources)]
        if not has_start and (cause := next(filter(None, map(lacking_volumes, runs)), "")):
            raise ValueError(cause)
        if cause := misalignment(runs):
            _check_aligned([x for x in self.masks if x and is_fetched(x)], cause)
        return open_maps(runs)  # Last, as the lack of alignment is why grids may differ.

    def anatomy(self) -> Path | None:
        """Return the preprocessed T1w in the runs' space, if it is there."""
        folder = self.layout.derivatives / f"sub-{self.label}"
        space = self.layout.space.split(":")[0]
        found = sorted(folder.glob("**/anat/sub-*_desc-preproc_T1w.nii*"))
        in_space = (x for x in found if stated(x.name).get("space", "T1w") == space)
        return next(filter(is_fetched, in_space), None)

    def mask(self, given: Any) -> Any:
        """Return the subject's own, or else what the runs' brain masks share, if they have any."""
        if given is not None:
            return of_subject(given, self.label)
        if not (masks := _all_or_none(self.masks, [run[0] for run in self.bold], "brain mask")):
            return None
        space = reduce(Space.shared_with, map(Space.of, masks))
        if not space.mask.any():
            raise ValueError(f"The brain masks of sub-{self.label} have no voxel in common.")
        return space.mask_image()


def is_per_subject(source: Any) -> bool:
    """Whether a path, or any in a list, stands for a file of each subject's own."""
    return "{subject}" in str(source)


def of_subject(source: Any, label: str) -> Any:
    """Put the label in place of ``{subject}`` in a path, or in each of a list."""
    if isinstance(source, list | tuple):
        return [of_subject(one, label) for one in source]
    return Path(str(source).replace("{subject}", label)) if is_path(source) else source


def events_of(layout: Layout, image: Path) -> Path | None:
    """Return the events that a run inherits: those in the raw folder that is nearest to it."""
    run = layout.root / image.relative_to(layout.derivatives)
    for folder in run.parents[: run.parents.index(layout.root) + 1]:
        tables = [x for x in sorted(folder.glob("*events.tsv")) if not x.name.startswith(".")]
        if found := _applying(tables, ("events.tsv",), run):
            return found
    return None


def _applying(files: list[Path], endings: tuple[str, ...], run: Path) -> Path | None:
    ends = tuple(f"_{end}" for end in endings)
    named = {Path(own): x for x in files if f"_{(own := current_name(x.name))}".endswith(ends)}
    found = best_match(named, current_name(run.name), ignored=("desc",))
    return found and named[found]


def _on_grid_of(run: Path, files: list[Path]) -> list[Path]:
    if run.name.endswith(("tseries.nii", ".gii")):
        return []
    return [x for x in files if stated(x.name).get("space") == stated(run.name).get("space")]


def _with_events(layout: Layout, bold: list[list[Path]]) -> tuple[list[list[Path]], list[Path]]:
    """Return the runs that have events, and their files."""
    events = [_required_events(layout, run[0]) for run in bold]
    empty = [path for path in dict.fromkeys(events) if has_no_events(path)]
    listing = ", ".join(path.name for path in empty)
    if set(empty) == set(events):
        raise ValueError(f"There are no events in any run: {listing}.")
    if empty:
        warn(f"These files have no events, so their runs are left out: {listing}.")
    kept = [place for place, path in enumerate(events) if path not in empty]
    return [bold[place] for place in kept], [events[place] for place in kept]


def _required_events(layout: Layout, image: Path) -> Path:
    if (found := events_of(layout, image)) is None:
        folder = layout.root / image.parent.relative_to(layout.derivatives)
        advice = "To leave the run out, exclude it."
        raise ValueError(f"There are no events for {image.name} in {folder} or above it. {advice}")
    return found


def _all_or_none(found: list[Path | None], runs: list[Path], what: str) -> list[Path]:
    if any(found) and not all(found):
        raise ValueError(f"{runs[found.index(None)]} has no {what}, though other runs have.")
    return list(filter(None, found))


def _check_aligned(masks: list[Path], cause: str) -> None:
    centres = [center_of_mass(Space.of(path).mask) for path in masks]
    if centres and (shift := np.linalg.norm(np.ptp(centres, axis=0))) > 0.5:
        advice = "Choose T1w or a template as the space."
        raise ValueError(f"{cause}, and their brain masks are {shift:.1f} voxels apart. {advice}")
    warn_of_misalignment(cause)


def _warn_of_unprocessed(layout: Layout, label: str, runs: list[Path]) -> None:
    raw = raw_runs(layout.root, label, layout.task)
    wanted = (path for path in raw if layout.choice.takes(path, is_raw=True))
    if lacking := [path.name for path in wanted if run_of(path) not in set(map(run_of, runs))]:
        cause = f"not preprocessed in the space {layout.space}, and so left out"
        warn(f"These runs are {cause}: {', '.join(lacking)}.")
