"""A subject given as a list of runs, each standardised on its own. None is a run that it lacks."""

import os
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..._core.checks import as_matrix, refuse_non_finite
from ..._core.linalg import zscore_rows
from ..._core.mpi import Ranks
from ..._core.typing import Array


class JoinedRuns:
    """Reads rows of voxels x time, with the runs that are there side by side.

    Attributes
    ----------
    lengths : list of int
        Each run's, or zero if it is lacking.
    """

    def __init__(self, runs: list[Any], name: str) -> None:
        self._name = name
        self._names = [f"{name}, run {i}" for i in range(len(runs))]
        pairs = zip(runs, self._names, strict=True)
        self._runs = [
            x if x is None or is_path(x) else as_matrix(x, own, "voxels x time") for x, own in pairs
        ]
        shapes = {i: self._open(i).shape for i, run in enumerate(runs) if run is not None}
        if not shapes:
            raise ValueError(f"{name} has no run.")
        if len(counts := {shape[0] for shape in shapes.values()}) > 1:
            raise ValueError(f"{name} has runs of {sorted(counts)} voxels. Each is voxels x time.")
        for run in filter(self._is_blank, shapes):
            raise ValueError(f"{self._names[run]} is constant. For a lacking run, pass None.")
        self.lengths = [shapes.get(i, (0, 0))[1] for i in range(len(runs))]
        self.shape = counts.pop(), sum(self.lengths)
        self.on_disk = any(map(is_on_disk, runs))

    def __getitem__(self, rows: Any) -> Array:
        return np.hstack(
            [self._standardised(i, rows) for i in np.flatnonzero(self.lengths).tolist()]
        )

    def apart(self) -> list["JoinedRuns | None"]:
        """Return each run on its own."""
        return [None if run is None else JoinedRuns([run], self._name) for run in self._runs]

    def _standardised(self, run: int, rows: Any) -> Array:
        return zscore_rows(finite_rows(self._runs[run], rows, self._names[run]))

    def _is_blank(self, run: int) -> bool:
        data = self._open(run)
        blocks = (data[start : start + 64] for start in range(0, len(data), 64))
        return not any((block != block[:, :1]).any() for block in blocks)

    def _open(self, run: int) -> Array:
        return open_matrix(self._runs[run], self._names[run])


class Padded:
    """Reads a subject's rows on the time axis of all runs, with zeros where it has no data.

    They are scaled to the variance that they have where there are data.
    """

    def __init__(self, runs: JoinedRuns, present: Array) -> None:
        self._runs = runs
        self._present = present
        self.shape = (runs.shape[0], len(present))
        self.on_disk = runs.on_disk

    def __getitem__(self, rows: Any) -> Array:
        return padded(self._runs[rows], self._present)


def padded(block: Array, present: Array) -> Array:
    if present.all():
        return block
    whole = np.zeros((len(block), len(present)), block.dtype)
    whole[:, present] = block / np.sqrt(present.mean())
    return whole


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def is_on_disk(source: Any) -> bool:
    return is_path(source) or isinstance(source, np.memmap) or getattr(source, "on_disk", False)


def is_run_list(source: Any) -> bool:
    """Tell a list of runs from one matrix that is written as a list of rows."""
    is_list = isinstance(source, list | tuple) and len(source) > 0
    return is_list and (source[0] is None or is_path(source[0]) or np.ndim(source[0]) == 2)


def as_source(source: Any, name: str) -> Any:
    """Return something that `open_matrix` takes."""
    if isinstance(source, JoinedRuns | Padded) or is_path(source):
        return source
    return (
        JoinedRuns(list(source), name)
        if is_run_list(source)
        else as_matrix(source, name, "voxels x time")
    )


def as_fitted_runs(source: Any, lengths: Array | None, name: str) -> Any:
    """Cut a newcomer's one array into a model's runs, to be standardised as the others were."""
    if lengths is None or source is None or is_run_list(source):
        return source
    data = open_matrix(as_source(source, name), name)
    return np.split(data, np.cumsum(lengths)[:-1], 1) if data.shape[1] == lengths.sum() else source


def open_matrix(source: Any, name: str) -> Any:
    """Map a file afresh, so that its pages are let go after each block."""
    if not is_path(source):
        return source
    try:
        mapped = np.lib.format.open_memmap(source, mode="r")
    except FileNotFoundError:
        raise FileNotFoundError(f"{name}: {source} does not exist.") from None
    except ValueError as error:
        raise ValueError(
            f"{name}: {source} is not a whole .npy file of numbers ({error})."
        ) from error
    return as_matrix(mapped, name, "voxels x time")


def finite_rows(source: Any, rows: Any, name: str) -> Array:
    """Read some rows of what `open_matrix` takes, and refuse any that are not finite."""
    matrix = open_matrix(source, name)
    if not np.isfinite(block := np.asarray(matrix[rows])).all():
        refuse_non_finite(block, name, np.arange(len(matrix))[rows])
    return block


def run_lengths(sources: dict[int, Any], ranks: Ranks, known: Array | None = None) -> Array | None:
    """Return the subjects x runs of lengths, with zero for a lacking run; None if none has runs.

    `known` are the lengths of a fitted model's runs.
    """
    every = ranks.merge({i: getattr(one, "lengths", None) for i, one in sources.items()})
    if not (given := [own for own in every.values() if own is not None]):
        return None
    if len(given) < len(every) or len({len(own) for own in given}) > 1:
        raise ValueError(
            "Give every subject as a list with an entry for each run, and None for one it lacks."
        )
    lengths = np.array(given)
    if known is not None and len(known) != lengths.shape[1]:
        raise ValueError(f"The model has {len(known)} runs, and the subject {lengths.shape[1]}.")
    expected = lengths.max(axis=0) if known is None else known
    for row, run in np.argwhere((lengths != expected) & (lengths > 0)):
        raise ValueError(
            f"Subject {list(every)[row]} has {lengths[row, run]} time points in run {run}, and "
            f"others have {expected[run]}."
        )
    return lengths


def training_presence(lengths: Array) -> Array:
    """Return which time points each subject has. A shared response needs two subjects."""
    for run in np.flatnonzero(np.count_nonzero(lengths, axis=0) < 2):
        raise ValueError(f"Fewer than two subjects have run {run}: leave it out.")
    has_run = lengths > 0
    if connected_components(has_run.T.astype(int) @ has_run, directed=False)[0] > 1:
        raise ValueError("No subject links some runs to the others, so they share no features.")
    return np.repeat(has_run, lengths.max(axis=0), axis=1)
