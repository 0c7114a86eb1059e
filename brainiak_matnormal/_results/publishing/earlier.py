"""The earlier result in a folder: which files are its, and where it is kept."""

import os
import re
from itertools import count
from pathlib import Path

import joblib

from ...io._images.spaces import MAP_SUFFIXES
from ..names import RECORD, Names
from ..output import Kind, Output
from ..outputs import ALIGNED_RUNS, ALIGNMENT, STATISTICS, SUBJECT, TRIALS
from ..record import Record

#: The kinds of output that are files at the top of a result's folder.
_IN_FOLDER = set(Kind) - {Kind.RUN, Kind.STATISTIC}


def files_named_as_results(folder: Path, command: str = "") -> list[Path]:
    """Return the files to which a command without BIDS names could write.

    Only ``trials`` writes betas. To the other commands, such files are inputs.
    """
    outputs = [*SUBJECT, *ALIGNMENT, *(TRIALS if command == "trials" else [])]
    patterns = [_pattern(one) for one in outputs if one.kind in _IN_FOLDER]
    is_result = re.compile(
        "|".join([*patterns, re.escape(RECORD), re.escape(STATISTICS)])
    ).fullmatch
    found = sorted(path for path in folder.glob("*") if is_result(path.name))
    return found + sorted(folder.glob(f"sub-*/**/{ALIGNED_RUNS.file_name('*')}.*"))


def folder_aside(names: Names, earlier: Record | None, files: list[Path]) -> Path:
    """Return a folder in ``earlier`` that has none of these `files`' names.

    Results of the same settings go side by side, so that the group level can read them.
    """
    assert names.root is not None
    label = "unfinished"
    if earlier is not None:
        label = joblib.hash([earlier.settings, earlier.summary.get("derivatives")])[:8]
    taken = [names.path(RECORD).name, *(path.name for path in files)]
    for number in count():
        study = names.root / "earlier" / (f"{label}-{number}" if number else label)
        folder = study / names.folder.name
        if not any(os.path.lexists(folder / name) for name in taken):
            break
    return folder


def _pattern(output: Output) -> str:
    name = re.escape(output.name).replace(r"\{number\}", r"\d+")
    name = re.sub(r"\\\{\w+\\\}", ".+", name)
    if output.kind is not Kind.MAP:
        return name
    return f"(hemi-[LR]_)?{name}({'|'.join(map(re.escape, MAP_SUFFIXES))})"
