"""Exchange one set of files for another, so that an interruption can always be undone.

New files first get hidden names beside their targets. Then all old files leave, and only then do
the new ones arrive, so the two are never mixed. Each step is a rename, and all are listed in a
journal beforehand. Deleting that journal completes the exchange.
"""

import json
import os
import shutil
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path

from ..._core.storage.writing import copy_access, naming_file, whole_or_nothing, writable_target

_MOVES = ".moves.json"
_SCRAPS = ".scraps.json"


def swap(draft: Path, arriving: Mapping[Path, Path], leaving: Mapping[Path, Path | None]) -> None:
    """Do the exchange. If it fails, the caller must call `recover`.

    Parameters
    ----------
    draft : Path
        A folder for the journal.
    arriving : dict
        Each target and its new file, in the order of arrival. A replaced file keeps its mode, and a
        link is written through.
    leaving : dict
        Each old file, in the order of leaving, and where it goes; None if it is to be deleted.
    """
    departures = []
    arrivals = []
    scraps = []
    for path, place in leaving.items():
        is_replaced = place is None and path in arriving
        if is_replaced and not path.exists():  # A link to a file that is yet to be.
            continue
        source = writable_target(path) if is_replaced else path
        if place is None:
            scraps.append(place := _hidden_beside(source))
        departures.append((source, place))
    for path in arriving:
        with naming_file(path):
            path.parent.mkdir(parents=True, exist_ok=True)
        target = path if leaving.get(path) else writable_target(path)
        arrivals.append((_hidden_beside(target), target))

    _write_journal(draft / _SCRAPS, [scraps, [staged for staged, _ in arrivals]])
    for (path, source), (staged, target) in zip(arriving.items(), arrivals, strict=True):
        with naming_file(path):
            shutil.move(source, staged)
            if target.exists():
                copy_access(target, staged)
    _write_journal(draft / _MOVES, [*departures, *arrivals])
    for source, place in departures:
        with naming_file(source):
            place.parent.mkdir(parents=True, exist_ok=True)
            source.rename(place)
    for staged, target in arrivals:
        with naming_file(target):
            staged.rename(target)
    (draft / _MOVES).unlink()


def recover(draft: Path) -> None:
    """Undo an exchange that was not completed, and delete the hidden files of any."""
    for source, place in reversed(_read_journal(draft / _MOVES)):
        if os.path.lexists(place) and not os.path.lexists(source):
            place.rename(source)
    (draft / _MOVES).unlink(missing_ok=True)
    for paths in _read_journal(draft / _SCRAPS):
        for path in paths:
            path.unlink(missing_ok=True)


def _hidden_beside(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex}.swap")


def _write_journal(path: Path, rows: Sequence[Sequence[Path]]) -> None:
    """Paths are relative, so that they hold wherever the folder is mounted."""
    home = path.parent.resolve()
    relative = [[os.path.relpath(x.parent.resolve() / x.name, home) for x in row] for row in rows]
    with whole_or_nothing(path) as stream:
        stream.write(json.dumps(relative).encode())


def _read_journal(path: Path) -> list[list[Path]]:
    rows = json.loads(path.read_bytes()) if path.is_file() else []
    return [[path.parent.resolve() / name for name in row] for row in rows]
