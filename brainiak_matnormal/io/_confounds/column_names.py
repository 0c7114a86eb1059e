"""What the names of columns say: fMRIPrep's of every version, nilearn's and AFNI's."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import Any

from .._tables.table import Table, key

MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]

#: The same parameters before fMRIPrep 1.2. Its other names differ only in case and spacing.
EARLY_MOTION = ["X", "Y", "Z", "RotX", "RotY", "RotZ"]

#: Alone, any of these could name a condition.
_MOTION_SETS = [
    {"x", "y", "z", "rotx", "roty", "rotz"},
    {"roll", "pitch", "yaw", "ds", "dl", "dp"},
    {"tx", "ty", "tz", "rx", "ry", "rz"},
]

#: These three match a name's `key`.
_CONFOUND = re.compile(
    r"constant|const|intercept|(drift|cosine)\d+|run\d+pol\d+|[tacwe]compcor\d*|edgecomp\d+"
    r"|((trans|rot)[xyz]|csf|whitematter|csfwm|globalsignal)(derivative1)?(power2)?"
    r"|(motionoutlier|nonsteadystateoutlier|aromamotion|arommotion|aromaaggrcomp)\d*"
    r"|framewisedisplacement|(std|nonstd|vxwisestd)?dvars|rmsd"
)
_SUSPECT = re.compile(
    r"(reg|r|rp|mc|mot|motion|motpar|pc|poly|scrub|spike|censor|physio)\d+|wm|fd|gs|gsr|trend|drift"
    r"|.*(confound|nuisance|outlier|compcor|retroicor|heartrate|cardiac|respirat|motdemean).*"
)
STARTS_MISSING = re.compile(r".*(deriv|diff|dvars|framewise|rmsd).*|fd")


def is_confound(names: Sequence[Any]) -> list[bool]:
    """Return which of a design's columns have the name of a confound."""
    keys = list(map(key, names))
    motion = set().union(*(own for own in _MOTION_SETS if own <= set(keys)))
    return [own in motion or _CONFOUND.fullmatch(own) is not None for own in keys]


def may_be_confound(name: Any) -> bool:
    return _SUSPECT.fullmatch(key(name)) is not None


def is_pattern(name: Any) -> bool:
    return any(mark in str(name) for mark in "*?[")


def matching(names: Sequence[Any], pattern: str) -> list[int]:
    """Return the columns that match a shell pattern, or else do so without any underscores."""

    def found(spacing: str) -> list[int]:
        wanted, *own = (str(x).casefold().replace("_", spacing) for x in [pattern, *names])
        return [column for column, name in enumerate(own) if fnmatchcase(name, wanted)]

    return found("_") or found("")


def motion_names(table: Table) -> list[str]:
    """Return fMRIPrep's names for motion in the version of `table`, or none if it is not its."""
    if sum(map(table.has, MOTION)) > 3:
        return MOTION
    return EARLY_MOTION if all(map(table.has, EARLY_MOTION)) else []


def find_confound(table: Table, name: Any, advice: str = "") -> int:
    """Return a column by its name, or by the name that it has in today's fMRIPrep."""
    if name in MOTION and not table.has(name) and motion_names(table) == EARLY_MOTION:
        name = EARLY_MOTION[MOTION.index(name)]
    return table.find(name, advice)
