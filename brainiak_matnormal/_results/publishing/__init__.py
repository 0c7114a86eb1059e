"""The one way in which a result is published.

- A job claims its result before it starts, so a second job on the same result is refused.
- The result is written to a draft, and then appears whole or not at all. Its record comes last.
- A result with another identity is replaced only with ``--overwrite``. Otherwise a study's folder
  keeps it in ``earlier``, and a plain folder refuses the job before the fit.
"""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from ..._core.storage.writing import naming_file, writable_target
from ..._core.warn import warn
from ..._options import Options
from ..names import RECORD, REPORT, Names
from ..record import Record
from ..writing import Written, write_json
from .drafts import BusyError, draft_of
from .earlier import files_named_as_results, folder_aside
from .swap import swap


@dataclass(frozen=True)
class Claim:
    """The right to write one result. `earlier` is the record of what has its names now."""

    names: Names
    draft: Path
    scratch: Path
    earlier: Record | None
    overwrite: bool

    def is_up_to_date(self, record: Record) -> bool:
        """Whether the result that `record` describes is already there, whole."""
        if self.earlier is None or self.earlier.identity != record.identity:
            return False
        return all(map(Path.is_file, self.earlier.files(self.names.folder)))

    def publish(self, record: Record, written: Sequence[Written]) -> None:
        """Put the draft in place. Files in it that are not `written` belong to no one result."""
        names = self.names
        if Record.at(names) != self.earlier:  # The file system has no locks.
            raise BusyError(f"Another job wrote {names.path(REPORT)} while this one ran.")
        record = replace(record, outputs=sorted(one.path for one in written))
        with naming_file(names.path(RECORD)):
            write_json(self.draft / names.path(RECORD).name, asdict(record))
        drafted = sorted(filter(Path.is_file, self.draft.rglob("*")), key=_signs_of_completion_last)
        arriving = {names.folder / path.relative_to(self.draft): path for path in drafted}
        old = {*self._earlier_files(), *arriving}
        leaving = sorted(filter(os.path.lexists, old), key=_signs_of_completion_last, reverse=True)
        is_same = self.earlier is not None and self.earlier.identity == record.identity
        if leaving and names.root and not (is_same or self.overwrite):
            aside = folder_aside(names, self.earlier, leaving)
            swap(self.scratch, arriving, {path: aside / path.name for path in leaving})
            warn(f"The earlier results are of other inputs or settings, and were moved to {aside}.")
        else:
            swap(self.scratch, arriving, dict.fromkeys(leaving))
        shutil.rmtree(names.checkpoint, ignore_errors=True)

    def _earlier_files(self) -> list[Path]:
        if self.earlier and self.earlier.outputs:
            return self.earlier.files(self.names.folder)
        # Early releases listed no outputs in a plain folder, so a report marks the files as ours.
        if not self.names.is_bids and self.names.path(REPORT).exists():
            return files_named_as_results(self.names.folder)
        return []


@contextmanager
def claim(names: Names, options: Options) -> Iterator[Claim]:
    """Refuse now, and not after a long fit, a result that could not be published."""
    _check_is_folder(names.folder)
    with draft_of(names.path(REPORT)) as scratch:
        (draft := scratch / "result").mkdir()
        earlier = Record.at(names)
        if names.is_bids:
            existing = (
                earlier.files(names.folder) if earlier and options.resources.overwrite else []
            )
        else:
            existing = files_named_as_results(names.folder, options.command)
            _check_replaceable(existing, options)
        for path in existing:
            writable_target(path)
        yield Claim(names, draft, scratch, earlier, options.resources.overwrite)


def _check_is_folder(folder: Path) -> None:
    nearest = next(filter(Path.exists, [folder.absolute(), *folder.absolute().parents]))
    if not nearest.is_dir():
        raise NotADirectoryError(f"Results need a folder, but {nearest} is a file.")


def _check_replaceable(existing: list[Path], options: Options) -> None:
    inputs = set(map(Path.resolve, options.paths))
    if clash := next((path for path in map(Path.resolve, existing) if path in inputs), None):
        raise FileExistsError(f"The input {clash} has the name of a result: choose another --out.")
    if existing and not options.resources.overwrite:
        raise FileExistsError(f"{existing[0]} exists: pass --overwrite, or choose another --out.")


def _signs_of_completion_last(path: Path) -> tuple[bool, bool, Path]:
    """Readers take a record, and users a report, to mean that a result is whole."""
    return path.name.endswith(RECORD), path.name.endswith(REPORT), path
