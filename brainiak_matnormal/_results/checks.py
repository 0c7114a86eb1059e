"""Refuse before a fit the names that cannot be written, and the results that find no room."""

import os
import shutil
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from .._core.memory import check_memory
from .._core.typing import Array
from ..io._images.spaces import MAP_SUFFIXES
from .names import Names, bids_label
from .output import Kind, Output

#: Most file systems allow so many bytes in a name.
_LONGEST_NAME = 255

#: A map's name may gain a hemisphere and a suffix.
_LONGEST_ADDITION = len("hemi-L_") + max(map(len, MAP_SUFFIXES))


class MapNames(NamedTuple):
    """The hypotheses and the contrasts that give their names to maps."""

    hypotheses: Sequence[str] = ()
    contrasts: Sequence[str] = ()


def check_names(
    outputs: Sequence[Output], names: Names, mapped: MapNames, absent: Collection[str] = ()
) -> None:
    """Refuse hypotheses and contrasts whose maps could not be written, or would replace another's.

    `absent` are the parts that the result will not have, as `Output.needs` names them.
    """
    for hypothesis in mapped.hypotheses:
        _check_characters(hypothesis, names.is_bids)
    owners: dict[str, str] = {}
    expected = [output for output in outputs if not set(output.needs.split()) & set(absent)]
    for output in sorted(expected, key=lambda one: one.is_family):
        for key, owner in _owners(output, mapped).items():
            name = names.prefix + output.file_name(key, names.is_bids)
            check_length(name, owner if key else "the chosen runs")
            if output.kind is Kind.MAP:
                _check_unique(name, owner, owners)


def _owners(output: Output, mapped: MapNames) -> dict[str, str]:
    """Return the keys of an output's files, and in words whose each is."""
    if not output.is_family:
        return {"": "the test for any response"}
    if "contrast" in output.needs:
        return {name: f"the contrast {name!r}" for name in mapped.contrasts}
    return {name: f"the hypothesis {name!r}" for name in mapped.hypotheses}


def check_length(name: str, cause: str) -> None:
    if len(os.fsencode(name)) + _LONGEST_ADDITION > _LONGEST_NAME:
        raise ValueError(f"{name} is too long for a file's name: shorten the name of {cause}.")


def check_room(folder: Path, mask: Array, n_maps: int, copies: float) -> None:
    """Refuse an image of `n_maps` that memory cannot hold, or the disk `copies` times over."""
    check_memory(4.0 * n_maps * (mask.size + 6 * int(mask.sum())), f"Writing {n_maps:,} maps")
    check_disk(folder, 4.0 * n_maps * int(mask.sum()) * copies)  # Outside the mask, zeros compress.


def check_disk(folder: Path, needed: float) -> None:
    usage = shutil.disk_usage(folder)
    if usage.total and needed > usage.free:  # Some network drives state no size.
        raise OSError(
            f"The results need about {needed / 2**20:,.1f} MiB, and {folder} has "
            f"{usage.free / 2**20:,.1f} MiB free: make room, or choose another --out."
        )


def _check_characters(hypothesis: str, is_bids: bool) -> None:
    if is_bids and not bids_label(hypothesis):
        raise ValueError(
            f"Maps are named by letters and digits alone, and the hypothesis {hypothesis!r} has "
            "none: rename its file or column."
        )
    if not is_bids and (found := set(hypothesis) & {"\0", "/", os.sep}):
        raise ValueError(
            f"The hypothesis {hypothesis!r} names its maps, and a file's name cannot hold "
            f"{found.pop()!r}: rename its file or column."
        )


def _check_unique(name: str, owner: str, owners: dict[str, str]) -> None:
    """Case does not count, as some file systems ignore it."""
    stem = name.casefold()
    for suffix in MAP_SUFFIXES:
        stem = stem.removesuffix(suffix)
    if (other := owners.setdefault(stem, owner)) != owner:
        raise ValueError(
            f"Two results would both write the map {name}: {owner} and {other}. Rename the file or "
            "the column, with other letters or digits, and fit the subjects with that."
        )
