"""How many threads the linear algebra libraries (BLAS) use during a call.

NumPy's and SciPy's wheels each bring their own BLAS, and the two thread pools slow each other down.
So only NumPy's BLAS uses several threads, and only for large data. A thread count is never raised
above the user's setting, and is restored after the call.
"""

import inspect
import math
import os
import re
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import joblib
import scipy.linalg  # noqa: F401 - Its BLAS must be loaded before the libraries are listed.
from threadpoolctl import ThreadpoolController

P = ParamSpec("P")
T = TypeVar("T")

#: With fewer values than this, starting threads costs more than they gain.
_LEAST_THREADED = 2**23

#: A thread is competing for its core if its CPU time is less than this fraction of the wall time,
#: measured over at least this many seconds.
_BUSY_FRACTION = 0.8
_BUSY_SECONDS = 0.1

#: The environment variables in which Open MPI, MPICH, MVAPICH, Cray's launcher and Slurm give the
#: number of ranks on this node.
_LOCAL_RANKS = (
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
    "SLURM_STEP_TASKS_PER_NODE",
)


class _Limits:
    """The limits of all calls in progress, which may be nested or in several Python threads."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._active: dict[object, int] = {}
        self._original: list[int] = []
        self._last_check = threading.local()

    @contextmanager
    def at_most(self, count: int) -> Iterator[None]:
        """Limit NumPy's BLAS to `count` threads within the block, and any other BLAS to one."""
        call = object()
        with self._lock:
            if not self._active:
                self._original = [library.num_threads for library in _libraries()]
            self._active[call] = count
            self._apply()
        self._last_check.clocks = _clocks()
        try:
            yield
        finally:
            with self._lock:
                del self._active[call]
                self._apply()

    def share_busy_cores(self) -> None:
        """Halve the threads for the rest of the call if other jobs are using the same cores."""
        before = getattr(self._last_check, "clocks", None)
        if before is None:
            return
        now = _clocks()
        wall_time = now[0] - before[0]
        cpu_time = now[1] - before[1]
        if wall_time < _BUSY_SECONDS:
            return
        self._last_check.clocks = now
        if cpu_time < _BUSY_FRACTION * wall_time:
            with self._lock:
                if self._active and self._original:
                    current = min(self._original[0], *self._active.values())
                    latest_call = next(reversed(self._active))
                    self._active[latest_call] = max(current // 2, 1)
                    self._apply()

    def _apply(self) -> None:
        for index, (library, count) in enumerate(zip(_libraries(), self._original, strict=True)):
            is_numpys = index == 0
            limits = [1] if self._active and not is_numpys else self._active.values()
            library.set_num_threads(min([count, *limits]))


_LIMITS = _Limits()
at_most = _LIMITS.at_most
share_busy_cores = _LIMITS.share_busy_cores


def own_cores() -> int:
    """Return how many cores this process may use: its allowed cores, divided among local ranks."""
    matches = (re.match(r"\d+", os.environ.get(name, "")) for name in _LOCAL_RANKS)
    n_ranks = next((int(match[0]) for match in matches if match), 1)
    n_sharing = max(math.ceil(n_ranks * _bound_fraction()), 1)
    return max(joblib.cpu_count() // n_sharing, 1)


def job_count(n_jobs: int | None) -> int | None:
    """Count a negative `n_jobs` down from `own_cores`; joblib would take the whole node."""
    return max(own_cores() + 1 + n_jobs, 1) if n_jobs and n_jobs < 0 else n_jobs


def limit_threads(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` with the threads that suit the size of its arguments."""

    @wraps(function)
    def limited(*args: P.args, **kwargs: P.kwargs) -> T:
        is_large = _n_values([*args, *kwargs.values()]) >= _LEAST_THREADED
        with at_most(own_cores() if is_large else 1):
            return function(*args, **kwargs)

    return limited


class LimitThreadsMixin:
    """Applies `limit_threads` to the public methods of this package's subclasses."""

    def __init_subclass__(cls, **options: Any) -> None:
        if cls.__module__.partition(".")[0] == __name__.partition(".")[0]:
            for name, member in list(vars(cls).items()):
                if inspect.isfunction(member) and not name.startswith("_"):
                    setattr(cls, name, limit_threads(member))
        super().__init_subclass__(**options)


@cache
def _libraries() -> list[Any]:
    """Return each BLAS, NumPy's first."""
    libraries = ThreadpoolController().select(user_api="blas").lib_controllers
    return sorted(
        libraries, key=lambda library: "numpy" not in os.path.dirname(library.filepath)[-20:]
    )


def _n_values(argument: Any, depth: int = 2) -> int:
    """Estimate the number of array values in an argument, looking `depth` levels into lists.

    The path of a ``.npy`` file counts as a large array.
    """
    if isinstance(argument, list | tuple):
        return sum(_n_values(item, depth - 1) for item in argument) if depth else 0
    if isinstance(argument, str | os.PathLike):
        return _LEAST_THREADED if str(argument).endswith(".npy") else 0
    size = getattr(argument, "size", 0)
    return size if isinstance(size, int) else 0


def _bound_fraction() -> float:
    """Return the fraction of the launcher's cores that this rank is bound to, such as a socket."""
    try:
        return min(len(os.sched_getaffinity(0)) / len(os.sched_getaffinity(os.getppid())), 1)
    except (AttributeError, OSError):  # Only Linux has affinities.
        return 1


def _clocks() -> tuple[float, float]:
    """Return the wall time and this thread's CPU time, in seconds."""
    return time.perf_counter(), time.thread_time()
