"""A run as many 3-D images, as SPM keeps it."""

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
    """Return the one series of images in a folder, or that a pattern matches, in natural order."""
    pattern = os.path.expanduser(source)
    if os.path.isdir(pattern):
        found = list(Path(pattern).iterdir())
    elif not (found := list(map(Path, glob.glob(pattern)))):
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), source)
    by_form = defaultdict(list)
    for path in sorted(found):
        if _IMAGE.fullmatch(path.name):
            by_form[_NUMBER.sub("*", path.name)].append(path)
    series = {form: paths for form, paths in by_form.items() if len(paths) > 1}
    if not series:
        raise ValueError(f"{source} has no series of numbered 3-D images (.nii, or .img and .hdr).")
    if len(series) > 1:
        raise ValueError(
            f"{source} has several series of images, {list(series)}. Name one by a pattern in "
            f"quotes, such as '{series[form := max(series, key=len)][0].with_name(form)}'."
        )
    [paths] = series.values()
    if others := [own[0].name for own in by_form.values() if len(own) == 1]:
        warn(f"{source}: {others} are no part of the series, and left out.")
    paths.sort(key=_numbers)
    _check_counted(paths, source)
    return paths


def joined_in_time(volumes: list[ImageSeries], path: str) -> ImageSeries:
    """Return one run. `path` is its folder or pattern, or else its first file."""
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


def _check_counted(paths: list[Path], source: str) -> None:
    """One number must count the volumes. Two runs or echoes together would repeat every number."""
    steps = np.diff(np.array(list(map(_numbers, paths)), dtype=object), axis=0).T
    counters = [own for own in steps if (own > 0).all()]
    if not counters:
        raise ValueError(
            f"{source} seems to hold several runs, from {paths[0].name} to {paths[-1].name}. "
            "Give each a folder, or a pattern in quotes."
        )
    if all((own != own.min()).any() for own in counters):
        after = paths[int(np.argmax(counters[0] != counters[0].min()))].name
        warn(f"{source}: the numbers skip after {after}. Is an image lost?")
