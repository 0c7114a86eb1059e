"""Subjects' whole brains, which stay where they are and are read for many regions at a time."""

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..._core.checks import as_subject_list, check_equal_lengths
from ..._core.linalg import column_blocks
from ..._core.mpi import Ranks
from ..._core.typing import Array
from .runs import (
    as_fitted_runs,
    as_source,
    finite_rows,
    is_on_disk,
    is_run_list,
    open_matrix,
    run_lengths,
)

#: A rank holds about this many values of all subjects at a time.
_LOAD = 2**25


class _Load(Mapping[int, list[Array]]):
    """Some regions, each with all subjects' rows, which are copied when it is looked up."""

    def __init__(self, subjects: list[Array], rows: dict[int, Array]) -> None:
        self._subjects = subjects
        self._rows = rows

    def __getitem__(self, place: int) -> list[Array]:
        return [subject[self._rows[place]] for subject in self._subjects]

    def __iter__(self) -> Iterator[int]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)


class Brains:
    """This rank's subjects. Either each is on one rank, or every rank can read them all.

    Attributes
    ----------
    has_runs : bool
        Whether the subjects are lists of runs.
    lengths : ndarray of shape (n_subjects, n_runs)
    """

    def __init__(self, X: Any, ranks: Ranks, known_runs: Array | None = None) -> None:
        self.ranks = ranks
        self._buffers = dict[tuple[int, int], Array]()
        with ranks.together():
            given = as_subject_list(X, "X", "voxels x time")
            if not given:
                raise ValueError("X holds no subject.")
            given = [as_fitted_runs(x, known_runs, f"Subject {i}") for i, x in enumerate(given)]
            held = {i: x for i, x in enumerate(given) if x is not None}
            self._own = {i: as_source(_by_rows(x), f"Subject {i}") for i, x in held.items()}
            shapes = {i: open_matrix(x, f"Subject {i}").shape for i, x in self._own.items()}
        ranks.check_same(**{"the number of subjects": len(given)})
        self._is_divided = not all(ranks.gather(len(held) == len(given)))
        if self._is_divided:
            ranks.check_held_once(given)
        # If every rank has every subject, the first rank's shapes stand for all.
        holders = ranks if self._is_divided else Ranks()
        ranks.check_same(
            **{} if self._is_divided else {"the subjects' shapes": list(shapes.values())}
        )
        shapes = holders.merge(shapes)
        lengths = run_lengths(self._own, holders, known_runs)
        self.n_subjects = len(given)
        (self.n_voxels, self.n_timepoints) = shapes[0]
        for index, (count, _) in shapes.items():
            if count != self.n_voxels:
                raise ValueError(
                    f"Subject {index} has {count} voxels and subject 0 has {self.n_voxels}, but "
                    "regions index the same voxels in all. Each must be voxels x time."
                )
        self.has_runs = lengths is not None
        if lengths is None:
            check_equal_lengths({index: shape[1] for index, shape in shapes.items()})
        self.lengths = np.full((len(given), 1), self.n_timepoints) if lengths is None else lengths
        self.n_timepoints = max(shape[1] for shape in shapes.values())

    def rounds(self, regions: Sequence[Array]) -> Iterator[Mapping[int, list[Array]]]:
        """Yield, round by round, some regions of this rank's own, each with all subjects' rows.

        Every rank must take every round. A voxel is read once for each load that holds it.
        A load is valid only until the next is asked for.
        """
        loads = self._loads(regions)
        count = self.ranks.count
        for first in range(0, len(loads), count):
            current = [*loads[first : first + count], *[[]] * count][:count]
            voxels = [
                np.unique(np.concatenate([[], *(regions[i] for i in own)])).astype(int)
                for own in current
            ]
            places = current[self.ranks.index]
            rows = voxels[self.ranks.index]
            within = {place: np.searchsorted(rows, regions[place]) for place in places}
            yield _Load(self._everyones(voxels), within)

    def _everyones(self, voxels: list[Array]) -> list[Array]:
        """Given each rank's voxels, return this rank's of every subject."""
        with self.ranks.together():
            wanted = voxels if self._is_divided else [voxels[self.ranks.index]]
            parts = [{i: self._read(i, x, to) for i in self._own} for to, x in enumerate(wanted)]
        received = self.ranks.exchange(parts) if self._is_divided else parts
        return [block for _, block in sorted(x for part in received for x in part.items())]

    def _loads(self, regions: Sequence[Array]) -> list[list[int]]:
        """Cut the regions into parts, of which a round's are alike. Neighbours stay together."""
        order = np.argsort(
            [region.sum() / max(len(region), 1) for region in regions], kind="stable"
        )
        stops = np.cumsum([0, *(len(regions[i]) + 1 for i in order)])
        most = _LOAD / self.n_subjects / self.n_timepoints
        loads = list[list[int]]()
        start = 0
        while start < len(order):
            n_ranks_left = self.ranks.count - len(loads) % self.ranks.count
            size = min(most, (stops[-1] - stops[start]) / n_ranks_left)
            stop = max(int(np.searchsorted(stops, stops[start] + size, "right")) - 1, start + 1)
            loads.append(order[start:stop].tolist())
            start = stop
        return loads

    def _read(self, index: int, rows: Array, rank: int) -> Array:
        """Each round reuses the last one's memory, as fresh pages cost more than the reading."""
        block = finite_rows(self._own[index], rows, f"Subject {index}")
        buffer = self._buffers.get((index, rank))
        if buffer is None or len(buffer) < len(block):
            buffer = self._buffers[index, rank] = np.empty_like(block)
        buffer[: len(block)] = block
        return buffer[: len(block)]


def _by_rows(source: Any) -> Any:
    """Copy a file that is stored time point by time point, as a voxel would need all its pages."""
    if is_run_list(source):
        return [None if run is None else _by_rows(run) for run in source]
    if not is_on_disk(source) or not np.isfortran(stored := open_matrix(source, "A subject")):
        return source
    with tempfile.TemporaryFile() as file:
        for span in column_blocks(stored.shape[1], len(stored), least=2**13):
            file.write(np.ascontiguousarray(open_matrix(source, "A subject")[span]).tobytes())
        file.flush()
        return np.memmap(file, stored.dtype, "r", shape=stored.shape)
