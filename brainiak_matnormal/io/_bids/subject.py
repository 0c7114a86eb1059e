"""Find one subject's files in a BIDS layout, and load them as a `Study`."""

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
    """One subject's files, in lists with an entry for each run.

    `confounds` is empty if no run has any, and `events` is empty if none were asked for. `masks`
    holds None for a run without a brain mask.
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
        """Find the files of the subject `label`. With `has_events`, each run needs its events."""
        bold = by_run(layout.images[label])
        if not bold:
            raise ValueError(
                f"{layout.derivatives} has no runs of sub-{label} of task {layout.task} in the "
                f"space {layout.space}."
            )
        _warn_of_unprocessed(layout, label, [run[0] for run in bold])
        events: list[Path] = []
        if has_events:
            bold, events = _with_events(layout, bold)
        images = [run[0] for run in bold]  # One hemisphere is enough to identify a run.
        files = functional_files(layout.derivatives, label)
        raw_images = [raw_of(image, layout.root, layout.derivatives) for image in images]
        confounds = [_file_for_run(files, _CONFOUNDS, image) for image in images]
        return cls(
            layout=layout,
            label=label,
            bold=bold,
            events=events,
            confounds=_all_or_none(confounds, images, "confounds"),
            masks=[_file_for_run(_in_space_of(image, files), _MASKS, image) for image in images],
            raw_sidecars=[sidecars(image) for image in raw_images],
        )

    def paths(self, with_masks: bool) -> list[Path]:
        """Return every file that the study may depend on."""
        paths = {*self.events, *self.confounds}
        for run, raw_sidecars in zip(self.bold, self.raw_sidecars, strict=True):
            paths.update(run)
            paths.update(filter(is_fetched, [*sidecars(run[0]), *raw_sidecars]))
        if with_masks:
            paths.update(mask for mask in self.masks if mask is not None)
        return sorted(paths)

    def load(self, mask: Any = None, **options: Any) -> Study:
        runs = self.runs(has_start=options.get("start_time") is not None)
        if not self.confounds:
            warn("No run has a table of confounds, so no confounds are regressed out.")
        confounds = self.confounds or None
        return load_study(runs, self.events, self.mask(mask), confounds=confounds, **options)

    def runs(self, has_start: bool = False) -> list[ImageSeries]:
        """Open the runs, with the timing information from the raw data set attached.

        `has_start` says that the user gave a start time, so a run may be shorter than its raw run.
        """
        sources = [run if len(run) > 1 else run[0] for run in self.bold]
        runs = [
            with_origin(with_censoring(run), self.layout.root, self.layout.derivatives)
            for run in open_each(sources)
        ]
        if not has_start:
            for run in runs:
                if cause := lacking_volumes(run):
                    raise ValueError(cause)
        if cause := misalignment(runs):
            _check_aligned([mask for mask in self.masks if mask and is_fetched(mask)], cause)
        # The grids are compared last: if misalignment makes them differ, that is the better error.
        return open_maps(runs)

    def anatomy(self) -> Path | None:
        """Return the preprocessed T1w in the runs' space, if it is there."""
        folder = self.layout.derivatives / f"sub-{self.label}"
        space = self.layout.space.split(":")[0]
        images = sorted(folder.glob("**/anat/sub-*_desc-preproc_T1w.nii*"))
        in_space = (path for path in images if stated(path.name).get("space", "T1w") == space)
        return next(filter(is_fetched, in_space), None)

    def mask(self, user_mask: Any) -> Any:
        """Return the user's mask, or else the intersection of the runs' brain masks, or None."""
        if user_mask is not None:
            return of_subject(user_mask, self.label)
        masks = _all_or_none(self.masks, [run[0] for run in self.bold], "brain mask")
        if not masks:
            return None
        space = reduce(Space.shared_with, map(Space.of, masks))
        if not space.mask.any():
            raise ValueError(f"The brain masks of sub-{self.label} have no voxel in common.")
        return space.mask_image()


def is_per_subject(source: Any) -> bool:
    """Whether a path, or any path in a list, contains the placeholder ``{subject}``."""
    return "{subject}" in str(source)


def of_subject(source: Any, label: str) -> Any:
    """Replace ``{subject}`` by the label in a path, or in each path of a list."""
    if isinstance(source, list | tuple):
        return [of_subject(path, label) for path in source]
    return Path(str(source).replace("{subject}", label)) if is_path(source) else source


def events_of(layout: Layout, image: Path) -> Path | None:
    """Return a run's events file, from the nearest raw folder that has one (BIDS inheritance)."""
    run = layout.root / image.relative_to(layout.derivatives)
    folders_up_to_root = run.parents[: run.parents.index(layout.root) + 1]
    for folder in folders_up_to_root:
        tables = sorted(folder.glob("*events.tsv"))
        visible = [path for path in tables if not path.name.startswith(".")]
        if events := _file_for_run(visible, ("events.tsv",), run):
            return events
    return None


def _file_for_run(files: list[Path], endings: tuple[str, ...], run: Path) -> Path | None:
    """Return the file with one of the `endings` whose entities match the run's most closely."""
    suffixes = tuple(f"_{ending}" for ending in endings)
    by_current_name = {}
    for path in files:
        name = current_name(path.name)
        if f"_{name}".endswith(suffixes):
            by_current_name[Path(name)] = path
    best = best_match(by_current_name, current_name(run.name), ignored=("desc",))
    return None if best is None else by_current_name[best]


def _in_space_of(run: Path, files: list[Path]) -> list[Path]:
    """Return the files in the same space as a volumetric run; nothing for CIFTI or GIFTI."""
    if run.name.endswith(("tseries.nii", ".gii")):
        return []
    space = stated(run.name).get("space")
    return [path for path in files if stated(path.name).get("space") == space]


def _with_events(layout: Layout, bold: list[list[Path]]) -> tuple[list[list[Path]], list[Path]]:
    """Return the runs whose events file is not empty, and those events files."""
    events = [_required_events(layout, run[0]) for run in bold]
    empty = [path for path in dict.fromkeys(events) if has_no_events(path)]
    listing = ", ".join(path.name for path in empty)
    if set(empty) == set(events):
        raise ValueError(f"There are no events in any run: {listing}.")
    if empty:
        warn(f"These files have no events, so their runs are left out: {listing}.")
    kept = [run for run, path in enumerate(events) if path not in empty]
    return [bold[run] for run in kept], [events[run] for run in kept]


def _required_events(layout: Layout, image: Path) -> Path:
    events = events_of(layout, image)
    if events is None:
        folder = layout.root / image.parent.relative_to(layout.derivatives)
        raise ValueError(
            f"There are no events for {image.name} in {folder} or the folders above it. Add its "
            "events.tsv, or exclude the run."
        )
    return events


def _all_or_none(files: list[Path | None], runs: list[Path], what: str) -> list[Path]:
    """Return a file for every run, or an empty list. Raise if only some runs have one."""
    if any(files) and not all(files):
        raise ValueError(f"{runs[files.index(None)]} has no {what}, although other runs do.")
    return [path for path in files if path is not None]


def _check_aligned(masks: list[Path], cause: str) -> None:
    """Refuse runs whose brain masks are over half a voxel apart, and otherwise only warn."""
    centres = [center_of_mass(Space.of(path).mask) for path in masks]
    if centres:
        shift = np.linalg.norm(np.ptp(centres, axis=0))
        if shift > 0.5:
            raise ValueError(
                f"{cause}, and their brain masks are {shift:.1f} voxels apart. Choose T1w or a "
                "template as the space."
            )
    warn_of_misalignment(cause)


def _warn_of_unprocessed(layout: Layout, label: str, runs: list[Path]) -> None:
    """Warn of selected raw runs that have no preprocessed image among `runs`."""
    preprocessed = {run_of(path) for path in runs}
    raw = raw_runs(layout.root, label, layout.task)
    wanted = [path for path in raw if layout.choice.takes(path, is_raw=True)]
    missing = [path.name for path in wanted if run_of(path) not in preprocessed]
    if missing:
        warn(
            f"These runs are not preprocessed in the space {layout.space}, and so are left out: "
            f"{', '.join(missing)}."
        )
