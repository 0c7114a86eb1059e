"""Recognise confounds by their column names in fMRIPrep (any version), nilearn and AFNI."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import Any

from .._tables.table import Table, key

MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]

#: The same parameters before fMRIPrep 1.2. Its other names differ only in case and spacing.
EARLY_MOTION = ["X", "Y", "Z", "RotX", "RotY", "RotZ"]

#: These count as motion only if all six are present, as a single one could name a condition.
_MOTION_SETS = [
    {"x", "y", "z", "rotx", "roty", "rotz"},
    {"roll", "pitch", "yaw", "ds", "dl", "dp"},
    {"tx", "ty", "tz", "rx", "ry", "rz"},
]

#: The next three patterns match a name's `key`. First, names that are certainly confounds.
_CONFOUND = re.compile(
    r"constant|const|intercept|(drift|cosine)\d+|run\d+pol\d+|[tacwe]compcor\d*|edgecomp\d+"
    r"|((trans|rot)[xyz]|csf|whitematter|csfwm|globalsignal)(derivative1)?(power2)?"
    r"|(motionoutlier|nonsteadystateoutlier|aromamotion|arommotion|aromaaggrcomp)\d*"
    r"|framewisedisplacement|(std|nonstd|vxwisestd)?dvars|rmsd"
)

#: Names that suggest a confound, but could be a condition.
_SUSPECT = re.compile(
    r"(reg|r|rp|mc|mot|motion|motpar|pc|poly|scrub|spike|censor|physio)\d+|wm|fd|gs|gsr|trend|drift"
    r"|.*(confound|nuisance|outlier|compcor|retroicor|heartrate|cardiac|respirat|motdemean).*"
)

#: Confounds computed from differences between volumes, which have no value at the first volume.
STARTS_MISSING = re.compile(r".*(deriv|diff|dvars|framewise|rmsd).*|fd")


def is_confound(names: Sequence[Any]) -> list[bool]:
    """Return which of a design's columns have the name of a confound."""
    keys = [key(name) for name in names]
    motion: set[str] = set()
    for motion_set in _MOTION_SETS:
        if motion_set <= set(keys):
            motion |= motion_set
    return [name in motion or _CONFOUND.fullmatch(name) is not None for name in keys]


def may_be_confound(name: Any) -> bool:
    return _SUSPECT.fullmatch(key(name)) is not None


def is_pattern(name: Any) -> bool:
    return any(mark in str(name) for mark in "*?[")


def matching(names: Sequence[Any], pattern: str) -> list[int]:
    """Return the indices of the names that match a shell pattern, ignoring case.

    If none matches, try again with underscores ignored, for the names of early fMRIPrep versions.
    """
    folded_names = [str(name).casefold() for name in names]
    folded_pattern = str(pattern).casefold()
    columns = [i for i, name in enumerate(folded_names) if fnmatchcase(name, folded_pattern)]
    if columns:
        return columns
    bare_names = [name.replace("_", "") for name in folded_names]
    bare_pattern = folded_pattern.replace("_", "")
    return [i for i, name in enumerate(bare_names) if fnmatchcase(name, bare_pattern)]


def motion_names(table: Table) -> list[str]:
    """Return the names of the motion parameters in an fMRIPrep table; empty for other tables."""
    if sum(map(table.has, MOTION)) > 3:
        return MOTION
    return EARLY_MOTION if all(map(table.has, EARLY_MOTION)) else []


def find_confound(table: Table, name: Any, advice: str = "") -> int:
    """Return a column's index. Current names of motion parameters also find their early names."""
    if name in MOTION and not table.has(name) and motion_names(table) == EARLY_MOTION:
        name = EARLY_MOTION[MOTION.index(name)]
    return table.find(name, advice)
