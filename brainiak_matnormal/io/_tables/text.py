"""Read text files as numbered lines, and refuse files that are too large or are not text."""

import gzip
import json
import os
import re
import unicodedata
import zlib
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from ..._core.memory import check_memory
from .encodings import decode

PathLike: TypeAlias = str | os.PathLike[str]

MOST_LINES = 200_000
MOST_BYTES = 256 * 2**20

#: The first bytes of files that are often given in place of text.
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or another zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"MATLAB 5.0": "a MATLAB file",
    b"MATLAB 7.3": "a MATLAB file",
    b"\x93NUMPY": "a NumPy array",
}

#: How the placeholder files of git-annex and Git LFS begin.
_POINTERS = (b"/annex/objects/", b"version https://git-lfs")

#: A # opens a comment, but not that of a spreadsheet's #VALUE!, #N/A or ####.
COMMENT_MARK = r"#(?!N/A|[A-Z/0]+[!?]|#+[\t,;])"
_COMMENT = re.compile(rf"\s*{COMMENT_MARK}")
_CONTENT = re.compile(r'[^\s,;|"]')


class Line(NamedTuple):
    """A line of text, with its file and line number for error messages."""

    text: str
    path: PathLike
    number: int

    @property
    def is_comment(self) -> bool:
        return _COMMENT.match(self.text) is not None

    @property
    def is_empty(self) -> bool:
        """Whether it holds nothing but separators."""
        return _CONTENT.search(self.text) is None

    @property
    def place(self) -> str:
        return f"{self.path}, line {self.number}"

    def error(self, cause: str) -> ValueError:
        return ValueError(f"{self.place}: {cause}")


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def check_fetched(path: PathLike) -> Path:
    """Return the expanded path, or refuse it if it is a DataLad or Git LFS placeholder."""
    expanded = Path(path).expanduser()
    if not is_fetched(expanded):
        advice = "Fetch it first, for example with 'datalad get'."
        raise FileNotFoundError(f"{path} is a link whose content is not here. {advice}")
    return expanded


def is_fetched(path: Path) -> bool:
    """Whether a path is anything but a broken link or a pointer file."""
    if path.is_file() and path.stat().st_size < 1024 and os.access(path, os.R_OK):
        return not path.read_bytes().startswith(_POINTERS)
    return path.exists() or not path.is_symlink()


def read_text(path: PathLike) -> str:
    text = decode(_read_bytes(path), str(path))
    return unicodedata.normalize("NFC", text).replace("\ufeff", "").removesuffix("\x1a")


def read_lines(path: PathLike) -> list[Line]:
    """Return the lines that hold more than spaces."""
    lines = enumerate(re.split(r"\r\n|\r|\n", read_text(path)), start=1)
    return [Line(text, path, number) for number, text in lines if text.strip(" ")]


def read_json(path: PathLike) -> dict[str, Any]:
    try:
        fields = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not a JSON sidecar: {error}") from error
    if not isinstance(fields, dict):
        raise ValueError(f"{path} is not a JSON sidecar: it must hold an object with named fields.")
    return fields


def _read_bytes(path: PathLike) -> bytes:
    opener: Any = gzip.open if Path(path).suffix == ".gz" else open
    raw = bytearray()
    try:
        with opener(check_fetched(path), "rb") as stream:
            while block := stream.read(2**20):
                raw += block
                _check_kind_and_size(raw, path)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise ValueError(f"{path} is truncated, damaged or not gzipped: {error}") from error
    n_lines = max(raw.count(b"\n"), raw.count(b"\r"))
    if n_lines > MOST_LINES:
        raise ValueError(f"{path} has {n_lines:,} lines, and the limit is {MOST_LINES:,}.")
    if len(raw) > 2**20:
        check_memory(12.0 * len(raw), f"Reading {path}")
    return bytes(raw)


def _check_kind_and_size(raw: bytearray, path: PathLike) -> None:
    for start, kind in _NOT_TEXT.items():
        if raw.startswith(start):
            raise ValueError(f"{path} is {kind}, not text. Save the table as TSV or CSV.")
    if len(raw) > MOST_BYTES:
        raise ValueError(f"{path} is over {MOST_BYTES // 2**20} MiB, the limit for a text file.")
