"""The results folder as a BIDS data set, which many jobs may write to at once."""

from pathlib import Path
from typing import Any

from .. import __version__
from .._core.storage.writing import whole_or_nothing
from .._report.page import versions
from ..io._bids.layout import Layout
from ..io._images.origin import generator
from .names import FAILURE, RECORD
from .output import Kind
from .outputs import ALIGNMENT, SUBJECT
from .writing import write_json

_NAME = "brainiak_matnormal"
_DESCRIPTION = "dataset_description.json"
_IGNORE = ".bidsignore"


def check_not_another_dataset(out: Path, layout: Layout) -> None:
    is_input = out.resolve() in (layout.root.resolve(), layout.derivatives.resolve())
    if is_input or ((out / _DESCRIPTION).exists() and generator(out).get("Name") != _NAME):
        advice = f"write to a folder such as {layout.root / 'derivatives' / 'matnormal'}"
        raise FileExistsError(f"{out} holds another data set: {advice}.")


def describe_dataset(
    out: Path, layout: Layout, title: str, settings: dict[str, Any], draft: Path | None = None
) -> None:
    """Write the description of the folder `out`, and its ``.bidsignore``; there or in a `draft`."""
    (folder := draft or out).mkdir(parents=True, exist_ok=True)
    sources = layout.root, layout.derivatives
    description = {
        "Name": title,
        "BIDSVersion": "1.9.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": _NAME, "Version": __version__}],
        "SourceDatasets": [{"URL": source.absolute().as_uri()} for source in sources],
        "SoftwareVersions": versions(),
        "Settings": settings,
    }
    write_json(folder / _DESCRIPTION, description)
    ignore = out / _IGNORE
    listed = ignore.read_text(encoding="utf-8").splitlines() if ignore.is_file() else []
    if lacking := [pattern for pattern in _ignored(layout) if pattern not in listed]:
        with whole_or_nothing(folder / _IGNORE) as stream:
            stream.write("".join(f"{pattern}\n" for pattern in [*listed, *lacking]).encode())


def _ignored(layout: Layout) -> list[str]:
    """BIDS has no rules for a model's results, of which the fitted mask is one.

    Nor has it any for runs on surfaces.
    """
    patterns = ["group/", "earlier/", f"*{FAILURE}", f"*{RECORD}"]
    images = (path.name for own in layout.images.values() for path in own)
    if any(name.endswith((".gii", "tseries.nii")) for name in images):
        patterns += ["*.gii", "*tseries.nii", "*scalar.nii", "*_desc-aligned_bold.json"]
    for output in [*SUBJECT, *ALIGNMENT]:
        name = output.file_name("*", is_bids=True)
        if output.kind is Kind.MAP:
            patterns.append(f"*{name.rpartition('_')[2]}.*")
        elif output.kind not in (Kind.RUN, Kind.STATISTIC):
            patterns.append(f"*{Path(name).suffix}")
    return list(dict.fromkeys(patterns))
