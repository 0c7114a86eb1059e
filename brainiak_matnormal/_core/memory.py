"""Raise a MemoryError before a computation starts, if it would run out of memory."""

from collections.abc import Iterator
from pathlib import Path

import psutil

_PROCESS_CGROUPS = Path("/proc/self/cgroup")
_ALL_GROUPS = Path("/sys/fs/cgroup")


def check_memory(needed: float, what: str, advice: str = "") -> None:
    """Raise a MemoryError if fewer than `needed` bytes are available.

    `what` names the computation in the message, and `advice` says how to make it smaller.
    """
    available, remedy = min(_allowances())
    if needed > available:
        if advice:
            remedy = f"{remedy}, or {advice}"
        raise MemoryError(
            f"{what} needs about {needed / 2**30:.3g} GiB of memory, and "
            f"{max(available, 0) / 2**30:.3g} GiB is available. {remedy}."
        )


def check_fit_memory(n_timepoints: int, n_voxels: int) -> None:
    """Check the memory for a fit: the data, per-voxel statistics and a few square matrices."""
    values = n_voxels * (2 * n_timepoints + 1000) + 8 * min(n_timepoints, n_voxels) * n_timepoints
    what = f"A fit of {n_voxels} voxels x {n_timepoints} time points"
    check_memory(8.0 * values, what, "use a smaller mask or fewer runs")


def _allowances() -> Iterator[tuple[int, str]]:
    """Yield the bytes that each limit leaves to this process, and how to raise that limit."""
    yield psutil.virtual_memory().available, "Use a machine with more free memory"
    process = psutil.Process()
    used = process.memory_info()
    for limit in _group_limits():
        yield limit - used.rss, "Give the job or container more memory"
    if hasattr(process, "rlimit"):
        for kind, taken, flag in [
            (psutil.RLIMIT_AS, used.vms, "-v"),
            (psutil.RLIMIT_DATA, used.data, "-d"),
        ]:
            limit = process.rlimit(kind)[0]
            if limit != psutil.RLIM_INFINITY:
                yield limit - taken, f"Raise the process's limit (ulimit {flag})"


def _group_limits() -> Iterator[int]:
    """Yield the limits of this process's control groups, as containers and Slurm set them."""
    if not _PROCESS_CGROUPS.is_file():
        return
    limit_files = {"": "memory.max", "memory": "memory.limit_in_bytes"}  # cgroup v2 and v1.
    for entry in _PROCESS_CGROUPS.read_text().splitlines():
        _, controller, name = entry.split(":", 2)
        if controller not in limit_files:
            continue
        innermost = Path(name.lstrip("/"))
        for group in [innermost, *innermost.parents]:
            try:
                yield int((_ALL_GROUPS / controller / group / limit_files[controller]).read_text())
            except (OSError, ValueError):  # The group is hidden from us, or its limit is "max".
                continue
