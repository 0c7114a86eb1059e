"""What says that results are finished, and from which inputs and settings."""

import hashlib
import json
from argparse import Namespace
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, fields, replace
from itertools import count
from pathlib import Path
from typing import Any, Self

import joblib

from ... import __version__
from ..._core.storage.writing import whole_or_nothing
from ..._core.warn import warn
from ...io._tables.text import check_fetched, read_json
from ..output import publish, remove_stale
from ..question import hypotheses_named, is_own
from .names import Names

RECORD, FAILURE = "record.json", "failure.txt"

#: The version of a subject's results. Those of version 1 hold no products between runs, and
#: those of version 2 no shares by region, no amplitudes, and only centred hypotheses.
FORMAT = 3

#: Arguments that say where, for whom and how fast, and not what is fitted.
_NOT_SETTINGS = (
    "command raw out level derivatives participant_label exclude hypotheses jobs mpi overwrite "
    "quiet hypothesis_columns anatomy between covariates paired tfce"
)

#: Settings that choose the data, and not how they are fitted.
_OF_INPUTS = ("session", "mask", "atlas", "searchlight", "condition_column", "conditions", "trials")

#: A larger file is not read again while its size and its time of change stay the same.
_SMALL = 2**22


@dataclass(frozen=True)
class Record:
    """`inputs` holds each file's size, time of change and digest; `hypotheses` their digests."""

    settings: dict[str, Any]
    hypotheses: dict[str, str]
    inputs: dict[str, list[Any]] = field(default_factory=dict)
    summary: dict[str, Any] = field(default_factory=dict)
    outputs: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, path: Path) -> Self:
        content = read_json(path)
        if content.keys() != {own.name for own in fields(cls)}:
            raise ValueError(f"{path} is not a record of results.")
        return cls(**content)

    @classmethod
    def earlier(cls, names: Names) -> Self | None:
        try:
            return cls.read(names.path(RECORD))
        except (ValueError, FileNotFoundError):
            return None

    @property
    def is_current(self) -> bool:
        return self.summary.get("format", 1) >= FORMAT

    @property
    def has_products(self) -> bool:
        return self.summary.get("format", 1) > 1

    def lacks(self, folder: Path) -> list[str]:
        return [name for name in self.outputs if not (folder / name).is_file()]

    def asks_the_same(self, other: "Record") -> bool:
        def asked(record: Record) -> list[Any]:
            digests = {name: stamp[-1] for name, stamp in record.inputs.items()}
            given = {name: value for name, value in record.settings.items() if value is not None}
            return [given, record.hypotheses, digests]

        return asked(self) == asked(other)

    def has_other_inputs(self, other: "Record") -> bool:
        """Whether `other` is of other files, subjects or choices of data, or lacks a hypothesis."""
        pipelines = {record.summary.get("derivatives") for record in (self, other)} - {None}
        ours, theirs = (sorted(x[-1] for x in record.inputs.values()) for record in (self, other))
        return (
            len(pipelines) > 1
            or ours != theirs
            or self.summary.get("subjects") != other.summary.get("subjects")
            or any(self.settings.get(name) != other.settings.get(name) for name in _OF_INPUTS)
            or not self.hypotheses.items() <= other.hypotheses.items()
        )


def settings_of(arguments: Namespace) -> dict[str, Any]:
    """Return all that subjects must have in common. A file counts by its content."""

    def stated(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(stated, value))
        if not isinstance(value, Path):
            return value
        return value.as_posix() if is_own(value) else f"sha256:{digest(value)}"

    own = {k: stated(v) for k, v in vars(arguments).items() if k not in _NOT_SETTINGS.split()}
    return own | {"version": __version__}


def hypotheses_of(arguments: Namespace) -> dict[str, str]:
    """Return each one's digest; or its path if each subject has its own, or its column."""
    return {
        name: digest(one) if isinstance(one, Path) and not is_own(one) else Path(one).as_posix()
        for name, one in hypotheses_named(arguments).items()
    }


def digest(path: Path) -> str:
    with open(check_fetched(path), "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def stamps(files: dict[str, Path], earlier: Record | None) -> dict[str, list[Any]]:
    def stamp(name: str, path: Path) -> list[Any]:
        status, old = check_fetched(path).stat(), (earlier.inputs if earlier else {}).get(name, [])
        new: list[Any] = [status.st_size, status.st_mtime_ns]
        return old if old[:2] == new and status.st_size > _SMALL else [*new, digest(path)]

    return {name: stamp(name, path) for name, path in files.items()}


def publish_with(record: Record, draft: Path, names: Names, overwrite: bool) -> list[Path]:
    """Replace earlier results. Without `overwrite`, those of other inputs are moved aside.

    Delete the record first and write it last, so that an interrupted update is seen as unfinished.
    """
    earlier = Record.earlier(names)
    if earlier and earlier.has_other_inputs(record) and not overwrite:
        _move_aside(earlier, names)
    for path in list(draft.iterdir()):
        path.rename(draft / names.path(path.name).name)
    names.path(RECORD).unlink(missing_ok=True)
    written = publish(draft)
    remove_stale(_within(names.folder, earlier.outputs if earlier else []), written)
    write_json(names.path(RECORD), asdict(record) | {"outputs": written})
    return _within(names.folder, written)


def write_json(path: Path, content: dict[str, Any]) -> None:
    plain = json.loads(json.dumps(content), parse_constant=lambda _: None)  # JSON has no NaN.
    with whole_or_nothing(path) as stream:
        stream.write(f"{json.dumps(plain, indent=2)}\n".encode())


def _move_aside(earlier: Record, names: Names) -> None:
    (folder := _place_aside(earlier, names)).mkdir(parents=True, exist_ok=True)
    for path in filter(Path.is_file, [names.path(RECORD), *_within(names.folder, earlier.outputs)]):
        path.replace(folder / path.name)
    warn(f"The earlier results are of other inputs, and were moved to {folder}.")


def _place_aside(earlier: Record, names: Names) -> Path:
    """Results of the same settings share a folder, which the group level can read.

    One that holds this subject's results of yet other inputs is passed over.
    """
    label = joblib.hash([earlier.settings, earlier.summary.get("derivatives")])[:8]
    folders = (names.out / "earlier" / (f"{label}-{n}" if n else label) for n in count())
    return next(
        own.folder
        for own in (replace(names, out=folder) for folder in folders)
        if not (there := Record.earlier(own)) or there.asks_the_same(earlier)
    )


def _within(folder: Path, names: Iterable[str]) -> list[Path]:
    return [folder / Path(name).name for name in names]
