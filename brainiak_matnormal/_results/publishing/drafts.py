"""A hidden folder for an unfinished result, whose lock keeps a second job from the same result."""

import hashlib
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..._core.storage.writing import naming_file, partial_files
from .swap import recover


class BusyError(FileExistsError):
    """Another job is writing the same result."""


@contextmanager
def draft_of(result: Path) -> Iterator[Path]:
    """Yield an empty folder beside `result`, the path that stands for a result: its report.

    Afterwards the folder is deleted, and a publication that did not finish is undone. So are those
    of jobs that were killed.
    """
    folder = result.parent
    created = [path for path in [folder, *folder.parents] if not path.exists()]
    name = hashlib.sha256(os.fsencode(result.name.casefold())).hexdigest()[:16]
    drafts = folder / f".draft-{name}"
    # Without locks, two jobs may both get here, so each has a folder of its own.
    draft = drafts / uuid.uuid4().hex
    try:
        with naming_file(result):
            folder.mkdir(parents=True, exist_ok=True)
        _clear_ended(folder, apart_from=drafts)
        with _locked(drafts, result) as has_lock:
            if has_lock and drafts.exists():
                _discard_all(drafts)
            try:
                with naming_file(result):
                    draft.mkdir(parents=True)
                yield draft
            finally:
                _discard(draft)
                _remove_if_empty([drafts])
    except BaseException:
        _remove_if_empty(created)
        raise


def _clear_ended(folder: Path, apart_from: Path) -> None:
    """Discard other results' drafts if their jobs have ended, and files that those half wrote."""
    partial = partial_files(folder)
    drafts = [path for path in folder.glob(".draft-*") if path.is_dir() and path != apart_from]
    for old in drafts:
        with suppress(OSError), _locked(old, old) as has_lock:
            if has_lock:
                _discard_all(old)
    if drafts and not any(map(Path.exists, [*drafts, apart_from])):
        for path in partial:
            path.unlink(missing_ok=True)


def _discard_all(drafts: Path) -> None:
    for draft in filter(Path.is_dir, drafts.iterdir()):
        recover(draft)
    shutil.rmtree(drafts)


def _discard(draft: Path) -> None:
    recover(draft)
    shutil.rmtree(draft, ignore_errors=True)


def _remove_if_empty(folders: list[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()


@contextmanager
def _locked(drafts: Path, result: Path) -> Iterator[bool]:
    """Yield whether the lock was taken, which it is not if the file system has no locks."""
    lock = drafts.with_name(f"{drafts.name}.lock")
    with naming_file(result):
        descriptor = os.open(lock, os.O_WRONLY | os.O_CREAT, 0o666)
    try:
        has_lock = _take(descriptor, lock, result)
        try:
            yield has_lock
        finally:
            if not drafts.exists():
                lock.unlink(missing_ok=True)
    finally:
        os.close(descriptor)


def _take(descriptor: int, lock: Path, result: Path) -> bool:
    try:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # The last holder may have deleted the file since we opened it.
        is_ours = os.path.samestat(os.fstat(descriptor), lock.stat())
    except (BlockingIOError, FileNotFoundError):
        is_ours = False
    except (OSError, ImportError):
        return False
    if not is_ours:
        raise BusyError(
            f"Another job is writing {result}: wait for it to end, or choose another folder."
        )
    return True
