"""Look up a preprocessed run's raw run, pipeline and alignment in its BIDS data set."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..._core.warn import warn
from .._tables.text import read_json
from .files import open_stack
from .formats.stack import ImageSeries
from .formats.volumes import VolumeGrid
from .names import RUN_ENTITIES, best_match, entities, sidecars

#: From this version on, fMRIPrep says whether it corrected slice timing.
_STATES_SLICE_TIMING = (20, 2, 4)

#: Spaces that differ from run to run. A file whose name states no space is in "func".
_SPACES_OF_RUN = ("func", "boldref", "run", "bold", "sbref", "orig", "scanner")

_IN_DATA_SET = re.compile(r"(.*)/sub-[^/_]+(/ses-[^/_]+)?/func/sub-[^/]+")
_PREPROCESSED = re.compile(r"sub-.+(_desc-preproc_bold|_bold.*_preproc)\.nii(\.gz)?")


def traced(runs: list[ImageSeries]) -> list[ImageSeries]:
    """Attach BIDS metadata to each run that was given by its path and lies in a BIDS data set."""
    if all(run.raw_sidecars is not None for run in runs):
        return runs
    is_preprocessed = all(_PREPROCESSED.fullmatch(Path(run.path).name) for run in runs)
    if is_preprocessed and (cause := misalignment(runs)):
        warn_of_misalignment(cause)
    traced_runs = []
    for run in runs:
        if folders := _folders_of(run.path):
            root, derivatives = folders
            run = with_origin(run, root, derivatives)
        traced_runs.append(run)
    return traced_runs


def with_origin(run: ImageSeries, root: Path, derivatives: Path) -> ImageSeries:
    """Attach the raw run's sidecars and length, and whether slice timing was silently corrected.

    The length stays zero if the raw image cannot be read.
    """
    raw = raw_of(Path(os.path.abspath(run.path)), root, derivatives)
    raw_length = 0
    with suppress(ValueError, OSError):
        raw_length = open_stack(raw).length
    is_slice_timed = _corrects_slices_silently(derivatives)
    return replace(
        run, raw_sidecars=sidecars(raw), raw_length=raw_length, is_slice_timed=is_slice_timed
    )


def raw_of(image: Path, root: Path, derivatives: Path) -> Path:
    """Return the path of a preprocessed image's raw image, whether or not that file exists.

    For a run with several echoes, it is the first echo.
    """
    folder = root / os.path.relpath(image.parent, derivatives)
    image_entities = entities(image.name)
    ignored = tuple(entity for entity in ("echo", "part") if entity not in image_entities)
    run_files = [
        path
        for path in folder.glob("sub-*_bold.*")
        if _is_same_run(entities(path.name), image_entities)
    ]
    for endings in [("_bold.nii", "_bold.nii.gz"), ("_bold.json",)]:
        candidates = [path for path in run_files if path.name.endswith(endings)]
        if raw := best_match(candidates, image.name, ignored):
            return raw.with_suffix(".nii") if raw.suffix == ".json" else raw
    # Early versions of fMRIPrep put more after the suffix.
    return folder / f"{image.name.partition('_bold')[0]}_bold.nii"


def generator(folder: Path) -> dict[str, Any]:
    """Return the name and version of the tool that made a data set, if its description has them."""
    return next(iter(_generators(folder)), {})


def misalignment(runs: Sequence[ImageSeries]) -> str:
    """Return why a subject's preprocessed runs are not aligned, judging by their names, or ""."""
    if len(runs) < 2 or not isinstance(runs[0].grid, VolumeGrid):
        return ""
    run_entities = [entities(Path(run.path).name) for run in runs]
    space = run_entities[0].get("space", "func")
    sessions = {labels.get("ses") for labels in run_entities}
    if space in _SPACES_OF_RUN:
        unit = "run"
    elif space == "session" and len(sessions) > 1:
        unit = "session"
    else:
        return ""
    return (
        f"In the space {space}, each {unit} is aligned to its own reference and not to the others"
    )


def warn_of_misalignment(cause: str) -> None:
    warn(f"{cause}, so their voxels may not correspond. Choose T1w or a template as the space.")


def _is_same_run(first: dict[str, str], second: dict[str, str]) -> bool:
    return all(first.get(key) == second.get(key) for key in RUN_ENTITIES)


def _folders_of(path: str) -> tuple[Path, Path] | None:
    """Return the raw and the derivative folder of a file, if they are nested as BIDS specifies."""
    match = _IN_DATA_SET.fullmatch(Path(os.path.abspath(path)).as_posix())
    if not match:
        return None
    derivatives = Path(match[1])
    nested_raw = derivatives / "sourcedata" / "raw"
    if nested_raw.is_dir():
        return nested_raw, derivatives
    for folder in [derivatives, *derivatives.parents[:2]]:
        if folder.name == "derivatives":
            return folder.parent, derivatives
    return None


def _generators(folder: Path) -> list[dict[str, Any]]:
    """Return the tools that made a data set, the last one first."""
    try:
        description = read_json(folder / "dataset_description.json")
    except (ValueError, OSError):
        return []
    match description:
        case {"GeneratedBy": [dict(), *_] as tools}:
            return [tool for tool in tools if isinstance(tool, dict)]
        case {"PipelineDescription": dict(tool)}:
            return [tool]
    return []


def _corrects_slices_silently(derivatives: Path) -> bool:
    """Return whether the pipeline corrects slice timing without recording it in the sidecars.

    That is so for old versions of fMRIPrep, and for tools that ran after fMRIPrep, which may drop
    what it recorded.
    """
    # The earliest fMRIPrep wrote no description, so the folder's name stands in for the tool's.
    tools = _generators(derivatives) or [{}]
    is_fmriprep = ["fmriprep" in str(tool.get("Name", derivatives.name)).lower() for tool in tools]
    version_numbers = re.findall(r"\d+", str(tools[0].get("Version", "")))
    version = tuple(map(int, version_numbers[:3]))
    if is_fmriprep[0]:
        return version < _STATES_SLICE_TIMING
    return any(is_fmriprep[1:])
