"""Align the training runs themselves, each with maps that were fitted without it.

Maps are chosen to make the subjects agree on the training data, and so would turn its noise into
intersubject correlation.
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
    """The runs' features, each part with the matrix that takes it into the common space.

    Attributes
    ----------
    by_halves : bool
        Whether each half of a run has the other halves' maps, and not the other runs'.
    """

    parts: dict[str, list[tuple[Any, Array]]]
    by_halves: bool

    @property
    def source(self) -> str:
        return "the other half of each run" if self.by_halves else "the other runs"

    def aligned(self, name: str) -> Array:
        return np.hstack([forward @ features for forward, features in self.parts[name]])


class _Fold(NamedTuple):
    """Given a run's number, these return its time points to fit and to align, or None."""

    fitted: Callable[[int], slice | None]
    aligned: Callable[[int], slice | None]


def cross_fit(model: Any, series: list[Any], runs: dict[str, FittedRun]) -> CrossFit:
    """Refit the fitted `model` without each run, or each half. Every rank calls this.

    `series` has the paths of each subject's runs, as in `FilmData`.
    """
    ranks = Ranks(model.comm)
    lengths = _run_lengths(series, ranks)
    by_halves = not _can_leave_out_runs(lengths)
    wanted = {one.number for one in runs.values()}
    wanted = {run for theirs in ranks.gather(wanted) for run in theirs}
    folds = _halves(lengths.max(axis=0)) if by_halves else map(_without_run, sorted(wanted))
    parts: dict[str, list[tuple[Any, Array]]] = {name: [] for name in runs}
    for fold in folds:
        with naming("To align the training runs with maps from other time points"):
            training = [_part(own, fold.fitted) for own in series]
            refit = clone(model).set_params(features=model.features_).fit(training)
        forward = to_common_space(refit)
        with ranks.together():
            for name, run in runs.items():
                if (volumes := fold.aligned(run.number)) is not None:
                    features = features_of(refit, run.subject, run.read())[:, volumes]
                    parts[name].append((forward, features))
    return CrossFit(parts, by_halves)


def to_common_space(model: Any) -> Any:
    """Return voxels x features: the subjects' mean loadings. Every rank calls this."""
    if isinstance(model, RegionSRM):
        return model._averaged(model.common_loadings_).astype(np.float32)
    ranks = Ranks(model.comm)
    local = [own for own in model.loadings_ if own is not None]
    shape = next(filter(None, ranks.gather(local[0].shape if local else None)))
    return ranks.total(local, shape) / len(model.loadings_)


def features_of(model: Any, subject: int, series: Array) -> Array:
    """Project one subject's voxels x time, once they are centred."""
    given: list[Any] = [None] * len(model.w_)
    given[subject] = series - series.mean(axis=1, keepdims=True)
    return model.transform(given)[subject].astype(np.float32)


def _run_lengths(series: list[Any], ranks: Ranks) -> Array:
    """Return subjects x runs, with zero for a run that a subject lacks."""
    local = {}
    for index, own in enumerate(series):
        if own is not None:
            runs = own if isinstance(own, list) else [own]
            local[index] = [0 if x is None else np.load(x, "r").shape[1] for x in runs]
    return np.array(list(ranks.merge(local).values()))


def _can_leave_out_runs(lengths: Array) -> bool:
    """Without any one run, the other runs must still link all subjects."""
    for run in range(lengths.shape[1]):
        has_run = np.delete(lengths, run, axis=1).clip(max=1)
        if connected_components(has_run @ has_run.T, directed=False)[0] > 1:
            return False
    return True


def _without_run(left_out: int) -> _Fold:
    return _Fold(
        fitted=lambda run: None if run == left_out else slice(None),
        aligned=lambda run: slice(None) if run == left_out else None,
    )


def _halves(lengths: Array) -> Iterator[_Fold]:
    middles = lengths // 2
    yield _Fold(
        fitted=lambda run: slice(middles[run] + GAP, None),
        aligned=lambda run: slice(middles[run]),
    )
    yield _Fold(
        fitted=lambda run: slice(max(middles[run] - GAP, 0)),
        aligned=lambda run: slice(middles[run], None),
    )


def _part(subject: Any, fitted: Callable[[int], slice | None]) -> Any:
    """Return a subject's training data in the form in which they were given."""
    if subject is None:
        return None
    if not isinstance(subject, list):
        return np.load(subject, "r")[:, fitted(0)]
    return [
        None if run is None else np.load(run, "r")[:, span]
        for number, run in enumerate(subject)
        if (span := fitted(number)) is not None
    ]
