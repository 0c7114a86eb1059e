"""Write a file completely or not at all. Links and permissions are treated as by ``open``."""

import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO


def partial_files(folder: Path) -> list[Path]:
    """Return the drafts of `whole_or_nothing`, which stay behind only if its process is killed."""
    return list(folder.glob(f".{'[0-9a-f]' * 32}.part"))


def writable_target(path: Path) -> Path:
    """Return the file that `path` stands for, following links, if it can be written."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist.")
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder.")
    must_be_writable = target if target.exists() else target.parent
    if not os.access(must_be_writable, os.W_OK):
        raise PermissionError(f"Cannot write {path}: {must_be_writable} is read-only.")
    return target


@contextmanager
def whole_or_nothing(path: Path) -> Iterator[IO[bytes]]:
    """Yield a draft that becomes the content of `path` if the block succeeds, and else vanishes."""
    target = writable_target(path)
    is_replaceable = not target.exists() or (
        target.is_file() and target.stat().st_nlink == 1 and os.access(target.parent, os.W_OK)
    )
    writer = _replacing if is_replaceable else _filling
    with naming_file(path), writer(target) as draft:
        yield draft


@contextmanager
def naming_file(path: Path) -> Iterator[None]:
    """Put `path` in the message of an OSError, which would name no file or a hidden draft."""
    try:
        yield
    except OSError as error:
        cause = error.strerror or str(error)
        if cause.startswith("Cannot write"):
            cause = cause.partition(": ")[2].rstrip(".")
        failure = type(error)(f"Cannot write {path}: {cause}.")
        failure.errno = error.errno
        raise failure from error


@contextmanager
def _replacing(target: Path) -> Iterator[IO[bytes]]:
    """Yield a hidden draft next to `target`, and rename it to `target` once it is complete."""
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(draft, "xb") as stream:
            if target.exists():
                copy_access(target, draft)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def _filling(target: Path) -> Iterator[IO[bytes]]:
    """Yield a draft, and copy it into a `target` that cannot be replaced, such as a hard link."""
    with tempfile.TemporaryFile() as draft:
        yield draft
        draft.seek(0)
        with open(target, "wb") as stream:
            shutil.copyfileobj(draft, stream)


def copy_access(source: Path, draft: Path) -> None:
    """Give `draft` the group, owner and mode of `source`, as far as the system allows."""
    old = source.stat()
    with suppress(OSError, AttributeError):  # Windows has no chown.
        os.chown(draft, -1, old.st_gid)
        os.chown(draft, old.st_uid, -1)
    with suppress(PermissionError):
        shutil.copymode(source, draft)
