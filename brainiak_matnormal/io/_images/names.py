"""What BIDS says in a file's name, and in the sidecars that the file inherits."""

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
    """Return a name's pairs such as ``run-01``, as they are spelled."""
    return dict(_ENTITY.findall(name))


def entities(name: str) -> dict[str, str]:
    """Return them for comparison: without padding, or anything after a label, such as a suffix."""
    labels = {key: re.split(r"[^a-zA-Z0-9+]", label)[0] for key, label in stated(name).items()}
    return {key: unpadded(label) for key, label in labels.items() if label}


def best_match(files: Iterable[Path], name: str, ignored: tuple[str, ...] = ()) -> Path | None:
    """Return the file that states most about the file `name`, and nothing that is not so of it."""

    def says(path: Path) -> dict[str, str]:
        return {key: label for key, label in entities(path.name).items() if key not in ignored}

    fitting = [path for path in sorted(files) if says(path).items() <= entities(name).items()]
    return max(fitting, key=lambda path: len(says(path)), default=None)


def natural_order(name: str) -> tuple[list[str | int], str]:
    """Put "face2" before "face10"."""
    parts = re.split(r"(\d{1,100})", name)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


def unpadded(label: str) -> str:
    return re.sub(r"(?<!\d)0+(?=\d)", "", label)


def sidecars(image: PathLike) -> list[Path]:
    """Return the JSON files that apply to an image, from the most general to its own."""
    # Links are not followed: DataLad's lead out of the data set's folders.
    path = Path(os.path.abspath(image))
    whole = path.name if path.is_dir() else Path(path.name.removesuffix(".gz")).stem
    stem = re.sub(r"\.([dp]tseries|func|time)$", "", whole)
    # Some versions of fMRIPrep write both "bold.json" and "bold.dtseries.json".
    own = [path.parent / f"{name}.json" for name in dict.fromkeys([stem, whole])]
    if path.is_dir() and len(inside := list(path.glob("[!.]*.json"))) == 1:
        own = inside + own  # As dcm2niix writes one for a folder of 3-D images.
    parts = _parts(stem)
    found = []
    for folder in reversed(inherited_folders(path)):
        general = [x for x in folder.glob("*bold.json") if _parts(x.stem) <= parts and x not in own]
        found += sorted(general, key=lambda x: (len(_parts(x.stem)), x.name))
    return [*found, *filter(os.path.lexists, own)]


def _parts(stem: str) -> set[str]:
    return set(map(unpadded, stem.split("_")))


def inherited_folders(path: Path) -> list[Path]:
    """Return the folders from a file's own up to its data set's root."""
    above = list(path.parents)
    roots = [i for i, up in enumerate(above) if os.path.lexists(up / _DESCRIPTION)]
    # A derivative without a description of its own must not inherit from the raw data above it.
    roots += [i + 1 for i, up in enumerate(above[:3]) if re.fullmatch(r"sub-[^_]+", up.name)]
    return above[: min(roots, default=0) + 1]
