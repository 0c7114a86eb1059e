"""Read a run that is stored as one 3-D image for each volume, as is usual with SPM."""

import errno
import glob
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...._core.checks import naming
from ...._core.typing import Array
from ...._core.warn import warn
from .stack import ImageSeries

_IMAGE = re.compile(r"[^.].*\.(nii|img)(\.gz)?", re.IGNORECASE)
_NUMBER = re.compile(r"\d+")


def is_folder_or_pattern(path: str) -> bool:
    path = os.path.expanduser(path)
    return os.path.isdir(path) or (glob.escape(path) != path and not os.path.lexists(path))


def volume_files(source: str) -> list[Path]:
    """Return the series of numbered images in a folder or a glob pattern, sorted by number."""
    pattern = os.path.expanduser(source)
    if os.path.isdir(pattern):
        candidates = list(Path(pattern).iterdir())
    else:
        candidates = list(map(Path, glob.glob(pattern)))
        if not candidates:
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), source)

    # A file's template is its name with "*" for each number.
    by_template = defaultdict(list)
    for path in sorted(candidates):
        if _IMAGE.fullmatch(path.name):
            by_template[_NUMBER.sub("*", path.name)].append(path)
    series = {template: paths for template, paths in by_template.items() if len(paths) > 1}
    if not series:
        raise ValueError(f"{source} has no series of numbered 3-D images (.nii, or .img and .hdr).")
    if len(series) > 1:
        longest = max(series, key=len)
        example = series[longest][0].with_name(longest)
        raise ValueError(
            f"{source} has several series of images, {list(series)}. Name one by a pattern in "
            f"quotes, such as '{example}'."
        )
    if others := [group[0].name for group in by_template.values() if len(group) == 1]:
        warn(f"{source}: {others} are not part of the numbered series, and are left out.")
    [paths] = series.values()
    paths.sort(key=_numbers)
    _check_numbering(paths, source)
    return paths


def joined_in_time(volumes: list[ImageSeries], path: str) -> ImageSeries:
    """Join 3-D images into one run. `path` is its folder or pattern, or else its first file."""
    first = volumes[0]
    for volume in volumes:
        if volume.length != 1:
            cause = f"{volume.name} has {volume.length} time points"
            raise ValueError(f"{cause}: give it as a run of its own, and not in a folder or list.")
        with naming(f"{volume.name} is not resliced to the grid of {first.name}"):
            first.grid.check_same(volume.grid)

    def blocks() -> Iterator[Array]:
        for volume in volumes:
            yield from volume.blocks()

    dtype = np.result_type(*{volume.dtype for volume in volumes})
    name = path or first.name
    return replace(first, length=len(volumes), dtype=dtype, blocks=blocks, name=name, path=path)


def _numbers(path: Path) -> list[int]:
    return list(map(int, _NUMBER.findall(path.name)))


def _check_numbering(paths: list[Path], source: str) -> None:
    """Check that a number in the files' names counts the volumes, and warn if it skips.

    If two runs or echoes are mixed, no number increases throughout.
    """
    numbers = np.array([_numbers(path) for path in paths], dtype=object)
    counter_steps = [steps for steps in np.diff(numbers, axis=0).T if (steps > 0).all()]
    if not counter_steps:
        raise ValueError(
            f"{source} seems to hold several runs, from {paths[0].name} to {paths[-1].name}. "
            "Put each run in a folder of its own, or name it by a pattern in quotes."
        )
    skips = [steps != steps.min() for steps in counter_steps]
    if all(is_skip.any() for is_skip in skips):
        before_gap = paths[int(np.argmax(skips[0]))].name
        warn(f"{source}: the numbers skip after {before_gap}. Check that no image is missing.")
