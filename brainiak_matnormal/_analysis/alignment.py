"""The alignment of subjects who saw one stimulus, in one mask or region by region."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._core.mpi import Ranks
from .._core.typing import Array
from .._options import Options
from ..funcalign import MNSRM, HeldOutScores, RegionSRM, cross_validate
from ..io import Regions
from ..io._backdrop import Backdrop
from ..io._images.spaces import Space


class FilmSubject(NamedTuple):
    """A subject's label, and the names of its runs' files."""

    label: str
    files: list[str]


class OtherRun(NamedTuple):
    """A run of the task to align. `read` returns it cleaned, as voxels x time."""

    subject: int
    name: str
    sidecar: dict[str, Any]
    read: Callable[[], Array]


@dataclass(frozen=True)
class FilmData:
    """The subjects' data, of which this rank has some.

    Attributes
    ----------
    series : list
        As the models' `fit` takes them; None for another rank's subject.
    spaces : dict of int to Space
        The voxels of this rank's subjects.
    shared_space : Space, or None if subjects have voxels of their own
    regions : Regions or None
        Rows of the series. With atlases of their own, a subject's region is padded with zeros to
        the size of the largest subject's.
    """

    subjects: list[FilmSubject]
    series: list[Any]
    spaces: dict[int, Space]
    shared_space: Space | None
    regions: Regions | None
    other_runs: list[OtherRun]
    backdrop: Backdrop


@dataclass(frozen=True)
class AlignmentResult:
    """One rank's view of an alignment. A part that was not computed is None.

    Attributes
    ----------
    fit : MNSRM or RegionSRM
    held_out_failure : str
        Why there are no `held_out` scores, if they were asked for.
    common_loadings : ndarray of shape (n_voxels, n_features)
        The mean of an `MNSRM`'s maps, into which other runs are aligned.
    notes : list of str
        The warnings that were given, such as who was left out.
    """

    data: FilmData
    options: Options
    fit: Any
    held_out: HeldOutScores | None = None
    held_out_failure: str = ""
    common_loadings: Array | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def space(self) -> Space | None:
        return self.data.shared_space

    @property
    def regions(self) -> Regions | None:
        return self.data.regions

    @property
    def is_mask(self) -> bool:
        return self.regions is None

    @property
    def is_atlas(self) -> bool:
        return self.regions is not None and bool(self.regions.names)

    @property
    def has_named_features(self) -> bool:
        return self.is_mask or self.is_atlas

    @property
    def rank(self) -> int:
        return Ranks(self.fit.comm).index

    @property
    def is_first_rank(self) -> bool:
        return self.rank == 0

    @property
    def is_divided(self) -> bool:
        """Whether each rank has only its own subjects' maps. A model of regions never is."""
        return self.is_mask and not Ranks(self.fit.comm).is_alone

    @property
    def is_whole(self) -> bool:
        return not self.is_divided

    @property
    def gain(self) -> Array | None:
        return None if self.held_out is None else self.held_out.gain

    def paint(self, values: Array) -> Array:
        return values

    def aligned_runs(self) -> Iterator[tuple[OtherRun, Array]]:
        """Yield this rank's other runs in the common space, one at a time as they are large."""
        for run in self.data.other_runs:
            series = run.read()
            given: list[Any] = [None] * len(self.data.subjects)
            given[run.subject] = series - series.mean(axis=1, keepdims=True)
            if self.common_loadings is None:
                yield run, self.fit.align(given)[run.subject]
            else:
                yield run, self.common_loadings @ self.fit.transform(given)[run.subject]


def analyse_alignment(
    data: FilmData, options: Options, comm: Any = None, checkpoint: os.PathLike[str] | None = None
) -> AlignmentResult:
    """Score a fit on held-out time points, and then fit all. Every rank of `comm` calls this."""
    model = _model(data, options, comm, checkpoint)
    # This comes first, so that memory never holds two models.
    scores, failure = _held_out_scores(model, data, options.tests.held_out)
    model.fit(data.series)
    common_loadings = None
    if options.loading.apply_to and isinstance(model, MNSRM) and data.shared_space:
        shape = int(data.shared_space.mask.sum()), len(model.s_)
        total = Ranks(comm).total((model.loadings_[index] for index in data.spaces), shape)
        common_loadings = total / len(data.subjects)
    return AlignmentResult(data, options, model, scores, failure, common_loadings)


def chance_limit(scores: HeldOutScores) -> float:
    """Return the size of gain that 1% of voxels exceed when the subjects are out of step."""
    return float(np.nanquantile(np.abs(np.asarray(scores.chance_gain)), 0.99))


def _model(data: FilmData, options: Options, comm: Any, checkpoint: os.PathLike[str] | None) -> Any:
    features, verbose = options.model.features, not options.resources.quiet
    if data.regions is None:
        return MNSRM(features=features, comm=comm, verbose=verbose)
    return RegionSRM(
        data.regions,
        features,
        n_jobs=options.resources.jobs,
        comm=comm,
        anatomy="auto" if data.shared_space else 0,
        checkpoint=checkpoint,
        verbose=verbose,
    )


def _held_out_scores(
    model: Any, data: FilmData, fraction: float
) -> tuple[HeldOutScores | None, str]:
    """Return the scores, or else why the shorter runs could not be fitted."""
    if not fraction:
        return None, ""
    same_voxels = data.shared_space is not None
    try:
        return cross_validate(model, data.series, held_out=fraction, same_voxels=same_voxels), ""
    except ValueError as error:
        return None, str(error)
