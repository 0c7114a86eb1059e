"""Independent tasks, spread over ranks and processes, that an interrupted run need not repeat."""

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
from .threads import at_most, own_jobs
from .typing import Array

Result = dict[str, Array]


@dataclass(frozen=True)
class Workers:
    """Who does the work, and the folder, if any, in which finished tasks are kept."""

    ranks: Ranks
    n_jobs: int | None = None
    checkpoint: str | os.PathLike[str] | None = None
    verbose: bool = False

    def __post_init__(self) -> None:
        n_jobs, folder = self.n_jobs, self.checkpoint
        if n_jobs is not None and not (isinstance(n_jobs, numbers.Integral) and n_jobs):
            raise ValueError(f"n_jobs must be None or an integer other than 0, got {n_jobs!r}.")
        is_path = isinstance(folder, str | os.PathLike)
        if folder is not None and (not is_path or Path(folder).is_file()):
            raise ValueError(f"checkpoint must be the path of a folder, got {folder!r}.")

    def run(
        self, activity: str, task: Callable[[int], Any], sizes: Sequence[int], inputs: Any
    ) -> Iterator[tuple[int, Result]]:
        """Yield each index and the result of its `task`, a `joblib.delayed` call, on every rank.

        `sizes` are the tasks' steps on the progress bar. A kept result is used only if `inputs`,
        which must hold all that it depends on, are the same.
        """
        own, to_share = range(len(sizes))[self.ranks.share], {}
        verbose, total = self.verbose and self.ranks.is_first, sum(sizes[i] for i in own)
        with self.ranks.together(), progress_bar(activity, verbose, total) as bar:
            paths = self._paths(own, (activity, list(sizes), inputs))
            for index, result in self._results(task, own, paths):
                if self.ranks.is_alone:
                    yield index, result
                else:
                    to_share[index] = result
                bar.update(sizes[index])
        yield from self.ranks.merge(to_share).items()

    def run_each(
        self, activity: str, task: Callable[[int, Any], Any], data: Mapping[int, Any], settings: Any
    ) -> dict[int, Result]:
        """Return the result of `task` for each item of this rank's own `data`.

        A kept result is used only if `settings` and its own data are the same.
        """
        paths = {}
        if self.checkpoint is not None:
            paths = {i: Path(f"{self._stem((activity, settings, x))}.npz") for i, x in data.items()}
        return dict(self._results(lambda index: task(index, data[index]), list(data), paths))

    def _results(
        self, task: Callable[[int], Any], indices: Sequence[int], paths: dict[int, Path]
    ) -> Iterator[tuple[int, Result]]:
        done = set()
        for index, path in paths.items():
            if kept := _kept(path):
                done.add(index)
                yield index, kept
        pending = [index for index in indices if index not in done]
        calls = (joblib.delayed(_on_one_thread)(*task(index)) for index in pending)
        finished = in_parallel(calls, self.n_jobs)
        for result, index in zip(finished, pending, strict=True):
            if paths:
                with whole_or_nothing(paths[index]) as draft:
                    np.savez(draft, **cast(Any, result))
            yield index, result

    def _paths(self, indices: range, inputs: Any) -> dict[int, Path]:
        if self.checkpoint is None:
            return {}
        stem = self._stem(inputs)
        return {index: Path(f"{stem}-{index}.npz") for index in indices}

    def _stem(self, inputs: Any) -> Path:
        (folder := Path(cast(str, self.checkpoint))).mkdir(parents=True, exist_ok=True)
        return folder / joblib.hash(inputs, coerce_mmap=True)


def in_parallel(calls: Iterable[Any], n_jobs: int | None, is_ordered: bool = True) -> Iterator[Any]:
    """Yield the results of `joblib.delayed` calls, from workers that end when this process does."""
    watched = (joblib.delayed(_for_parent)(os.getpid(), *call) for call in calls)
    if joblib.parallel.get_active_backend()[0].supports_return_generator:
        kind = "generator" if is_ordered else "generator_unordered"
        yield from joblib.Parallel(own_jobs(n_jobs), return_as=kind)(watched)
        return
    with joblib.Parallel(own_jobs(n_jobs)) as parallel:
        while batch := list(islice(watched, 4 * joblib.effective_n_jobs(parallel.n_jobs))):
            yield from parallel(batch)


def _for_parent(parent: int, function: Callable[..., Any], arguments: Any, options: Any) -> Any:
    if os.getppid() == parent:
        _watch(parent)
    return function(*arguments, **options)


@cache
def _watch(parent: int) -> None:
    """A parent that is killed cannot end its workers, so each looks for it once a second."""

    def end_once_orphaned() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    threading.Thread(target=end_once_orphaned, daemon=True).start()


def _on_one_thread(function: Callable[..., Result], arguments: Any, options: Any) -> Result:
    """Tasks hold small matrices, and share the cores with each other."""
    with at_most(1):
        return function(*arguments, **options)


def _kept(path: Path) -> Result | None:
    """Return None if the task is still to do, or if its file did not survive a crash."""
    try:
        with open_archive(path) as archive:
            return dict(archive)
    except (FileNotFoundError, ValueError):
        return None
