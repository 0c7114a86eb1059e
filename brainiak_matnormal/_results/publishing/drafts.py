"""The hidden folder in which a result is drafted, and the lock that keeps other jobs from it."""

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
    """Lock a result, and yield an empty hidden folder beside it.

    `result` is the file that stands for the whole result, usually its report. On exit, the folder
    is deleted and any unfinished publication is undone. On entry, the same is done for the drafts
    that killed jobs have left behind.
    """
    folder = result.parent
    new_folders = [path for path in [folder, *folder.parents] if not path.exists()]
    name = hashlib.sha256(os.fsencode(result.name.casefold())).hexdigest()[:16]
    drafts = folder / f".draft-{name}"
    # On a file system without locks, two jobs may both get here, so each has its own subfolder.
    draft = drafts / uuid.uuid4().hex
    try:
        with naming_file(result):
            folder.mkdir(parents=True, exist_ok=True)
        _discard_abandoned(folder, apart_from=drafts)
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
        _remove_if_empty(new_folders)
        raise


def _discard_abandoned(folder: Path, apart_from: Path) -> None:
    """Delete the drafts of other results whose jobs have ended, and their half-written files."""
    half_written = partial_files(folder)
    others = [path for path in folder.glob(".draft-*") if path.is_dir() and path != apart_from]
    for drafts in others:
        with suppress(OSError), _locked(drafts, drafts) as has_lock:
            if has_lock:
                _discard_all(drafts)
    # While any draft remains, its job may be running, and the half-written files may be its.
    if others and not any(drafts.exists() for drafts in [*others, apart_from]):
        for path in half_written:
            path.unlink(missing_ok=True)


def _discard_all(drafts: Path) -> None:
    for draft in drafts.iterdir():
        if draft.is_dir():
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
    """Hold the lock of `drafts`. Yield True, or False if the file system has no locks."""
    lock = drafts.with_name(f"{drafts.name}.lock")
    with naming_file(result):
        descriptor = os.open(lock, os.O_WRONLY | os.O_CREAT, 0o666)
    try:
        has_lock = _take_lock(descriptor, lock, result)
        try:
            yield has_lock
        finally:
            if not drafts.exists():
                lock.unlink(missing_ok=True)
    finally:
        os.close(descriptor)


def _take_lock(descriptor: int, lock: Path, result: Path) -> bool:
    """Return whether locks are supported, and raise `BusyError` if another job has this one."""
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
