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
    """Refuse to write into the input folders, or into another program's derivatives."""
    is_input = out.resolve() in (layout.root.resolve(), layout.derivatives.resolve())
    if is_input or ((out / _DESCRIPTION).exists() and generator(out).get("Name") != _NAME):
        advice = f"write to a folder such as {layout.root / 'derivatives' / 'matnormal'}"
        raise FileExistsError(f"{out} holds another data set: {advice}.")


def describe_dataset(
    out: Path, layout: Layout, title: str, settings: dict[str, Any], draft: Path | None = None
) -> None:
    """Write ``dataset_description.json`` and ``.bidsignore`` for the results folder `out`.

    With a `draft`, they are written there, to be published with the rest of a result.
    """
    folder = draft or out
    folder.mkdir(parents=True, exist_ok=True)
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
    ignore_file = out / _IGNORE
    listed = ignore_file.read_text(encoding="utf-8").splitlines() if ignore_file.is_file() else []
    missing = [pattern for pattern in _ignored_patterns(layout) if pattern not in listed]
    if missing:
        with whole_or_nothing(folder / _IGNORE) as stream:
            stream.write("".join(f"{pattern}\n" for pattern in [*listed, *missing]).encode())


def _ignored_patterns(layout: Layout) -> list[str]:
    """Return the patterns of our files that the BIDS validator should ignore.

    BIDS has no rules for a model's results, the fitted mask among them, or for runs on surfaces.
    """
    patterns = ["group/", "earlier/", f"*{FAILURE}", f"*{RECORD}"]
    image_names = (path.name for paths in layout.images.values() for path in paths)
    if any(name.endswith((".gii", "tseries.nii")) for name in image_names):
        patterns += ["*.gii", "*tseries.nii", "*scalar.nii", "*_desc-aligned_bold.json"]
    for output in [*SUBJECT, *ALIGNMENT]:
        name = output.file_name("*", is_bids=True)
        if output.kind is Kind.MAP:
            bids_suffix = name.rpartition("_")[2]
            patterns.append(f"*{bids_suffix}.*")
        elif output.kind not in (Kind.RUN, Kind.STATISTIC):
            patterns.append(f"*{Path(name).suffix}")
    return list(dict.fromkeys(patterns))
