"""Refuse at once what would run out of memory later."""

from pathlib import Path

import psutil

#: Where a container or a cluster job states its limit, under either version of cgroups.
_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> int:
    stated = (Path(path).read_text().strip() for path in _LIMITS if Path(path).is_file())
    return min([psutil.virtual_memory().available, *(int(x) for x in stated if x.isdigit())])


def check_memory(needed: float, what: str) -> None:
    if needed > (available := available_bytes()):
        raise MemoryError(
            f"{what} needs about {needed / 2**30:.3g} GiB of memory, and {available / 2**30:.3g} "
            "GiB is available. Use a smaller mask, fewer or shorter runs, or a larger machine."
        )


def check_fit_memory(n_timepoints: int, n_voxels: int) -> None:
    """Count the data, the per-voxel statistics, and a few square matrices of the shorter side."""
    values = n_voxels * (2 * n_timepoints + 1000) + 8 * min(n_timepoints, n_voxels) * n_timepoints
    check_memory(8.0 * values, f"A fit of {n_voxels} voxels x {n_timepoints} time points")
