"""Cross-validation of a shared response model on held-out time points."""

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

#: The chance level is estimated from this many random circular time shifts of the subjects.
_N_SHIFTS = 10

#: Turns one subject's voxels x time into features x time, given the subject's index.
_Projector = Callable[[int, Array], Array]


@dataclass(frozen=True)
class HeldOutScores:
    """The scores of a shared response model on held-out data, as `cross_validate` returns them.

    Attributes
    ----------
    explained : float
        The fraction of a subject's variance that the others predict, as in `MNSRM.score`. It is NaN
        for a `RegionSRM`.
    matching : dict of str to float
        The accuracy of time-segment matching, with segments of 9 time points. The keys are
        "aligned", "unaligned" (only if the subjects have the same voxels) and "chance", which is
        the accuracy after the aligned subjects are shifted in time against each other. The
        dictionary is empty if fewer than 26 time points were held out.
    gain : ndarray of shape (n_voxels,), or None unless the subjects have the same voxels
        How much alignment raises each voxel's correlation with its prediction from the other
        subjects, as in `RegionSRM.score`.
    chance_gain : ndarray of shape (10, n_voxels), or None
        The same map under ten random time shifts of the subjects against each other.
    subject_matching : ndarray of shape (n_subjects,)
        Each subject's matching accuracy after alignment; NaN if it has too little held-out data.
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

    Five time points between the training and the test data are left out, because fMRI noise is
    autocorrelated. Each run is scored among the subjects who have it.

    Parameters
    ----------
    model : MNSRM, DPSRM, RegionSRM, SRM or DetSRM
        It is not changed, and need not be fitted. With `comm`, every rank calls this function.
    X : list with an entry for each subject
        The data, in any form that the model's `fit` accepts.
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
    ranks = Ranks(model.comm)
    with ranks.together():
        training, testing = _split(as_subject_list(X, "X", "voxels x time"), held_out)
    with naming(f"Without the last {held_out:.0%} of each run, and {GAP} time points before it"):
        fitted = clone(model).fit(training)
    is_by_region = isinstance(fitted, RegionSRM)
    explained = np.nan if is_by_region else fitted.score(testing)
    groups = _run_groups(testing, ranks)
    voxel_counts = set[int]().union(*ranks.gather(_voxel_counts(testing)))
    n_subjects = len(testing)

    def project(index: int, data: Array) -> Array:
        return fitted.transform([data if i == index else None for i in range(n_subjects)])[index]

    if not same_voxels or len(voxel_counts) > 1:
        matching, subject_matching = _mean_matching(groups, project, None, n_subjects)
        return HeldOutScores(explained, matching, subject_matching=subject_matching)
    voxels = np.unique(np.concatenate(fitted._region_voxels())) if is_by_region else slice(None)
    matching, subject_matching = _mean_matching(groups, project, voxels, n_subjects)
    gain = _mean_gain(groups, fitted, project, shift_seed=None)
    chance_gain = [_mean_gain(groups, fitted, project, seed) for seed in range(_N_SHIFTS)]
    return HeldOutScores(
        explained=explained,
        matching=matching,
        gain=gain,
        chance_gain=np.array(chance_gain),
        subject_matching=subject_matching,
    )


@dataclass(frozen=True)
class _RunGroup:
    """A set of subjects, and the held-out data of the runs that all of them have.

    Attributes
    ----------
    runs : dict of int to list of ndarray
        The held-out end of each run, for those of the `subjects` that this rank holds.
    subjects : list of int
        The indices of the subjects, on all ranks.
    length : int
        The number of held-out time points, summed over the runs.
    zscores : bool
        Whether to z-score each run, as the models do when given lists of runs.
    """

    runs: dict[int, list[Array]]
    subjects: list[int]
    length: int
    zscores: bool
    ranks: Ranks

    @property
    def weight(self) -> int:
        return self.length * len(self.subjects)

    def read(self, index: int, shift_seed: int | None = None) -> Array:
        """Return a subject's voxels x time, randomly shifted if there is a `shift_seed`."""
        runs = [zscore_rows(run) if self.zscores else run for run in self.runs[index]]
        data = np.hstack(runs, dtype=np.float32)
        return data if shift_seed is None else self.randomly_shifted(data, index, shift_seed)

    def randomly_shifted(self, series: Array, index: int, seed: int) -> Array:
        """Return null data: a subject's series, circularly shifted in time and of random sign.

        This keeps the autocorrelation. The subjects' shifts are spread over the whole series. The
        random signs cancel the response that subjects with similar shifts would still share.
        """
        rng = np.random.default_rng(seed)
        n_subjects = len(self.subjects)
        slots = rng.permutation(n_subjects)
        jitter = rng.uniform(0, 0.5, n_subjects)
        shifts = (slots + jitter) * self.length / n_subjects
        signs = rng.choice([-1, 1], n_subjects)
        position = self.subjects.index(index)
        return int(signs[position]) * np.roll(series, int(shifts[position]), axis=1)

    def matching(self, project: _Projector, voxels: Any) -> dict[str, Array]:
        """Return each subject's segment-matching accuracy: aligned, unaligned and by chance.

        The unaligned data are matched in `voxels`, or not at all if that is None.
        """
        with self.ranks.together():
            features = {index: project(index, self.read(index)) for index in self.runs}

        def shifted(index: int, seed: int) -> Array:
            return self.randomly_shifted(features[index], index, seed)

        accuracies = {"aligned": self._accuracies(features.__getitem__)}
        if voxels is not None:
            accuracies["unaligned"] = self._accuracies(lambda index: self.read(index)[voxels])
        by_chance = [self._accuracies(partial(shifted, seed=seed)) for seed in range(_N_SHIFTS)]
        return accuracies | {"chance": np.mean(by_chance, axis=0)}

    def _accuracies(self, series: Callable[[int], Array]) -> Array:
        """Match each subject's segments against the sum of the other subjects' `series`."""
        local = list(self.runs)
        accuracies = {}
        shapes = self.ranks.gather(series(local[0]).shape if local else None)
        shape = next(filter(None, shapes))
        total = self.ranks.total((zscore_rows(series(index)) for index in local), shape)
        with self.ranks.together():
            for index in local:
                zscored = zscore_rows(series(index))
                accuracies[index] = match_segments(zscored, total - zscored, _WINDOW)[0]
        return np.array(list(self.ranks.merge(accuracies).values()))


def _split(subjects: list[Any], held_out: float) -> tuple[list[Any], list[Any]]:
    """Return the subjects' training and test data, in the form in which they were given."""

    def cut(source: Any, name: str, is_test: bool) -> Any:
        if source is None:
            return None
        if is_run_list(source):
            return [cut(run, name, is_test) for run in source]
        data = open_matrix(as_source(source, name), name)
        start = data.shape[1] - round(held_out * data.shape[1])
        return data[:, start:] if is_test else data[:, : max(start - GAP, 0)]

    training = [cut(subject, f"Subject {i}", is_test=False) for i, subject in enumerate(subjects)]
    testing = [cut(subject, f"Subject {i}", is_test=True) for i, subject in enumerate(subjects)]
    return training, testing


def _runs_by_subject(subjects: list[Any]) -> dict[int, list[Any]]:
    """Return the list of runs of each subject that is not None. One array counts as one run."""
    return {
        index: source if is_run_list(source) else [source]
        for index, source in enumerate(subjects)
        if source is not None
    }


def _voxel_counts(subjects: list[Any]) -> set[int]:
    runs = (run for subject_runs in _runs_by_subject(subjects).values() for run in subject_runs)
    return {len(run) for run in runs if run is not None}


def _run_groups(subjects: list[Any], ranks: Ranks) -> list[_RunGroup]:
    """Group the runs by the set of subjects who have them."""
    runs = _runs_by_subject(subjects)
    if all(ranks.gather(len(runs) == len(subjects))):  # Every rank was given every subject.
        runs = dict(list(runs.items())[ranks.local_slice])
    local_lengths = {
        index: [0 if run is None else run.shape[1] for run in subject_runs]
        for index, subject_runs in runs.items()
    }
    lengths = np.array(list(ranks.merge(local_lengths).values())).T  # Runs x subjects.
    zscores = any(map(is_run_list, subjects))
    groups = []
    for is_member in np.unique(lengths > 0, axis=0):
        common_runs = np.flatnonzero(lengths[:, is_member].all(axis=1))
        members_runs = {
            index: [subject_runs[run] for run in common_runs]
            for index, subject_runs in runs.items()
            if is_member[index]
        }
        group = _RunGroup(
            runs=members_runs,
            subjects=np.flatnonzero(is_member).tolist(),
            length=int(lengths[common_runs].max(axis=1).sum()),
            zscores=zscores,
            ranks=ranks,
        )
        groups.append(group)
    return groups


def _mean_matching(
    groups: list[_RunGroup], project: _Projector, voxels: Any, n_subjects: int
) -> tuple[dict[str, float], Array]:
    """Return the mean matching accuracies, and each subject's accuracy after alignment."""
    sums: dict[str, Array] = defaultdict(lambda: np.zeros(n_subjects))
    lengths = np.zeros(n_subjects)
    # Every segment needs a competing segment that does not overlap it.
    long_enough = [group for group in groups if group.length >= 3 * _WINDOW - 1]
    for group in long_enough:
        lengths[group.subjects] += group.length
        for name, accuracies in group.matching(project, voxels).items():
            sums[name][group.subjects] += group.length * accuracies
    means = {name: float(weighted.sum() / lengths.sum()) for name, weighted in sums.items()}
    return means, sums["aligned"] / np.where(lengths > 0, lengths, np.nan)


def _mean_gain(
    groups: list[_RunGroup], model: Any, project: _Projector, shift_seed: int | None
) -> Array:
    """Return each voxel's gain in correlation from alignment, averaged over subjects and runs."""

    def gain(group: _RunGroup) -> Array:
        read = partial(group.read, shift_seed=shift_seed)
        if isinstance(model, RegionSRM):
            indices = range(len(model.w_))
            return model.score([read(i) if i in group.runs else None for i in indices])
        loadings = model.loadings_.__getitem__
        total, n_subjects = alignment_gains(group.runs, read, project, loadings, group.ranks)
        return total / n_subjects

    gains = [gain(group) for group in groups]
    return np.average(gains, axis=0, weights=[group.weight for group in groups])
