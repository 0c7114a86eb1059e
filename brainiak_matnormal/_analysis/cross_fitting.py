"""Align the training runs themselves, each with maps that were fitted without it.

Maps are fitted to make the subjects agree on the training data. Applied to the same data, they
would turn noise into intersubject correlation.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from sklearn.base import clone

from .._core.checks import naming
from .._core.mpi import Ranks
from .._core.statistics.prediction import GAP
from .._core.typing import Array
from ..funcalign import RegionSRM


class FittedRun(NamedTuple):
    """One of this rank's runs to align. `read` returns its fitted volumes, as voxels x time."""

    subject: int
    number: int
    read: Callable[[], Array]


@dataclass(frozen=True)
class CrossFit:
    """The training runs, projected with maps that were fitted to other time points.

    Attributes
    ----------
    segments : dict of run name to list of tuple
        For the whole run, or for each half: the matrix that maps features into the common space
        (voxels x features), and the features (features x time).
    by_halves : bool
        Whether the maps were fitted to the other half of each run, rather than to the other runs.
    """

    segments: dict[str, list[tuple[Any, Array]]]
    by_halves: bool

    @property
    def source(self) -> str:
        """The data that the maps were fitted to, in words."""
        return "the other half of each run" if self.by_halves else "the other runs"

    def aligned(self, name: str) -> Array:
        """Return a run in the common space, as voxels x time."""
        return np.hstack([loadings @ features for loadings, features in self.segments[name]])


class _Fold(NamedTuple):
    """Functions from a run's number to its time points to fit and to align, or to None."""

    fitted: Callable[[int], slice | None]
    aligned: Callable[[int], slice | None]


def cross_fit(model: Any, series: list[Any], runs: dict[str, FittedRun]) -> CrossFit:
    """Refit the fitted `model` without each run, or each half. Every rank calls this.

    `series` has the paths of each subject's runs, as in `FilmData`.
    """
    ranks = Ranks(model.comm)
    lengths = _run_lengths(series, ranks)
    by_halves = not _can_leave_out_runs(lengths)
    local_numbers = {run.number for run in runs.values()}
    all_numbers = {number for numbers in ranks.gather(local_numbers) for number in numbers}
    folds = _halves(lengths.max(axis=0)) if by_halves else map(_without_run, sorted(all_numbers))
    segments: dict[str, list[tuple[Any, Array]]] = {name: [] for name in runs}
    for fold in folds:
        with naming("To align the training runs with maps from other time points"):
            training = [_training_data(subject_runs, fold.fitted) for subject_runs in series]
            refit = clone(model).set_params(features=model.features_).fit(training)
        loadings = to_common_space(refit)
        with ranks.together():
            for name, run in runs.items():
                volumes = fold.aligned(run.number)
                if volumes is not None:
                    features = features_of(refit, run.subject, run.read())[:, volumes]
                    segments[name].append((loadings, features))
    return CrossFit(segments, by_halves)


def to_common_space(model: Any) -> Any:
    """Return voxels x features: the subjects' mean loadings. Every rank calls this."""
    if isinstance(model, RegionSRM):
        return model._averaged(model.common_loadings_).astype(np.float32)
    ranks = Ranks(model.comm)
    local = [loadings for loadings in model.loadings_ if loadings is not None]
    # A rank without subjects learns the shape from the others.
    shapes = ranks.gather(local[0].shape if local else None)
    shape = next(filter(None, shapes))
    return ranks.total(local, shape) / len(model.loadings_)


def features_of(model: Any, subject: int, series: Array) -> Array:
    """Centre one subject's series (voxels x time) and project it onto the shared features."""
    all_series: list[Any] = [None] * len(model.w_)
    all_series[subject] = series - series.mean(axis=1, keepdims=True)
    return model.transform(all_series)[subject].astype(np.float32)


def _run_lengths(series: list[Any], ranks: Ranks) -> Array:
    """Return the number of volumes as subjects x runs, with zero for a missing run."""
    local = {}
    for index, subject_runs in enumerate(series):
        if subject_runs is not None:
            paths = subject_runs if isinstance(subject_runs, list) else [subject_runs]
            local[index] = [0 if path is None else np.load(path, "r").shape[1] for path in paths]
    return np.array(list(ranks.merge(local).values()))


def _can_leave_out_runs(lengths: Array) -> bool:
    """Return whether all subjects stay linked by common runs when any one run is left out."""
    for run in range(lengths.shape[1]):
        has_run = np.delete(lengths, run, axis=1).clip(max=1)
        n_linked_groups, _ = connected_components(has_run @ has_run.T, directed=False)
        if n_linked_groups > 1:
            return False
    return True


def _without_run(left_out: int) -> _Fold:
    return _Fold(
        fitted=lambda run: None if run == left_out else slice(None),
        aligned=lambda run: slice(None) if run == left_out else None,
    )


def _halves(lengths: Array) -> Iterator[_Fold]:
    """Yield two folds, each of which aligns one half of every run and fits the other half."""
    middles = lengths // 2
    yield _Fold(
        fitted=lambda run: slice(middles[run] + GAP, None),
        aligned=lambda run: slice(middles[run]),
    )
    yield _Fold(
        fitted=lambda run: slice(max(middles[run] - GAP, 0)),
        aligned=lambda run: slice(middles[run], None),
    )


def _training_data(subject_runs: Any, fitted: Callable[[int], slice | None]) -> Any:
    """Return the time points that a fold fits, as one array or a list, like `subject_runs`."""
    if subject_runs is None:
        return None
    if not isinstance(subject_runs, list):
        return np.load(subject_runs, "r")[:, fitted(0)]
    training = []
    for number, path in enumerate(subject_runs):
        volumes = fitted(number)
        if volumes is not None:
            training.append(None if path is None else np.load(path, "r")[:, volumes])
    return training
