"""Whole-brain data of all subjects, read for a batch of regions at a time to limit memory."""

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

#: The approximate number of values, over all subjects, in one batch of regions.
_LOAD = 2**25


class _RegionBatch(Mapping[int, list[Array]]):
    """Maps the index of each region in a batch to every subject's voxels x time in that region.

    A region's rows are copied only when it is looked up.
    """

    def __init__(self, subjects: list[Array], rows: dict[int, Array]) -> None:
        self._subjects = subjects
        self._rows = rows

    def __getitem__(self, region: int) -> list[Array]:
        return [subject[self._rows[region]] for subject in self._subjects]

    def __iter__(self) -> Iterator[int]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)


class Brains:
    """The subjects that this rank can read.

    Either each subject is on exactly one rank, or every rank can read all subjects.

    Attributes
    ----------
    has_runs : bool
        Whether the subjects are lists of runs.
    lengths : ndarray of shape (n_subjects, n_runs)
        The number of time points in each run, or zero for a missing run.
    """

    def __init__(self, X: Any, ranks: Ranks, known_runs: Array | None = None) -> None:
        self.ranks = ranks
        self._buffers = dict[tuple[int, int], Array]()
        with ranks.together():
            entries = as_subject_list(X, "X", "voxels x time")
            if not entries:
                raise ValueError("X holds no subject.")
            entries = [
                as_fitted_runs(entry, known_runs, f"Subject {index}")
                for index, entry in enumerate(entries)
            ]
            self._sources = {
                index: as_source(_row_major(entry), f"Subject {index}")
                for index, entry in enumerate(entries)
                if entry is not None
            }
            shapes = {
                index: open_matrix(source, f"Subject {index}").shape
                for index, source in self._sources.items()
            }
        self.n_subjects = len(entries)
        ranks.check_same(**{"the number of subjects": self.n_subjects})
        self._is_divided = not all(ranks.gather(len(self._sources) == self.n_subjects))
        if self._is_divided:
            ranks.check_held_once(entries)
            holders = ranks
        else:
            ranks.check_same(**{"the subjects' shapes": list(shapes.values())})
            holders = Ranks()  # This rank has every subject, so it need not ask the others.
        shapes = holders.merge(shapes)
        lengths = run_lengths(self._sources, holders, known_runs)
        self.n_voxels = shapes[0][0]
        for index, (n_voxels, _) in shapes.items():
            if n_voxels != self.n_voxels:
                raise ValueError(
                    f"Subject {index} has {n_voxels} voxels and subject 0 has {self.n_voxels}, but "
                    "the regions need the same voxels in every subject. Each subject must be "
                    "voxels x time."
                )
        self.n_timepoints = max(shape[1] for shape in shapes.values())
        self.has_runs = lengths is not None
        if lengths is None:
            check_equal_lengths({index: shape[1] for index, shape in shapes.items()})
            lengths = np.full((self.n_subjects, 1), self.n_timepoints)
        self.lengths = lengths

    def rounds(self, regions: Sequence[Array]) -> Iterator[Mapping[int, list[Array]]]:
        """Yield this rank's batch of regions in each round, with the data of all subjects.

        Every rank must iterate over all rounds. A voxel is read once for each batch that contains
        it. A batch is valid only until the next one is requested, because its memory is reused.
        """
        batches = self._batches(regions)
        n_ranks = self.ranks.count
        for first in range(0, len(batches), n_ranks):
            batch_by_rank = batches[first : first + n_ranks]
            while len(batch_by_rank) < n_ranks:  # Some ranks may be idle in the last round.
                batch_by_rank.append([])
            voxels_by_rank = [_voxels_of(batch, regions) for batch in batch_by_rank]
            voxels = voxels_by_rank[self.ranks.index]
            rows_by_region = {
                region: np.searchsorted(voxels, regions[region])
                for region in batch_by_rank[self.ranks.index]
            }
            yield _RegionBatch(self._read_all_subjects(voxels_by_rank), rows_by_region)

    def _read_all_subjects(self, voxels_by_rank: list[Array]) -> list[Array]:
        """Return every subject's data in this rank's voxels, and send other ranks theirs."""
        with self.ranks.together():
            wanted = voxels_by_rank if self._is_divided else [voxels_by_rank[self.ranks.index]]
            outgoing = [
                {index: self._read(index, voxels, rank) for index in self._sources}
                for rank, voxels in enumerate(wanted)
            ]
        received = self.ranks.exchange(outgoing) if self._is_divided else outgoing
        blocks = {index: block for from_rank in received for index, block in from_rank.items()}
        return [blocks[index] for index in sorted(blocks)]

    def _batches(self, regions: Sequence[Array]) -> list[list[int]]:
        """Divide the regions' indices into batches, of similar size within each round.

        Regions are sorted by their mean voxel index, so that neighbours share a batch.
        """
        centres = [region.sum() / max(len(region), 1) for region in regions]
        order = np.argsort(centres, kind="stable")
        cumulative_size = np.cumsum([0, *(len(regions[i]) + 1 for i in order)])
        max_size = _LOAD / self.n_subjects / self.n_timepoints
        batches = list[list[int]]()
        start = 0
        while start < len(order):
            n_ranks_left = self.ranks.count - len(batches) % self.ranks.count
            remaining_size = cumulative_size[-1] - cumulative_size[start]
            size = min(max_size, remaining_size / n_ranks_left)
            stop = int(np.searchsorted(cumulative_size, cumulative_size[start] + size, "right")) - 1
            stop = max(stop, start + 1)
            batches.append(order[start:stop].tolist())
            start = stop
        return batches

    def _read(self, index: int, rows: Array, rank: int) -> Array:
        """Read a subject's `rows` into the buffer that is kept for the destination `rank`.

        Buffers are reused between rounds, because allocating fresh pages costs more than reading.
        """
        block = finite_rows(self._sources[index], rows, f"Subject {index}")
        buffer = self._buffers.get((index, rank))
        if buffer is None or len(buffer) < len(block):
            buffer = self._buffers[index, rank] = np.empty_like(block)
        buffer[: len(block)] = block
        return buffer[: len(block)]


def _voxels_of(batch: list[int], regions: Sequence[Array]) -> Array:
    """Return the sorted union of the voxels of a batch's regions. The batch may be empty."""
    voxels = np.concatenate([[], *(regions[index] for index in batch)])
    return np.unique(voxels).astype(int)


def _row_major(source: Any) -> Any:
    """Copy a Fortran-ordered file to a temporary file in C order; return other sources unchanged.

    In Fortran order, reading one voxel's time course would touch every page of the file.
    """
    if is_run_list(source):
        return [None if run is None else _row_major(run) for run in source]
    if not is_on_disk(source):
        return source
    stored = open_matrix(source, "A subject")
    if not np.isfortran(stored):
        return source
    with tempfile.TemporaryFile() as file:
        for span in column_blocks(stored.shape[1], len(stored), least=2**13):
            file.write(np.ascontiguousarray(open_matrix(source, "A subject")[span]).tobytes())
        file.flush()
        return np.memmap(file, stored.dtype, "r", shape=stored.shape)
