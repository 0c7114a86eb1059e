"""Find which hemisphere a surface file belongs to, and name the files of a pair."""

import re
from pathlib import Path
from typing import Any

LEFT = "CortexLeft"
RIGHT = "CortexRight"
STRUCTURE = "AnatomicalStructurePrimary"

#: FreeSurfer's index for a vertex without a label.
UNLABELLED = -1

_ENTITY = re.compile(r"(?<![^\W_])hemi-([LR])(?![^\W_])")
_WORD = re.compile(r"(?<![a-zA-Z])(?:([LR])(?!\d)|(?i:([lr])h|(l)eft|(r)ight))(?![a-zA-Z])")

#: The entities that BIDS puts before the hemisphere.
_LEADING = re.compile(r"((sub|ses|task|acq|ce|rec|dir|run|echo|part)-[^_]+_)*")

#: Labels that stand for no region, as FreeSurfer, Workbench and the common atlases spell them.
NO_REGION = re.compile(r"medial.?wall|(?<![a-z])(unknown|background)$|^\?*$", re.IGNORECASE)


def structure_of(path: str, image: Any = None) -> str:
    """Return the structure in a GIFTI image's metadata, or else the side in its name, or ""."""
    holders = [] if image is None else [image, *image.darrays[:1]]
    in_metadata = next(filter(None, (holder.meta.get(STRUCTURE) for holder in holders)), "")
    if in_metadata.lower() in ("invalid", "unknown"):
        in_metadata = ""
    name = Path(path).name
    bids_sides = _ENTITY.findall(name)
    letters = {"".join(groups).upper() for groups in bids_sides or _WORD.findall(name)}
    in_name = {"L": LEFT, "R": RIGHT}[letters.pop()] if len(letters) == 1 else ""
    if bids_sides and {in_metadata, in_name} == {LEFT, RIGHT}:
        raise ValueError(
            f"{path} is named as one hemisphere, but its metadata state the other hemisphere, "
            f"{in_metadata}. Correct the name or the metadata."
        )
    return in_metadata or in_name


def without_side(path: str) -> str:
    return _WORD.sub("", path)


def hemisphere_stems(stem: Path) -> list[Path]:
    """Return the left and the right stem, with ``hemi-`` inserted where BIDS puts it."""
    match = _LEADING.match(stem.name)
    split = match.end() if match else 0
    return [stem.with_name(f"{stem.name[:split]}hemi-{side}_{stem.name[split:]}") for side in "LR"]
