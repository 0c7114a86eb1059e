"""Find the files of an earlier result, and the folder in which to keep them."""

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
    """Return the files in a plain `folder` that have the name of one of our outputs.

    The outputs of ``trials`` count only for that `command`, as its betas are inputs to the others.
    """
    outputs = [*SUBJECT, *ALIGNMENT]
    if command == "trials":
        outputs += TRIALS
    patterns = [_name_pattern(output) for output in outputs if output.kind in _IN_FOLDER]
    patterns += [re.escape(RECORD), re.escape(STATISTICS)]
    result_name = re.compile("|".join(patterns))
    in_folder = sorted(path for path in folder.glob("*") if result_name.fullmatch(path.name))
    aligned_runs = sorted(folder.glob(f"sub-*/**/{ALIGNED_RUNS.file_name('*')}.*"))
    return in_folder + aligned_runs


def folder_aside(names: Names, earlier: Record | None, files: list[Path]) -> Path:
    """Return a folder under ``earlier`` to which `files` can be moved without replacing any.

    Subjects with the same settings share a parent folder, so that the group level can read it.
    """
    assert names.root is not None
    label = "unfinished"
    if earlier is not None:
        label = joblib.hash([earlier.settings, earlier.summary.get("derivatives")])[:8]
    file_names = [names.path(RECORD).name, *(path.name for path in files)]
    for number in count():
        study = names.root / "earlier" / (f"{label}-{number}" if number else label)
        folder = study / names.folder.name
        if not any(os.path.lexists(folder / name) for name in file_names):
            break
    return folder


def _name_pattern(output: Output) -> str:
    """Return a regular expression for the names of an output's files in a plain folder."""
    name = re.escape(output.name).replace(r"\{number\}", r"\d+")
    name = re.sub(r"\\\{\w+\\\}", ".+", name)  # Any other placeholder stands for any text.
    if output.kind is not Kind.MAP:
        return name
    suffixes = "|".join(re.escape(suffix) for suffix in MAP_SUFFIXES)
    return f"(hemi-[LR]_)?{name}({suffixes})"
