"""One subject's files in a BIDS layout, and the `Study` that they make."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import Any, Self

import numpy as np
from scipy.ndimage import center_of_mass

from ..._core.warn import warn
from .._design.events import has_no_events
from .._images.files import open_runs, open_stack
from .._images.formats.stack import Stack
from .._images.names import best_match, entities, sidecars
from .._images.runs import with_censoring
from .._images.spaces import Space
from .._study import Study, load_study
from .._tables.text import is_fetched, is_path, read_json
from .layout import Layout, by_run, functional_files, raw_runs, run_of
from .spellings import current_name, is_native, stated

_CONFOUNDS, _MASKS = (
    ("desc-confounds_timeseries.tsv",),
    ("desc-brain_mask.nii.gz", "desc-brain_mask.nii"),
)

#: From this version on, fMRIPrep says whether it corrected slice timing.
_STATES_SLICE_TIMING = (20, 2, 4)


@dataclass(frozen=True)
class SubjectFiles:
    """Lists with an entry for each run. `confounds` is empty if no run has any.

    `events` is empty if none were asked for. `masks` and `raw` hold None where there is no file.
    """

    layout: Layout
    label: str
    bold: list[list[Path]]
    events: list[Path]
    confounds: list[Path]
    masks: list[Path | None]
    raw: list[Path | None]
    raw_sidecars: list[list[Path]]

    @classmethod
    def of(cls, layout: Layout, label: str, has_events: bool = True) -> Self:
        if not (bold := by_run(layout.images[label])):
            wanted = f"of task {layout.task} in the space {layout.space}"
            raise ValueError(f"{layout.derivatives} has no runs of sub-{label} {wanted}.")
        _warn_of_unprocessed(layout, label, [run[0] for run in bold])
        bold, events = _with_events(layout, bold) if has_events else (bold, [])
        firsts, beside = [run[0] for run in bold], functional_files(layout.derivatives, label)
        raw = [_raw_of(layout, label, path) for path in firsts]
        confounds = [_applying(beside, _CONFOUNDS, path) for path in firsts]
        return cls(
            layout,
            label,
            bold,
            events,
            _all_or_none(confounds, firsts, "confounds"),
            [_applying(_on_grid_of(path, beside), _MASKS, path) for path in firsts],
            [path if os.path.lexists(path) else None for path in raw],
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

    def runs(self, has_start: bool = False) -> list[Stack]:
        """Open the runs, with what the raw data say of their timing."""
        sources = [run if len(run) > 1 else run[0] for run in self.bold]
        is_slice_timed, runs = _corrects_slices_silently(self.layout.derivatives), []
        for run, raw, jsons in zip(open_runs(sources), self.raw, self.raw_sidecars, strict=True):
            run = replace(with_censoring(run), raw_sidecars=jsons, is_slice_timed=is_slice_timed)
            if not has_start:
                _check_all_volumes(run, raw)
            runs.append(run)
        if is_native(self.layout.space) and len(runs) > 1:
            _check_aligned([x for x in self.masks if x and is_fetched(x)], self.layout.space)
        return runs

    def anatomy(self) -> Path | None:
        """Return the preprocessed T1w in the runs' space, if it is there."""
        folder, space = (
            self.layout.derivatives / f"sub-{self.label}",
            self.layout.space.split(":")[0],
        )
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


def of_subject(source: Any, label: str) -> Any:
    """Put the label in place of ``{subject}`` in a path, or in each of a list."""
    if isinstance(source, list | tuple):
        return [of_subject(one, label) for one in source]
    return Path(str(source).replace("{subject}", label)) if is_path(source) else source


def generator(folder: Path) -> dict[str, Any]:
    """Return the name and version of what made a data set, as far as it says."""
    try:
        description = read_json(folder / "dataset_description.json")
    except (ValueError, OSError):
        return {}
    match description:
        case {"GeneratedBy": [dict(first), *_]} | {"PipelineDescription": dict(first)}:
            return first
    return {}


def _corrects_slices_silently(derivatives: Path) -> bool:
    """The earliest versions of fMRIPrep wrote no description."""
    tool = generator(derivatives)
    version = tuple(map(int, re.findall(r"\d+", str(tool.get("Version", "")))[:3]))
    is_fmriprep = "fmriprep" in str(tool.get("Name", derivatives.name)).lower()
    return is_fmriprep and version < _STATES_SLICE_TIMING


def _applying(files: list[Path], endings: tuple[str, ...], run: Path) -> Path | None:
    ends = tuple(f"_{end}" for end in endings)
    named = {Path(own): x for x in files if f"_{(own := current_name(x.name))}".endswith(ends)}
    found = best_match(named, current_name(run.name), ignored=("desc",))
    return found and named[found]


def _on_grid_of(run: Path, files: list[Path]) -> list[Path]:
    if run.name.endswith(("tseries.nii", ".gii")):
        return []
    return [x for x in files if stated(x.name).get("space") == stated(run.name).get("space")]


def _raw_of(layout: Layout, label: str, image: Path) -> Path:
    """Return the raw image, of its first echo if it has several, or else where it would be."""
    folder, own = layout.root / image.parent.relative_to(layout.derivatives), entities(image.name)
    files = [x for x in functional_files(layout.root, label) if x.parent == folder]
    for endings in [("_bold.nii", "_bold.nii.gz"), ("_bold.json",)]:
        of_run = [x for x in files if x.name.endswith(endings) and run_of(x) == run_of(image)]
        ignored = tuple(entity for entity in ("echo", "part") if entity not in own)
        if found := best_match(of_run, image.name, ignored):
            return found.with_suffix(".nii") if found.suffix == ".json" else found
    return folder / f"{image.name.partition('.')[0]}.nii"


def _with_events(layout: Layout, bold: list[list[Path]]) -> tuple[list[list[Path]], list[Path]]:
    """Return the runs that have events, and their files."""
    events = [
        _events(layout.root, layout.root / x[0].relative_to(layout.derivatives)) for x in bold
    ]
    empty = [path for path in dict.fromkeys(events) if has_no_events(path)]
    listing = ", ".join(path.name for path in empty)
    if set(empty) == set(events):
        raise ValueError(f"There are no events in any run: {listing}.")
    if empty:
        warn(f"These files have no events, so their runs are left out: {listing}.")
    kept = [place for place, path in enumerate(events) if path not in empty]
    return [bold[place] for place in kept], [events[place] for place in kept]


def _events(root: Path, run: Path) -> Path:
    """Return the events that a run inherits: those in the folder that is nearest to it."""
    for folder in run.parents[: run.parents.index(root) + 1]:
        tables = [x for x in sorted(folder.glob("*events.tsv")) if not x.name.startswith(".")]
        if found := _applying(tables, ("events.tsv",), run):
            return found
    advice = "To leave the run out, exclude it."
    raise ValueError(f"There are no events for {run.name} in {run.parent} or above it. {advice}")


def _all_or_none(found: list[Path | None], runs: list[Path], what: str) -> list[Path]:
    if any(found) and not all(found):
        raise ValueError(f"{runs[found.index(None)]} has no {what}, though other runs have.")
    return list(filter(None, found))


def _check_all_volumes(run: Stack, raw: Path | None) -> None:
    """The raw image's header is read only if it is there."""
    n_raw, n_taken = 0, run.length if run.kept is None else len(run.kept)
    with suppress(ValueError, OSError):
        n_raw = open_stack(raw).length if raw else 0
    if n_raw > n_taken:
        raise ValueError(
            f"{run.name} accounts for {n_taken} of the raw run's {n_raw} volumes, so its events "
            "may be out of step. If volumes were cut only from its ends, give the start time of "
            "its first. Censored ones need their table of outliers beside the run."
        )


def _check_aligned(masks: list[Path], space: str) -> None:
    cause = f"In the space {space}, each run is aligned to its own reference and not to the others"
    advice = "Choose T1w or a template as the space."
    centres = [center_of_mass(Space.of(path).mask) for path in masks]
    if centres and (shift := np.linalg.norm(np.ptp(centres, axis=0))) > 0.5:
        raise ValueError(f"{cause}, and their brain masks are {shift:.1f} voxels apart. {advice}")
    warn(f"{cause}, so their voxels may not correspond. {advice}")


def _warn_of_unprocessed(layout: Layout, label: str, runs: list[Path]) -> None:
    raw = raw_runs(layout.root, label, layout.task)
    wanted = (path for path in raw if layout.choice.takes(path, is_raw=True))
    if lacking := [path.name for path in wanted if run_of(path) not in set(map(run_of, runs))]:
        cause = f"not preprocessed in the space {layout.space}, and so left out"
        warn(f"These runs are {cause}: {', '.join(lacking)}.")
