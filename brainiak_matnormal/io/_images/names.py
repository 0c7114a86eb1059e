"""Parse BIDS file names, and find the JSON sidecars that a file inherits."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from .._tables.text import PathLike

_DESCRIPTION = "dataset_description.json"
_ENTITY = re.compile(r"(?:^|_)([^_-]+)-([^_]*)")

#: The entities of a functional image's name, in BIDS's order.
ENTITIES = (
    *("sub", "ses", "task", "acq", "ce", "rec", "dir", "run"),
    *("echo", "part", "hemi", "space", "cohort", "res", "den"),
)

#: The entities that identify a run. Files that differ only in others, such as ``rec``, ``echo`` or
#: ``space``, are versions of one run.
RUN_ENTITIES = ("sub", "ses", "task", "acq", "ce", "dir", "run")


def stated(name: str) -> dict[str, str]:
    """Return the entities in a file's name, such as ``run-01``, with their labels as spelled."""
    return dict(_ENTITY.findall(name))


def entities(name: str) -> dict[str, str]:
    """Return the entities in a file's name, without leading zeros or a suffix, for comparison."""
    labels = {key: re.split(r"[^a-zA-Z0-9+]", label)[0] for key, label in stated(name).items()}
    return {key: unpadded(label) for key, label in labels.items() if label}


def best_match(files: Iterable[Path], name: str, ignored: tuple[str, ...] = ()) -> Path | None:
    """Return the most specific file whose entities all match those of the file `name`, if any.

    The entities in `ignored` are not compared.
    """

    def compared(path: Path) -> dict[str, str]:
        return {key: label for key, label in entities(path.name).items() if key not in ignored}

    matching = [path for path in sorted(files) if compared(path).items() <= entities(name).items()]
    return max(matching, key=lambda path: len(compared(path)), default=None)


def natural_order(name: str) -> tuple[list[str | int], str]:
    """Return a sort key that puts "face2" before "face10"."""
    tokens = re.split(r"(\d{1,100})", name)  # Text and digits alternate.
    return [int(token) if index % 2 else token for index, token in enumerate(tokens)], name


def unpadded(label: str) -> str:
    """Drop the leading zeros of each number in a label."""
    return re.sub(r"(?<!\d)0+(?=\d)", "", label)


def sidecars(image: PathLike) -> list[Path]:
    """Return the JSON files that apply to an image, from the most general to the most specific."""
    # Links are not followed: DataLad's lead out of the data set's folders.
    path = Path(os.path.abspath(image))
    full_stem = path.name if path.is_dir() else Path(path.name.removesuffix(".gz")).stem
    stem = re.sub(r"\.([dp]tseries|func|time)$", "", full_stem)
    # Some versions of fMRIPrep write both "bold.json" and "bold.dtseries.json".
    specific = [path.parent / f"{name}.json" for name in dict.fromkeys([stem, full_stem])]
    if path.is_dir():
        inside = list(path.glob("[!.]*.json"))
        if len(inside) == 1:  # dcm2niix writes one sidecar into a folder of 3-D images.
            specific = inside + specific

    image_fields = _name_fields(stem)
    inherited = []
    for folder in reversed(inherited_folders(path)):
        general = [
            sidecar
            for sidecar in folder.glob("*bold.json")
            if _name_fields(sidecar.stem) <= image_fields and sidecar not in specific
        ]
        general.sort(key=lambda sidecar: (len(_name_fields(sidecar.stem)), sidecar.name))
        inherited += general
    return [*inherited, *filter(os.path.lexists, specific)]


def _name_fields(stem: str) -> set[str]:
    return set(map(unpadded, stem.split("_")))


def inherited_folders(path: Path) -> list[Path]:
    """Return the folders from a file's parent up to its data set's root."""
    above = list(path.parents)
    roots = [i for i, folder in enumerate(above) if os.path.lexists(folder / _DESCRIPTION)]
    # A derivative without a description of its own must not inherit from the raw data above it.
    roots += [
        i + 1 for i, folder in enumerate(above[:3]) if re.fullmatch(r"sub-[^_]+", folder.name)
    ]
    return above[: min(roots, default=0) + 1]
