"""Which hemisphere a surface file is of, and the names of a pair of such files."""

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
    """Return what a GIFTI image says it is of, or else the side in its name, or else ""."""
    holders = [] if image is None else [image, *image.darrays[:1]]
    stated = next((x.meta[STRUCTURE] for x in holders if x.meta.get(STRUCTURE)), "")
    stated = "" if stated.lower() in ("invalid", "unknown") else stated
    name = Path(path).name
    entity = _ENTITY.findall(name)
    letters = {"".join(found).upper() for found in entity or _WORD.findall(name)}
    named = {"L": LEFT, "R": RIGHT}[letters.pop()] if len(letters) == 1 else ""
    if entity and {stated, named} == {LEFT, RIGHT}:
        raise ValueError(f"{path} is of the other hemisphere by its content, which says {stated}.")
    return stated or named


def without_side(path: str) -> str:
    return _WORD.sub("", path)


def hemisphere_stems(stem: Path) -> list[Path]:
    """Return the left and the right's stems, with the hemisphere where BIDS has it."""
    at = match.end() if (match := _LEADING.match(stem.name)) else 0
    return [stem.with_name(f"{stem.name[:at]}hemi-{side}_{stem.name[at:]}") for side in "LR"]
