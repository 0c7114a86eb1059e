"""The results folder as a BIDS data set, which many jobs may write to at once."""

from pathlib import Path
from typing import Any

from ... import __version__
from ..._core.storage.writing import whole_or_nothing
from ..._report.page import versions
from ...io._bids.layout import Layout
from ...io._tables.text import read_json
from .records import write_json

_NAME, _DESCRIPTION = "brainiak_matnormal", "dataset_description.json"

#: Kinds of file that the BIDS validator does not know.
_IGNORED = "group/ *.html *.npz *.tsv *_failure.txt *_record.json *_statmap.*"


def describe(out: Path, layout: Layout, settings: dict[str, Any]) -> None:
    """Make the folder and say what is in it. One that belongs to other data is refused."""
    is_input = out.resolve() in (layout.root.resolve(), layout.derivatives.resolve())
    if is_input or ((out / _DESCRIPTION).exists() and generator(out).get("Name") != _NAME):
        advice = f"write to a folder such as {layout.root / 'derivatives' / 'matnormal'}"
        raise FileExistsError(f"{out} holds another data set: {advice}.")
    out.mkdir(parents=True, exist_ok=True)
    sources = layout.root, layout.derivatives
    description = {
        "Name": "Matrix-normal representational similarity analysis",
        "BIDSVersion": "1.9.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": _NAME, "Version": __version__}],
        "SourceDatasets": [{"URL": folder.absolute().as_uri()} for folder in sources],
        "SoftwareVersions": versions(),
        "Settings": settings,
    }
    write_json(out / _DESCRIPTION, description)
    if not (out / ".bidsignore").exists():
        with whole_or_nothing(out / ".bidsignore") as stream:
            stream.write("".join(f"{pattern}\n" for pattern in _IGNORED.split()).encode())


def generator(folder: Path) -> dict[str, Any]:
    """Return the name and version of what made a data set, as far as it says."""
    try:
        description = read_json(folder / _DESCRIPTION)
    except (ValueError, OSError):
        return {}
    match description:
        case {"GeneratedBy": [dict(first), *_]} | {"PipelineDescription": dict(first)}:
            return first
    return {}
