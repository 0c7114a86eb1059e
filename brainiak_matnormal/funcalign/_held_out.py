"""How well an alignment holds on time points that it was not fitted to."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone

from .._core.checks import as_subject_list, check_number, naming
from .._core.linalg import zscore_rows
from .._core.mpi import Ranks
from .._core.statistics.prediction import GAP, alignment_gains
from .._core.statistics.segment_matching import match_segments
from .._core.threads import limit_threads
from .._core.typing import Array
from ._data.runs import as_source, is_run_list, open_matrix
from ._region_srm import RegionSRM

#: The length of a segment, in time points.
_WINDOW = 9

#: Chance is measured by putting the subjects out of step in this many ways.
_N_SHIFTS = 10

#: Turns one subject's voxels x time into features x time, given the subject's index.
_Projector = Callable[[int, Array], Array]


@dataclass(frozen=True)
class HeldOutScores:
    """What `cross_validate` returns.

    Attributes
    ----------
    explained : float
        The fraction of a subject's variance that the others predict, as in `MNSRM.score`. It is NaN
        for a `RegionSRM`.
    matching : dict of str to float
        The accuracy of time-segment matching with 9 time points: "aligned", "unaligned" (if the
        subjects have the same voxels) and "chance", which is that of the aligned subjects when they
        are shifted in time against each other. It is empty if fewer than 26 time points were
        held out.
    gain : ndarray of shape (n_voxels,), or None unless the subjects have the same voxels
        How much alignment raises each voxel's correlation with its prediction from the other
        subjects, as in `RegionSRM.score`.
    chance_gain : ndarray of shape (10, n_voxels), or None
        The same map with the subjects shifted in time against each other, in ten ways.
    subject_matching : ndarray of shape (n_subjects,)
        Each subject's accuracy once aligned; NaN if its held-out parts are too short.
    """

    explained: float
    matching: dict[str, float]
    gain: Array | None = None
    chance_gain: Array | None = None
    subject_matching: Array | None = None


@limit_threads
def cross_validate(
    model: Any, X: Any, *, held_out: float = 0.2, same_voxels: bool = True
) -> HeldOutScores:
    """Fit a copy of a shared response model to the start of each run, and score it on the end.

    Five time points between the two parts are left out. Each run is scored among the subjects who
    have it.

    Parameters
    ----------
    model : MNSRM, DPSRM, RegionSRM, SRM or DetSRM
        It is not changed, and need not be fitted. With `comm`, every rank calls this function.
    X : list with an entry for each subject
        As the model's `fit` takes it.
    held_out : float, default 0.2
        The fraction of each run to score on.
    same_voxels : bool, default True
        Whether a row is the same voxel in all subjects. If not, or if their numbers of voxels
        differ, the unaligned data are not scored.

    Returns
    -------
    HeldOutScores

    Examples
    --------
    >>> from brainiak_matnormal.funcalign import MNSRM
    >>> rng = np.random.default_rng(0)
    >>> film = rng.normal(size=(3, 200))
    >>> subjects = rng.normal(size=(4, 30, 3)) @ film + rng.normal(size=(4, 30, 200))
    >>> cross_validate(MNSRM(features=3), list(subjects)).matching["aligned"]
    1.0
    """
    if not 0 < check_number(held_out, "held_out") < 1:
        raise ValueError(f"held_out must be a fraction of each run, such as 0.2, got {held_out}.")
    with (ranks := Ranks(model.comm)).together():
        training, testing = _split(as_subject_list(X, "X", "voxels x time"), held_out)
    with naming(f"Without the last {held_out:.0%} of each run, and {GAP} time points before it"):
        fitted = clone(model).fit(training)
    is_by_region = isinstance(fitted, RegionSRM)
    explained = np.nan if is_by_region else fitted.score(testing)
    audiences = _audiences(testing, ranks)
    sizes = {size for own in ranks.gather(_voxel_counts(testing)) for size in own}

    def project(index: int, data: Array) -> Array:
        return fitted.transform([data if i == index else None for i in range(len(testing))])[index]

    if not same_voxels or len(sizes) > 1:
        matching, by_subject = _mean_matching(audiences, project, None, len(testing))
        return HeldOutScores(explained, matching, subject_matching=by_subject)
    voxels = np.unique(np.concatenate(fitted._region_voxels())) if is_by_region else slice(None)
    matching, by_subject = _mean_matching(audiences, project, voxels, len(testing))
    gain, *by_chance = (
        _mean_gain(audiences, fitted, project, x) for x in [None, *range(_N_SHIFTS)]
    )
    return HeldOutScores(explained, matching, gain, np.array(by_chance), by_subject)


@dataclass(frozen=True)
class _Audience:
    """Some subjects, and the held-out parts of the runs that they all have.

    Attributes
    ----------
    runs : dict of int to list of ndarray
        The parts of those `subjects` who are on this rank.
    length : int
        Their time points together.
    zscores : bool
        Whether each part is z-scored, as a model does with a list of runs.
    """

    runs: dict[int, list[Array]]
    subjects: list[int]
    length: int
    zscores: bool
    ranks: Ranks

    @property
    def weight(self) -> int:
        return self.length * len(self.subjects)

    def read(self, index: int, draw: int | None = None) -> Array:
        """Return a subject's voxels x time; `out_of_step` if there is a `draw`."""
        parts = [zscore_rows(run) if self.zscores else run for run in self.runs[index]]
        data = np.hstack(parts, dtype=np.float32)
        return data if draw is None else self.out_of_step(data, index, draw)

    def out_of_step(self, series: Array, index: int, draw: int) -> Array:
        """Shift a subject in time, and perhaps flip its sign. Its noise stays as smooth as it was.

        The subjects' shifts are spread over the run. The signs cancel the response that those with
        close shifts would still share.
        """
        rng = np.random.default_rng(draw)
        count = len(self.subjects)
        shifts = (rng.permutation(count) + rng.uniform(0, 0.5, count)) * self.length / count
        signs = rng.choice([-1, 1], count)
        place = self.subjects.index(index)
        return int(signs[place]) * np.roll(series, int(shifts[place]), axis=1)

    def matching(self, project: _Projector, voxels: Any) -> dict[str, Array]:
        """Return each subject's accuracies. Unaligned data are matched in `voxels`, unless None."""
        with self.ranks.together():
            features = {index: project(index, self.read(index)) for index in self.runs}

        def shifted(index: int, draw: int) -> Array:
            return self.out_of_step(features[index], index, draw)

        accuracies = {"aligned": self._accuracies(features.__getitem__)}
        if voxels is not None:
            accuracies["unaligned"] = self._accuracies(lambda index: self.read(index)[voxels])
        by_chance = [self._accuracies(partial(shifted, draw=draw)) for draw in range(_N_SHIFTS)]
        return accuracies | {"chance": np.mean(by_chance, axis=0)}

    def _accuracies(self, series: Callable[[int], Array]) -> Array:
        local = list(self.runs)
        accuracies = {}
        shapes = self.ranks.gather(series(local[0]).shape if local else None)
        shape = next(filter(None, shapes))
        total = self.ranks.total((zscore_rows(series(index)) for index in local), shape)
        with self.ranks.together():
            for index in local:
                own = zscore_rows(series(index))
                accuracies[index] = match_segments(own, total - own, _WINDOW)[0]
        return np.array(list(self.ranks.merge(accuracies).values()))


def _split(subjects: list[Any], held_out: float) -> tuple[list[Any], list[Any]]:
    """Return the subjects' training and test parts, in the form in which they were given."""

    def part(source: Any, name: str, is_test: bool) -> Any:
        if source is None:
            return None
        if is_run_list(source):
            return [part(run, name, is_test) for run in source]
        data = open_matrix(as_source(source, name), name)
        start = data.shape[1] - round(held_out * data.shape[1])
        return data[:, start:] if is_test else data[:, : max(start - GAP, 0)]

    training = [part(one, f"Subject {i}", is_test=False) for i, one in enumerate(subjects)]
    testing = [part(one, f"Subject {i}", is_test=True) for i, one in enumerate(subjects)]
    return training, testing


def _runs_by_subject(subjects: list[Any]) -> dict[int, list[Any]]:
    given = {index: one for index, one in enumerate(subjects) if one is not None}
    return {index: one if is_run_list(one) else [one] for index, one in given.items()}


def _voxel_counts(subjects: list[Any]) -> set[int]:
    runs = (run for own in _runs_by_subject(subjects).values() for run in own)
    return {len(run) for run in runs if run is not None}


def _audiences(subjects: list[Any], ranks: Ranks) -> list[_Audience]:
    """Return one for each set of subjects who have a run."""
    runs = _runs_by_subject(subjects)
    if all(ranks.gather(len(runs) == len(subjects))):  # Every rank was given every subject.
        runs = dict(list(runs.items())[ranks.local_slice])
    local = {i: [0 if run is None else run.shape[1] for run in own] for i, own in runs.items()}
    lengths = np.array(list(ranks.merge(local).values())).T
    zscores = any(map(is_run_list, subjects))
    audiences = []
    for has_run in np.unique(lengths > 0, axis=0):
        common = np.flatnonzero(lengths[:, has_run].all(axis=1))
        parts = {i: [own[run] for run in common] for i, own in runs.items() if has_run[i]}
        length = int(lengths[common].max(axis=1).sum())
        audiences.append(_Audience(parts, np.flatnonzero(has_run).tolist(), length, zscores, ranks))
    return audiences


def _mean_matching(
    audiences: list[_Audience], project: _Projector, voxels: Any, n_subjects: int
) -> tuple[dict[str, float], Array]:
    """Return the mean accuracies, and each subject's aligned one."""
    sums: dict[str, Array] = defaultdict(lambda: np.zeros(n_subjects))
    lengths = np.zeros(n_subjects)
    # Every segment needs a rival that does not overlap it.
    for audience in (one for one in audiences if one.length >= 3 * _WINDOW - 1):
        lengths[audience.subjects] += audience.length
        for name, accuracies in audience.matching(project, voxels).items():
            sums[name][audience.subjects] += audience.length * accuracies
    means = {name: float(own.sum() / lengths.sum()) for name, own in sums.items()}
    return means, sums["aligned"] / np.where(lengths > 0, lengths, np.nan)


def _mean_gain(
    audiences: list[_Audience], model: Any, project: _Projector, draw: int | None
) -> Array:
    def gain(audience: _Audience) -> Array:
        read = partial(audience.read, draw=draw)
        if isinstance(model, RegionSRM):
            indices = range(len(model.w_))
            return model.score([read(i) if i in audience.runs else None for i in indices])
        loadings = model.loadings_.__getitem__
        total, count = alignment_gains(audience.runs, read, project, loadings, audience.ranks)
        return total / count

    return np.average(list(map(gain, audiences)), 0, [one.weight for one in audiences])
