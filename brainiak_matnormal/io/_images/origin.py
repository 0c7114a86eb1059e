"""What a preprocessed run's data set says of it: its raw run, its pipeline and its alignment."""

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

#: Spaces of which each run has its own. Names that state none are in "func".
_SPACES_OF_RUN = ("func", "boldref", "run", "bold", "sbref", "orig", "scanner")

_IN_DATA_SET = re.compile(r"(.*)/sub-[^/_]+(/ses-[^/_]+)?/func/sub-[^/]+")
_PREPROCESSED = re.compile(r"sub-.+(_desc-preproc_bold|_bold.*_preproc)\.nii(\.gz)?")


def traced(runs: list[ImageSeries]) -> list[ImageSeries]:
    """Tell runs that were listed one by one what their data set says, if they lie in one."""
    if all(run.raw_sidecars is not None for run in runs):
        return runs
    is_preprocessed = all(_PREPROCESSED.fullmatch(Path(run.path).name) for run in runs)
    if is_preprocessed and (cause := misalignment(runs)):
        warn_of_misalignment(cause)
    return [with_origin(x, *found) if (found := _folders_of(x.path)) else x for x in runs]


def with_origin(run: ImageSeries, root: Path, derivatives: Path) -> ImageSeries:
    """The raw image's header is read only if it is there."""
    raw = raw_of(Path(os.path.abspath(run.path)), root, derivatives)
    length = 0
    with suppress(ValueError, OSError):
        length = open_stack(raw).length
    is_silent = _corrects_slices_silently(derivatives)
    return replace(run, raw_sidecars=sidecars(raw), raw_length=length, is_slice_timed=is_silent)


def raw_of(image: Path, root: Path, derivatives: Path) -> Path:
    """Return the raw image, of its first echo if it has several, or else where it would be."""
    folder = root / os.path.relpath(image.parent, derivatives)
    own = entities(image.name)
    ignored = tuple(entity for entity in ("echo", "part") if entity not in own)
    of_run = [x for x in folder.glob("sub-*_bold.*") if _is_of_run(entities(x.name), own)]
    for endings in [("_bold.nii", "_bold.nii.gz"), ("_bold.json",)]:
        if found := best_match(
            [x for x in of_run if x.name.endswith(endings)], image.name, ignored
        ):
            return found.with_suffix(".nii") if found.suffix == ".json" else found
    # Early versions of fMRIPrep put more after the suffix.
    return folder / f"{image.name.partition('_bold')[0]}_bold.nii"


def generator(folder: Path) -> dict[str, Any]:
    """Return the name and version of what made a data set, as far as it says."""
    return next(iter(_generators(folder)), {})


def misalignment(runs: Sequence[ImageSeries]) -> str:
    """Say why a subject's preprocessed runs are not aligned, if their names show that."""
    named = [entities(Path(run.path).name) for run in runs]
    if len(runs) < 2 or not isinstance(runs[0].grid, VolumeGrid):
        return ""
    space = named[0].get("space", "func")
    sessions = {own.get("ses") for own in named}
    part = (
        "run" if space in _SPACES_OF_RUN else "session" * (space == "session" and len(sessions) > 1)
    )
    cause = (
        f"In the space {space}, each {part} is aligned to its own reference and not to the others"
    )
    return cause if part else ""


def warn_of_misalignment(cause: str) -> None:
    warn(f"{cause}, so their voxels may not correspond. Choose T1w or a template as the space.")


def _is_of_run(first: dict[str, str], second: dict[str, str]) -> bool:
    return all(first.get(key) == second.get(key) for key in RUN_ENTITIES)


def _folders_of(path: str) -> tuple[Path, Path] | None:
    """Return the raw data and the derivatives, if one lies within the other as BIDS has them."""
    if not (found := _IN_DATA_SET.fullmatch(Path(os.path.abspath(path)).as_posix())):
        return None
    derivatives = Path(found[1])
    if (inner := derivatives / "sourcedata" / "raw").is_dir():
        return inner, derivatives
    above = [derivatives, *derivatives.parents[:2]]
    return next(((x.parent, derivatives) for x in above if x.name == "derivatives"), None)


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
    """The earliest fMRIPrep wrote no description, and later steps may drop what it stated."""
    tools = _generators(derivatives) or [{}]
    last, *earlier = ("fmriprep" in str(x.get("Name", derivatives.name)).lower() for x in tools)
    version = tuple(map(int, re.findall(r"\d+", str(tools[0].get("Version", "")))[:3]))
    return version < _STATES_SLICE_TIMING if last else any(earlier)
