"""The results folder as a BIDS data set, which many jobs may write to at once."""

import re
from argparse import Namespace
from collections import defaultdict
from pathlib import Path
from typing import Any

from ... import __version__
from ..._core.storage.writing import whole_or_nothing
from ..._report.page import versions
from ...io._bids.choice import RunChoice
from ...io._bids.layout import Layout, find_layout
from ...io._images.origin import generator
from .records import write_json

_TITLE = "Matrix-normal representational similarity analysis"
_NAME, _DESCRIPTION = "brainiak_matnormal", "dataset_description.json"

#: BIDS has no rules for a model's results, of which the fitted mask is one.
_IGNORED = (
    "group/ earlier/ *.html *.npz *.tsv *_failure.txt *_record.json *_statmap.* *mask.* "
    "*gain.* *loadings-*"
)


def chosen_layout(root: Path, arguments: Namespace) -> Layout:
    chosen = arguments.task, arguments.space, arguments.participant_label, arguments.session
    return find_layout(root, arguments.derivatives, *chosen, run_choice(arguments))


def run_choice(arguments: Namespace) -> RunChoice:
    """Read ``--entities``, in which ``run=1,2`` and ``run-1 run-2`` are the same."""
    labels = defaultdict[str, list[str]](list)
    for word in arguments.entities or []:
        if not (found := re.fullmatch(r"(\w+)[=-](.+)", word)):
            raise ValueError(f"--entities takes such words as acq=fast or run=1,2, got {word!r}.")
        labels[found[1]] += found[2].split(",")
    return RunChoice.of(labels, arguments.exclude)


def describe(out: Path, layout: Layout, settings: dict[str, Any], title: str = _TITLE) -> None:
    """Make the folder and say what is in it. One that belongs to other data is refused."""
    is_input = out.resolve() in (layout.root.resolve(), layout.derivatives.resolve())
    if is_input or ((out / _DESCRIPTION).exists() and generator(out).get("Name") != _NAME):
        advice = f"write to a folder such as {layout.root / 'derivatives' / 'matnormal'}"
        raise FileExistsError(f"{out} holds another data set: {advice}.")
    out.mkdir(parents=True, exist_ok=True)
    sources = layout.root, layout.derivatives
    description = {
        "Name": title,
        "BIDSVersion": "1.9.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": _NAME, "Version": __version__}],
        "SourceDatasets": [{"URL": folder.absolute().as_uri()} for folder in sources],
        "SoftwareVersions": versions(),
        "Settings": settings,
    }
    write_json(out / _DESCRIPTION, description)
    ignore = out / ".bidsignore"
    listed = ignore.read_text(encoding="utf-8").splitlines() if ignore.is_file() else []
    if lacking := [pattern for pattern in _IGNORED.split() if pattern not in listed]:
        with whole_or_nothing(ignore) as stream:
            stream.write("".join(f"{pattern}\n" for pattern in [*listed, *lacking]).encode())
