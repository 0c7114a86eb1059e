"""A command's results folder, which gets whole files or none, and its tables."""

import csv
import re
import tempfile
from argparse import Namespace
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

#: Every file that a command may write. Results of any command count as earlier results.
_RESULTS = re.compile(
    r"report\.html|model(-rank-\d+)?\.npz|(similarity|regions|volumes|subjects|shared_response)\.tsv"
    r"|(snr|beta|mask|similarity|signal_fraction|pvalue|loadings-\d+)\.nii\.gz"
)

#: What a spreadsheet would run, or turn into a number, a date or a truth value.
_NOT_LEFT_AS_TEXT = re.compile(
    r"(?![1-9]\d{0,10}$|0$)[\s=+\-@'\d.$(#]|(true|false)$"
    r"|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-/ ]?\d",
    re.IGNORECASE,
)


def check_writable(arguments: Namespace) -> list[Path]:
    """Fail now, and not after a long fit. Return the files of an earlier run, to be replaced."""
    folder = arguments.out
    taken = sorted(path for path in folder.glob("*") if _RESULTS.fullmatch(path.name))
    given = [
        x for value in vars(arguments).values() for x in np.ravel([value]) if isinstance(x, Path)
    ]
    for path in set(map(Path.resolve, taken)) & set(map(Path.resolve, given)):
        raise FileExistsError(f"The input {path} has the name of a result: choose another --out.")
    if taken and not arguments.overwrite:
        raise FileExistsError(f"{taken[0]} exists: pass --overwrite, or choose another --out.")
    nearest = next(
        path for path in [folder.absolute(), *folder.absolute().parents] if path.exists()
    )
    if not nearest.is_dir():
        raise NotADirectoryError(f"--out must be a folder, but {nearest} is a file.")
    tempfile.TemporaryFile(dir=nearest).close()
    return taken if folder / "report.html" in taken else []


@contextmanager
def draft_of(folder: Path) -> Iterator[Path]:
    """Yield a hidden folder for results, which vanishes with whatever is not published."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".draft-", dir=folder) as draft:
        yield Path(draft)


def publish(draft: Path) -> list[str]:
    """Move finished files out of a draft, and return their names."""
    return [path.replace(draft.parent / path.name).name for path in list(draft.iterdir())]


def remove_stale(earlier: list[Path], fresh: list[str]) -> None:
    """Delete earlier results that the new ones did not replace, so that the two cannot mix."""
    for path in earlier:
        if path.name not in fresh:
            path.unlink(missing_ok=True)


def write_tsv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a table. Text that a spreadsheet would change gets a leading apostrophe."""
    texts = [[_cell(value) for value in row] for row in [header, *rows]]
    # Without a byte-order mark, Excel takes UTF-8 for a legacy code page.
    encoding = "utf-8" if all(text.isascii() for row in texts for text in row) else "utf-8-sig"
    with open(path, "w", encoding=encoding, newline="") as stream:
        csv.writer(stream, delimiter="\t", lineterminator="\n").writerows(texts)


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return "'" + value if _NOT_LEFT_AS_TEXT.match(value) else value
    return "n/a" if value != value else f"{value:.9g}"
