"""Check before a fit that its results can be written: their file names, memory and disk space."""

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

#: The most bytes that common file systems allow in a file's name.
_LONGEST_NAME = 255

#: The most bytes that a hemisphere and a suffix add to a map's name when it is written.
_LONGEST_ADDITION = len("hemi-L_") + max(map(len, MAP_SUFFIXES))


class MapNames(NamedTuple):
    """The hypotheses and the contrasts that give their names to maps."""

    hypotheses: Sequence[str] = ()
    contrasts: Sequence[str] = ()


def check_names(
    outputs: Sequence[Output], names: Names, mapped: MapNames, absent: Collection[str] = ()
) -> None:
    """Refuse hypotheses and contrasts whose maps could not be written, or would replace another's.

    `absent` names the attributes that the result will lack. Outputs that need one are not checked.
    """
    for hypothesis in mapped.hypotheses:
        _check_characters(hypothesis, names.is_bids)
    owner_of_map: dict[str, str] = {}
    expected = [output for output in outputs if set(output.needs.split()).isdisjoint(absent)]
    # Fixed names come first, so that a clash is blamed on the name that the user chose.
    for output in sorted(expected, key=lambda output: output.is_family):
        for key, owner in _owners(output, mapped).items():
            name = names.prefix + output.file_name(key, names.is_bids)
            check_length(name, owner if key else "the chosen runs")
            if output.kind is Kind.MAP:
                _check_unique(name, owner, owner_of_map)


def _owners(output: Output, mapped: MapNames) -> dict[str, str]:
    """Return the key of each of an output's files, with what an error calls its source."""
    if not output.is_family:
        # Of the fixed names, only this test's can clash with a hypothesis's or a contrast's.
        return {"": "the test for any response"}
    if "contrast" in output.needs:
        return {name: f"the contrast {name!r}" for name in mapped.contrasts}
    return {name: f"the hypothesis {name!r}" for name in mapped.hypotheses}


def check_length(name: str, source: str) -> None:
    """Refuse a file name that is too long. `source` is what the user should rename."""
    if len(os.fsencode(name)) + _LONGEST_ADDITION > _LONGEST_NAME:
        raise ValueError(f"{name} is too long for a file name: shorten the name of {source}.")


def check_room(folder: Path, mask: Array, n_maps: int, copies: float) -> None:
    """Check that an image of `n_maps` maps fits in memory, and `copies` of it on the disk."""
    n_voxels = int(mask.sum())
    check_memory(4.0 * n_maps * (mask.size + 6 * n_voxels), f"Writing {n_maps:,} maps")
    # The zeros outside the mask take almost no room once they are compressed.
    check_disk(folder, 4.0 * n_maps * n_voxels * copies)


def check_disk(folder: Path, n_bytes: float) -> None:
    usage = shutil.disk_usage(folder)
    if usage.total and n_bytes > usage.free:  # Some network drives state no size.
        raise OSError(
            f"The results need about {n_bytes / 2**20:,.1f} MiB, and {folder} has "
            f"{usage.free / 2**20:,.1f} MiB free: make room, or choose another --out."
        )


def _check_characters(hypothesis: str, is_bids: bool) -> None:
    if is_bids and not bids_label(hypothesis):
        raise ValueError(
            "In BIDS, a hypothesis's maps are named after the letters and digits in its name, and "
            f"{hypothesis!r} has none: rename its file or column."
        )
    forbidden = set(hypothesis) & {"\0", "/", os.sep}
    if not is_bids and forbidden:
        raise ValueError(
            f"The maps of the hypothesis {hypothesis!r} are named after it, but a file name cannot "
            f"hold {forbidden.pop()!r}: rename its file or column."
        )


def _check_unique(name: str, owner: str, owner_of_map: dict[str, str]) -> None:
    """Add a map to `owner_of_map`, unless another owner has its name.

    Case does not count, as some file systems ignore it.
    """
    stem = name.casefold()
    for suffix in MAP_SUFFIXES:
        stem = stem.removesuffix(suffix)
    first_owner = owner_of_map.setdefault(stem, owner)
    if first_owner != owner:
        raise ValueError(
            f"Two results would both write the map {name}: {owner} and {first_owner}. Rename the "
            "file or the column so that the names differ in their letters or digits, and fit the "
            "subjects with the new name."
        )
