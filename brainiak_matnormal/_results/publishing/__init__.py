"""Publish a result, that is, move its finished files into the results folder.

- A job claims its result before it starts, so a second job on the same result is refused.
- The result is written to a hidden draft, and then appears whole or not at all. Its record comes
  last.
- A result of other inputs or settings is replaced only with ``--overwrite``. Without it, a BIDS
  results folder moves the old result to ``earlier``, and a plain folder refuses the job before the
  fit.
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
    """One job's exclusive right to write a result.

    Attributes
    ----------
    names : Names
    draft : Path
        The folder to write the result's files to, before they are published.
    scratch : Path
        A folder for temporary files, which is deleted when the job ends.
    earlier : Record or None
        The record of the result that was already there when the job started.
    overwrite : bool
    """

    names: Names
    draft: Path
    scratch: Path
    earlier: Record | None
    overwrite: bool

    def is_up_to_date(self, record: Record) -> bool:
        """Whether the result that `record` describes is already there, with all of its files."""
        if self.earlier is None or self.earlier.identity != record.identity:
            return False
        return all(path.is_file() for path in self.earlier.files(self.names.folder))

    def publish(self, record: Record, written: Sequence[Written]) -> None:
        """Move the draft's files into the results folder, in place of the earlier result.

        The record lists only the `written` files. Any others in the draft, such as the description
        of the data set, are published too, but are not this result's to delete later.
        """
        names = self.names
        if Record.at(names) != self.earlier:  # This can happen on a file system without locks.
            raise BusyError(f"Another job wrote {names.path(REPORT)} while this one ran.")
        record = replace(record, outputs=sorted(file.path for file in written))
        with naming_file(names.path(RECORD)):
            write_json(self.draft / names.path(RECORD).name, asdict(record))

        drafted = [path for path in self.draft.rglob("*") if path.is_file()]
        drafted.sort(key=_report_and_record_last)
        arriving = {names.folder / path.relative_to(self.draft): path for path in drafted}
        leaving = [path for path in {*self._earlier_files(), *arriving} if os.path.lexists(path)]
        leaving.sort(key=_report_and_record_last, reverse=True)

        is_same_result = self.earlier is not None and self.earlier.identity == record.identity
        if leaving and names.root and not (is_same_result or self.overwrite):
            aside = folder_aside(names, self.earlier, leaving)
            swap(self.scratch, arriving, {path: aside / path.name for path in leaving})
            warn(
                "The earlier results came from other inputs or settings, so they were moved to "
                f"{aside}."
            )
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
    """Lock a result and yield its `Claim`, after checking that it could be published.

    The checks come now so that a job does not fail after a long fit.
    """
    _check_is_folder(names.folder)
    overwrite = options.resources.overwrite
    with draft_of(names.path(REPORT)) as scratch:
        draft = scratch / "result"
        draft.mkdir()
        earlier = Record.at(names)
        if not names.is_bids:
            to_replace = files_named_as_results(names.folder, options.command)
            _check_replaceable(to_replace, options)
        elif earlier and overwrite:
            to_replace = earlier.files(names.folder)
        else:
            to_replace = []
        for path in to_replace:
            writable_target(path)  # Raises if the file cannot be replaced.
        yield Claim(names=names, draft=draft, scratch=scratch, earlier=earlier, overwrite=overwrite)


def _check_is_folder(folder: Path) -> None:
    folder = folder.absolute()
    nearest_existing = next(path for path in [folder, *folder.parents] if path.exists())
    if not nearest_existing.is_dir():
        raise NotADirectoryError(f"Results need a folder, but {nearest_existing} is a file.")


def _check_replaceable(existing: list[Path], options: Options) -> None:
    """Refuse to replace an input file, or any file without ``--overwrite``."""
    inputs = {path.resolve() for path in options.paths}
    for path in existing:
        if path.resolve() in inputs:
            raise FileExistsError(
                f"The input {path.resolve()} has the name of a result, and could be overwritten: "
                "choose another --out."
            )
    if existing and not options.resources.overwrite:
        raise FileExistsError(f"{existing[0]} exists: pass --overwrite, or choose another --out.")


def _report_and_record_last(path: Path) -> tuple[bool, bool, Path]:
    """Sort these two files last, as users and the group level take them to mean "finished"."""
    return path.name.endswith(RECORD), path.name.endswith(REPORT), path
