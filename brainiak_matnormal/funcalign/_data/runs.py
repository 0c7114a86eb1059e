"""Subjects given as lists of runs. Each run is z-scored separately, and None is a missing run."""

import os
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..._core.checks import as_matrix, refuse_non_finite
from ..._core.linalg import zscore_rows
from ..._core.mpi import Ranks
from ..._core.typing import Array


class JoinedRuns:
    """A subject's runs, read like one voxels x time matrix: z-scored and concatenated in time.

    Attributes
    ----------
    lengths : list of int
        The number of time points in each run, or zero for a missing run.
    """

    def __init__(self, runs: list[Any], name: str) -> None:
        self._name = name
        self._names = [f"{name}, run {i}" for i in range(len(runs))]
        self._runs = [
            run if run is None or is_path(run) else as_matrix(run, run_name, "voxels x time")
            for run, run_name in zip(runs, self._names, strict=True)
        ]
        shapes = {i: self._open(i).shape for i, run in enumerate(runs) if run is not None}
        if not shapes:
            raise ValueError(f"{name} has no run.")
        voxel_counts = {shape[0] for shape in shapes.values()}
        if len(voxel_counts) > 1:
            raise ValueError(
                f"{name} has runs of {sorted(voxel_counts)} voxels. All runs must have the same "
                "voxels, and each must be voxels x time."
            )
        for index in shapes:
            if self._is_constant(index):
                raise ValueError(
                    f"{self._names[index]} is constant in every voxel. If the run is missing, "
                    "pass None in its place."
                )
        self.lengths = [shapes[i][1] if i in shapes else 0 for i in range(len(runs))]
        self.shape = (voxel_counts.pop(), sum(self.lengths))
        self.on_disk = any(map(is_on_disk, runs))

    def __getitem__(self, rows: Any) -> Array:
        return np.hstack(
            [self._standardised(i, rows) for i in np.flatnonzero(self.lengths).tolist()]
        )

    def split_runs(self) -> list["JoinedRuns | None"]:
        """Return a separate reader for each run, or None for a missing run."""
        return [None if run is None else JoinedRuns([run], self._name) for run in self._runs]

    def _standardised(self, run: int, rows: Any) -> Array:
        return zscore_rows(finite_rows(self._runs[run], rows, self._names[run]))

    def _is_constant(self, run: int) -> bool:
        data = self._open(run)
        blocks = (data[start : start + 64] for start in range(0, len(data), 64))
        return not any((block != block[:, :1]).any() for block in blocks)

    def _open(self, run: int) -> Array:
        return open_matrix(self._runs[run], self._names[run])


class Padded:
    """A subject's runs, read on the time axis of all runs, with zeros for its missing runs.

    The data are scaled up, so that the padding does not lower a voxel's variance.
    """

    def __init__(self, runs: JoinedRuns, present: Array) -> None:
        self._runs = runs
        self._present = present
        self.shape = (runs.shape[0], len(present))
        self.on_disk = runs.on_disk

    def __getitem__(self, rows: Any) -> Array:
        return padded(self._runs[rows], self._present)


def padded(block: Array, present: Array) -> Array:
    """Spread `block` over the time points that are `present`, as `Padded` describes."""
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
    """Check an array, a path or a list of runs, and return it in a form for `open_matrix`."""
    if isinstance(source, JoinedRuns | Padded) or is_path(source):
        return source
    if is_run_list(source):
        return JoinedRuns(list(source), name)
    return as_matrix(source, name, "voxels x time")


def as_fitted_runs(source: Any, lengths: Array | None, name: str) -> Any:
    """Split a new subject's array into the model's runs, so that each is z-scored as in the fit.

    The source is returned unchanged unless it is one array with the total of the run `lengths`.
    """
    if lengths is None or source is None or is_run_list(source):
        return source
    data = open_matrix(as_source(source, name), name)
    if data.shape[1] != lengths.sum():
        return source
    return np.split(data, np.cumsum(lengths)[:-1], axis=1)


def open_matrix(source: Any, name: str) -> Any:
    """Memory-map a path, and return any other source unchanged.

    A file is mapped again at each call, so that its pages are released after each block.
    """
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
    block = np.asarray(matrix[rows])
    if not np.isfinite(block).all():
        refuse_non_finite(block, name, np.arange(len(matrix))[rows])
    return block


def run_lengths(sources: dict[int, Any], ranks: Ranks, known: Array | None = None) -> Array | None:
    """Check that the subjects' runs match, and return their lengths as subjects x runs.

    A missing run has length zero. The result is None if no subject is a list of runs. `known` are
    the run lengths of a fitted model, which the subjects must then match.
    """
    by_subject = ranks.merge({i: getattr(source, "lengths", None) for i, source in sources.items()})
    rows = [row for row in by_subject.values() if row is not None]
    if not rows:
        return None
    if len(rows) < len(by_subject) or len({len(row) for row in rows}) > 1:
        raise ValueError(
            "The subjects do not all list the same number of runs. Give every subject as a list "
            "with an entry for each run, and None for a missing run."
        )
    lengths = np.array(rows)
    if known is not None and len(known) != lengths.shape[1]:
        raise ValueError(
            f"The model has {len(known)} runs, but the subject has {lengths.shape[1]}. Give an "
            "entry for each run, and None for a missing run."
        )
    expected = lengths.max(axis=0) if known is None else known
    mismatches = np.argwhere((lengths != expected) & (lengths > 0))
    if len(mismatches):
        position, run = mismatches[0]
        raise ValueError(
            f"Subject {list(by_subject)[position]} has {lengths[position, run]} time points in run "
            f"{run}, but other subjects have {expected[run]}."
        )
    return lengths


def training_presence(lengths: Array) -> Array:
    """Return a subjects x time mask of the time points that each subject has.

    Every run needs at least two subjects, and all runs must be linked by common subjects.
    """
    rare_runs = np.flatnonzero(np.count_nonzero(lengths, axis=0) < 2)
    if len(rare_runs):
        raise ValueError(f"Fewer than two subjects have run {rare_runs[0]}: leave it out.")
    has_run = lengths > 0
    subjects_in_common = has_run.T.astype(int) @ has_run  # Runs x runs.
    n_linked_sets, _ = connected_components(subjects_in_common, directed=False)
    if n_linked_sets > 1:
        raise ValueError(
            f"The runs fall into {n_linked_sets} sets, each seen by different subjects. No subject "
            "links the sets, so they cannot share features. Align each set separately."
        )
    return np.repeat(has_run, lengths.max(axis=0), axis=1)
