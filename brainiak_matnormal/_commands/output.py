"""A command's results folder, which gets whole files or none."""

import re
import shutil
import sys
import tempfile
import uuid
from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from .._core.memory import check_memory
from .._core.storage.writing import partial_files, whole_or_nothing, writable_target
from .._core.typing import Array
from .._report.page import Report
from ..io._images.spaces import MAP_SUFFIXES

#: Every file that a command may write. Results of any command count as earlier results.
_RESULTS = re.compile(
    r"report\.html|model(-rank-\d+)?\.npz|(similarity|regions|volumes|subjects|shared_response)\.tsv"
    r"|(hypotheses|pairwise|intervals|corrected|items|crossvalidated)\.tsv"
    r"|(statistics|crossvalidation)\.npz|record\.json"
    r"|(hemi-[LR]_)?(snr|beta|mask|gain|similarity|signal_fraction|(corrected_)?pvalue(-.+)?"
    rf"|(evidence|(unique_)?score)-.+|loadings-\d+)({'|'.join(map(re.escape, MAP_SUFFIXES))})"
)


def check_writable(arguments: Namespace) -> list[Path]:
    """Fail now, and not after a long fit. Return the files of an earlier run, to be replaced."""
    folder = arguments.out
    taken = sorted(path for path in folder.glob("*") if _RESULTS.fullmatch(path.name))
    taken += sorted(folder.glob("sub-*/**/*_desc-aligned_bold.*"))
    values = (item for value in vars(arguments).values() for item in np.ravel([value]))
    inputs = {value.resolve() for value in values if isinstance(value, Path)}
    if clash := next((path for path in map(Path.resolve, taken) if path in inputs), None):
        raise FileExistsError(f"The input {clash} has the name of a result: choose another --out.")
    if taken and not arguments.overwrite:
        raise FileExistsError(f"{taken[0]} exists: pass --overwrite, or choose another --out.")
    nearest = next(filter(Path.exists, [folder.absolute(), *folder.absolute().parents]))
    if not nearest.is_dir():
        raise NotADirectoryError(f"--out must be a folder, but {nearest} is a file.")
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise OSError(f"Cannot write in {nearest}: {error.strerror}.") from error
    for path in taken:
        writable_target(path)
    return taken if folder / "report.html" in taken else []


def check_room(draft: Path, mask: Array, n_maps: int, copies: float) -> None:
    """Refuse an image of `n_maps` that memory cannot hold, or the disk `copies` times over."""
    check_memory(4.0 * n_maps * (mask.size + 6 * int(mask.sum())), f"Writing {n_maps:,} maps")
    needed = 4.0 * n_maps * int(mask.sum()) * copies  # Outside the mask, zeros compress.
    usage = shutil.disk_usage(draft)
    if usage.total and needed > usage.free:  # Some network drives state no size.
        raise OSError(
            f"The results need about {needed / 2**20:,.1f} MiB, and {draft.parent} has "
            f"{usage.free / 2**20:,.1f} MiB free: make room, or choose another --out."
        )


def outside(kind: str) -> float:
    """Return a map's value beyond the mask. A p-value of zero would be significant."""
    return np.nan if "pvalue" in kind or "stat-p" in kind else 0.0


@contextmanager
def draft_of(folder: Path) -> Iterator[Path]:
    """Yield a hidden folder for results, and delete it afterwards with any unpublished files.

    A lock beside it tells other jobs that it is in use. Drafts of killed jobs are deleted.
    """
    folder.mkdir(parents=True, exist_ok=True)
    clear_drafts(folder)
    with _locked(draft := folder / f".draft-{uuid.uuid4().hex}"):
        try:
            draft.mkdir()
            yield draft
        finally:
            shutil.rmtree(draft, ignore_errors=True)


def clear_drafts(folder: Path) -> None:
    """Delete the drafts of jobs that have ended, and any file that one was about to publish."""
    partial, drafts = partial_files(folder), list(filter(Path.is_dir, folder.glob(".draft-*")))
    for old in drafts:
        with suppress(OSError), _locked(old) as is_free:
            if is_free:
                shutil.rmtree(old)
    if drafts and not any(map(Path.exists, drafts)):
        for path in partial:
            path.unlink(missing_ok=True)


@contextmanager
def _locked(draft: Path) -> Iterator[bool]:
    """Yield whether a draft's lock was taken, which it is not if the file system has no locks."""
    lock, is_taken = draft.with_name(f"{draft.name}.lock"), False
    try:
        with open(lock, "ab") as stream:
            with suppress(OSError, ImportError):
                import fcntl

                fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
                is_taken = True
            yield is_taken
    finally:
        if not draft.exists():
            lock.unlink(missing_ok=True)


def publish(draft: Path) -> list[str]:
    """Move finished files out of a draft, and return their names."""
    names = sorted(path.name for path in draft.iterdir())
    for name in names:
        source, target = draft / name, draft.parent / name
        if target.exists() or target.is_symlink():  # It keeps its mode, and a link stays one.
            with open(source, "rb") as content, whole_or_nothing(target) as stream:
                shutil.copyfileobj(content, stream)
        else:
            source.replace(target)
    return names


def remove_stale(earlier: list[Path], fresh: list[str]) -> None:
    """Delete earlier results that the new ones did not replace, so that the two cannot mix."""
    for path in earlier:
        if path.name not in {Path(name).name for name in fresh}:
            path.unlink(missing_ok=True)


def announce(report: Report, folder: Path, owners: Mapping[str, str]) -> None:
    """Print the verdict, each file with whose results it holds, and last the report."""
    results = sorted(owners.keys() - {"report.html"})
    lines = [report.verdict, *(f"Wrote {folder / name} ({owners[name]})" for name in results)]
    lines.append(f"Wrote {folder / 'report.html'}")
    say("\n".join(lines))


def say(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"  # A path may hold characters that the log cannot.
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
