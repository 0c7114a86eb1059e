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

#: The journal of the renames, each as its source and its destination.
_MOVES = ".moves.json"

#: The journal of the hidden files to delete afterwards, whether or not the exchange completes.
_SCRAPS = ".scraps.json"


def swap(draft: Path, arriving: Mapping[Path, Path], leaving: Mapping[Path, Path | None]) -> None:
    """Replace the `leaving` files by the `arriving` ones.

    Afterwards, and above all after a failure, the caller must call `recover`.

    Parameters
    ----------
    draft : Path
        A folder for the journals.
    arriving : dict
        For each final path, the new file to move there, in the order of arrival. A replaced file
        keeps its permissions. If the path is a symbolic link, the file it points to is replaced.
    leaving : dict
        For each old file, where to move it, or None to delete it, in the order of leaving.
    """
    departures = []
    to_delete = []
    for path, destination in leaving.items():
        is_replaced = destination is None and path in arriving
        if is_replaced and not path.exists():  # A link to a file that does not exist yet.
            continue
        source = writable_target(path) if is_replaced else path
        if destination is None:
            destination = _hidden_beside(source)
            to_delete.append(destination)
        departures.append((source, destination))
    arrivals = []
    for path in arriving:
        with naming_file(path):
            path.parent.mkdir(parents=True, exist_ok=True)
        is_moved_aside = leaving.get(path) is not None
        target = path if is_moved_aside else writable_target(path)
        arrivals.append((_hidden_beside(target), target))

    _write_journal(draft / _SCRAPS, [to_delete, [staged for staged, _ in arrivals]])
    for (path, source), (staged, target) in zip(arriving.items(), arrivals, strict=True):
        with naming_file(path):
            shutil.move(source, staged)
            if target.exists():
                copy_access(target, staged)

    _write_journal(draft / _MOVES, [*departures, *arrivals])
    for source, destination in departures:
        with naming_file(source):
            destination.parent.mkdir(parents=True, exist_ok=True)
            source.rename(destination)
    for staged, target in arrivals:
        with naming_file(target):
            staged.rename(target)
    (draft / _MOVES).unlink()


def recover(draft: Path) -> None:
    """Undo the exchange if it was not completed, and in any case delete its hidden files."""
    for source, destination in reversed(_read_journal(draft / _MOVES)):
        if os.path.lexists(destination) and not os.path.lexists(source):
            destination.rename(source)
    (draft / _MOVES).unlink(missing_ok=True)
    for paths in _read_journal(draft / _SCRAPS):
        for path in paths:
            path.unlink(missing_ok=True)


def _hidden_beside(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex}.swap")


def _write_journal(journal: Path, rows: Sequence[Sequence[Path]]) -> None:
    """Write the paths relative to the journal, so that they hold wherever the disk is mounted."""
    home = journal.parent.resolve()

    def relative(path: Path) -> str:
        # Only the folder is resolved, as the file itself may be a link that is to be moved.
        return os.path.relpath(path.parent.resolve() / path.name, home)

    relative_rows = [[relative(path) for path in row] for row in rows]
    with whole_or_nothing(journal) as stream:
        stream.write(json.dumps(relative_rows).encode())


def _read_journal(path: Path) -> list[list[Path]]:
    rows = json.loads(path.read_bytes()) if path.is_file() else []
    return [[path.parent.resolve() / name for name in row] for row in rows]
