"""Functional alignment of subjects who saw the same stimulus, in one mask or region by region."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._core.mpi import Ranks
from .._core.typing import Array
from .._options import Options
from ..funcalign import MNSRM, HeldOutScores, RegionSRM, cross_validate
from ..io import Regions
from ..io._backdrop import Backdrop
from ..io._images.spaces import Space
from .cross_fitting import (
    CrossFit,
    FittedRun,
    cross_fit,
    features_of,
    to_common_space,
)
from .in_step import warn_of_misfits


class FilmSubject(NamedTuple):
    """A subject's label, and the names of its runs' files."""

    label: str
    files: list[str]


class OtherRun(NamedTuple):
    """A run of the ``--apply-to`` task. `read` returns its cleaned data, as voxels x time.

    `number` is its index among the training runs, or None if it is not a training run.
    """

    subject: int
    name: str
    sidecar: dict[str, Any]
    read: Callable[[], Array]
    number: int | None = None


@dataclass(frozen=True)
class FilmData:
    """The data to align. Under MPI, each rank holds only some subjects' time series.

    Attributes
    ----------
    series : list
        As the models' `fit` takes them; None for another rank's subject.
    spaces : dict of int to Space
        The voxels of this rank's subjects.
    shared_space : Space, or None if subjects have different voxels
    regions : Regions or None
        Each region's rows in the series. If each subject has its own atlas, a region is padded
        with zeros to its largest size in any subject.
    is_shifted : bool
        Whether initial volumes were dropped from some runs to match the stimulus onsets.
    """

    subjects: list[FilmSubject]
    series: list[Any]
    spaces: dict[int, Space]
    shared_space: Space | None
    regions: Regions | None
    other_runs: list[OtherRun]
    backdrop: Backdrop
    run_names: list[str]
    is_shifted: bool
    has_confounds: bool


@dataclass(frozen=True)
class AlignmentResult:
    """An alignment, as one MPI rank holds it. Anything that was not computed is None.

    Attributes
    ----------
    fit : MNSRM or RegionSRM
    held_out_failure : str
        Why there are no `held_out` scores, if they were asked for.
    to_common_space : array of shape (n_voxels, n_features)
        The subjects' mean loadings, through which other runs are aligned.
    cross_fit : CrossFit
        The aligned training runs, if ``--apply-to`` names the training task.
    notes : list of str
        The warnings that were given, such as who was left out.
    """

    data: FilmData
    options: Options
    fit: Any
    held_out: HeldOutScores | None = None
    held_out_failure: str = ""
    to_common_space: Any = None
    cross_fit: CrossFit | None = None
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
        """Whether each MPI rank holds only its local subjects' maps. Never true of a RegionSRM."""
        return self.is_mask and not Ranks(self.fit.comm).is_alone

    @property
    def is_whole(self) -> bool:
        return not self.is_divided

    @property
    def gain(self) -> Array | None:
        return None if self.held_out is None else self.held_out.gain

    @property
    def subject_matching(self) -> Array:
        """Each subject's time-segment matching accuracy, or NaN if it was not scored."""
        if self.held_out is None or self.held_out.subject_matching is None:
            return np.full(len(self.data.subjects), np.nan)
        return self.held_out.subject_matching

    def paint(self, values: Array) -> Array:
        """Return `values` unchanged: unlike other results, this one has them for each voxel."""
        return values

    def aligned_runs(self) -> Iterator[tuple[OtherRun, Array]]:
        """Yield this rank's other runs in the common space, one at a time as they are large."""
        for run in self.data.other_runs:
            if self.cross_fit is None or run.number is None:
                yield run, self.to_common_space @ features_of(self.fit, run.subject, run.read())
            else:
                description = f"Aligned with maps from {self.cross_fit.source} of this task."
                described = run._replace(sidecar=run.sidecar | {"Description": description})
                yield described, self.cross_fit.aligned(run.name)


def analyse_alignment(
    data: FilmData, options: Options, comm: Any = None, checkpoint: os.PathLike[str] | None = None
) -> AlignmentResult:
    """Score the model on held-out time points, then fit it to all. Every MPI rank calls this."""
    warn_of_misfits(data, Ranks(comm))
    model = _model(data, options, comm, checkpoint)
    # This comes first, so that memory never holds two models.
    scores, failure = _held_out_scores(model, data, options.tests.held_out)
    model.fit(data.series)
    result = AlignmentResult(data, options, fit=model, held_out=scores, held_out_failure=failure)
    if not (options.loading.apply_to and data.shared_space):
        return result
    training_runs = {
        run.name: FittedRun(run.subject, run.number, run.read)
        for run in data.other_runs
        if run.number is not None
    }
    needs_cross_fit = any(Ranks(comm).gather(bool(training_runs)))
    return replace(
        result,
        to_common_space=to_common_space(model),
        cross_fit=cross_fit(model, data.series, training_runs) if needs_cross_fit else None,
    )


def chance_limit(scores: HeldOutScores) -> float:
    """Return the 99th percentile of the absolute gain when subjects are shifted out of step."""
    return float(np.nanquantile(np.abs(np.asarray(scores.chance_gain)), 0.99))


def _model(data: FilmData, options: Options, comm: Any, checkpoint: os.PathLike[str] | None) -> Any:
    features = options.model.features
    verbose = not options.resources.quiet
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
    """Return the held-out scores or None, and the error message if the fit for them failed."""
    if not fraction:
        return None, ""
    same_voxels = data.shared_space is not None
    try:
        return cross_validate(model, data.series, held_out=fraction, same_voxels=same_voxels), ""
    except ValueError as error:
        return None, str(error)
