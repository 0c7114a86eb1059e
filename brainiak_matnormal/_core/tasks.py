"""Run a task on each region, over MPI ranks and processes, with checkpoints and progress."""

import numbers
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any, cast

import joblib
import numpy as np

from .mpi import Ranks
from .progress import progress_bar
from .storage.saving import open_archive
from .storage.writing import whole_or_nothing
from .threads import at_most, job_count
from .typing import Array

Result = dict[str, Array]


@dataclass(frozen=True)
class Workers:
    """The MPI ranks and processes that run tasks, and the folder, if any, for finished results."""

    ranks: Ranks
    n_jobs: int | None = None
    checkpoint: str | os.PathLike[str] | None = None
    verbose: bool = False

    def __post_init__(self) -> None:
        n_jobs = self.n_jobs
        folder = self.checkpoint
        if n_jobs is not None and not (isinstance(n_jobs, numbers.Integral) and n_jobs):
            raise ValueError(f"n_jobs must be None or an integer other than 0, got {n_jobs!r}.")
        is_path = isinstance(folder, str | os.PathLike)
        if folder is not None and (not is_path or Path(folder).is_file()):
            raise ValueError(f"checkpoint must be the path of a folder, got {folder!r}.")

    def map_regions(
        self,
        activity: str,
        task: Callable[[int, Any], Any],
        rounds: Iterable[Mapping[int, Any]],
        settings: Any,
        sizes: Sequence[int],
    ) -> Iterator[tuple[int, Result]]:
        """Yield the index and the result of every item, on every rank.

        Parameters
        ----------
        activity : str
            For the progress bar, such as "Fitting regions".
        task : callable
            Turns an index and its item into a `joblib.delayed` call.
        rounds : iterable of dict of index to item
            This rank's items, in rounds. An item is a region or a stack of regions. Every rank must
            have the same number of rounds. Only one round is held in memory at a time.
        settings
            Everything else that the results depend on. A saved result is reused only if these
            settings and its item are unchanged.
        sizes : sequence of int
            The number of regions in each item, of all ranks.
        """
        ranks = self.ranks
        local = dict[int, Result]()
        with ranks.together():
            stem = self._checkpoint_stem((activity, settings))
        total = sum(sizes)
        n_done = 0
        with progress_bar(activity, self.verbose and ranks.is_first, total) as bar:
            for items in rounds:
                with ranks.together():
                    for index, result in self._results(task, items, stem):
                        # The bar assumes that the other ranks are as fast as this one.
                        steps = min(ranks.count * sizes[index], total - n_done)
                        n_done += steps
                        bar.update(steps)
                        if ranks.is_alone:
                            yield index, result
                        else:
                            local[index] = result
                del items  # Free the memory before the next round is received.
            bar.update(total - n_done)
        for results in ranks.exchange([local] * ranks.count):
            yield from results.items()

    def _results(
        self, task: Callable[[int, Any], Any], items: Mapping[int, Any], stem: Path | None
    ) -> Iterator[tuple[int, Result]]:
        """Yield the results that are in the checkpoint, then compute, save and yield the others."""
        pending = dict[int, Path | None]()
        for index in items:
            if stem is None:
                pending[index] = None
                continue
            checkpoint = Path(f"{stem}-{_fingerprint((index, items[index]))}.npz")
            if saved := _saved_result(checkpoint):
                yield index, saved
            else:
                pending[index] = checkpoint
        calls = (joblib.delayed(_on_one_thread)(*task(index, items[index])) for index in pending)
        finished = in_parallel(calls, self.n_jobs)
        for result, (index, path) in zip(finished, pending.items(), strict=True):
            if path:
                with whole_or_nothing(path) as draft:
                    np.savez(draft, **cast(Any, result))
            yield index, result

    def _checkpoint_stem(self, settings: Any) -> Path | None:
        """Create the checkpoint folder, and return the prefix of the files for these settings."""
        if self.checkpoint is None:
            return None
        folder = Path(self.checkpoint)
        folder.mkdir(parents=True, exist_ok=True)
        return folder / _fingerprint(settings)


def _fingerprint(value: Any) -> str:
    return joblib.hash(value, coerce_mmap=True)


def in_parallel(calls: Iterable[Any], n_jobs: int | None, is_ordered: bool = True) -> Iterator[Any]:
    """Yield the results of `joblib.delayed` calls, from workers that end when this process does."""
    watched = (joblib.delayed(_for_parent)(os.getpid(), *call) for call in calls)
    if joblib.parallel.get_active_backend()[0].supports_return_generator:
        kind = "generator" if is_ordered else "generator_unordered"
        yield from joblib.Parallel(job_count(n_jobs), return_as=kind)(watched)
        return
    with joblib.Parallel(job_count(n_jobs)) as parallel:
        while batch := list(islice(watched, 4 * joblib.effective_n_jobs(parallel.n_jobs))):
            yield from parallel(batch)


def _for_parent(parent: int, function: Callable[..., Any], arguments: Any, options: Any) -> Any:
    """Call `function`. In a worker process, first make sure that it exits when `parent` does."""
    if os.getppid() == parent:
        _watch(parent)
    return function(*arguments, **options)


@cache
def _watch(parent: int) -> None:
    """Start a thread that ends this worker once `parent` is gone, checking once a second.

    A parent that is killed cannot end its workers itself.
    """

    def end_once_orphaned() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    threading.Thread(target=end_once_orphaned, daemon=True).start()


def _on_one_thread(function: Callable[..., Result], arguments: Any, options: Any) -> Result:
    """Call `function` with one BLAS thread: tasks have small matrices, and run side by side."""
    with at_most(1):
        return function(*arguments, **options)


def _saved_result(path: Path) -> Result | None:
    """Read a task's result from its checkpoint. Return None if that is missing or damaged."""
    try:
        with open_archive(path) as archive:
            return dict(archive)
    except (FileNotFoundError, ValueError):
        return None
