"""Patterns from a GLM, with a condition and a run for each, as the data of an RSA model."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import helmert

from ..._core.checks import as_matrix, naming
from ..._core.labels import check_same_rows, warn_of_similar_names
from ..._core.mpi import Ranks
from ..._core.statistics.coverage import measured_voxels
from ..._core.statistics.outliers import listing, unusable_patterns
from ..._core.typing import Array
from ..._core.warn import warn
from ...matnormal._algebra.runs import Runs
from ...matnormal.covs import CovDiagonal, CovIdentity
from .regressors import MIN_RESIDUAL_DOF, Regressors, build_regressors
from .subject import SubjectData


def check_patterns(
    *arrays: Any, ranks: Ranks, keeps_voxels: bool = False
) -> tuple[Array, dict[int, SubjectData]]:
    """Return the sorted conditions, and this rank's subjects with designs of indicators.

    `arrays` are the patterns, conditions and runs. If it `keeps_voxels`, those that are left out
    become constant, and so the others keep their indices.
    """
    with ranks.together():
        given = _per_subject(*arrays)
    ranks.check_held_once([own[0] for own in given])
    found = {}
    subjects = {}
    with ranks.together():
        for index, own in enumerate(given):
            if own[0] is not None:
                with naming(f"Subject {index}" if len(given) > 1 else ""):
                    found[index], subjects[index] = _subject(*own, keeps_voxels=keeps_voxels)
    found = ranks.merge(found)
    for index, conditions in found.items():
        if conditions.tolist() != found[0].tolist():
            raise ValueError(
                f"Subject {index} has conditions {conditions.tolist()} but subject 0 has "
                f"{found[0].tolist()}. Each needs every condition in at least one run."
            )
    return found[0], subjects


def in_contrasts(subjects: dict[int, SubjectData], ranks: Ranks) -> dict[int, SubjectData]:
    """Return the subjects as a fit needs them, with designs of the conditions' contrasts.

    Each run's baseline takes up the pattern that all conditions share, so only contrasts are left.
    """
    is_alone = sum(ranks.gather(len(subjects))) == 1
    changed = {}
    with ranks.together():
        for index, subject in subjects.items():
            with naming("" if is_alone else f"Subject {index}"):
                changed[index] = replace(subject, regressors=_contrasts(subject.regressors))
    return changed


def _contrasts(indicators: Regressors) -> Regressors:
    _check_repeats(indicators)
    design = indicators.design @ helmert(indicators.n_conditions).T
    contrasts = replace(indicators, design=design, conditions=np.arange(design.shape[1]))
    if np.linalg.matrix_rank(contrasts.task, 1e-8) < design.shape[1]:
        raise ValueError(
            "Some conditions share no run with the others, so their differences cannot be told "
            "from those between runs. If runs have no baselines of their own, give all one label."
        )
    return contrasts


def _check_repeats(indicators: Regressors) -> None:
    (n_rows, n_conditions) = indicators.design.shape
    n_runs = len(indicators.runs)
    if n_rows < (least := n_conditions - 1 + n_runs + MIN_RESIDUAL_DOF):
        raise ValueError(
            f"Too few patterns to tell signal from noise: {n_conditions} conditions in "
            f"{n_runs} runs need {least}, got {n_rows}. Give each condition's pattern in "
            "each run or trial, not their average."
        )


def _per_subject(patterns: Any, condition: Any, run: Any) -> list[tuple[Any, ...]]:
    """Return each subject's three arguments. Labels that are not lists of labels serve all."""
    if not _is_group(patterns):
        return [(patterns, condition, run)]
    columns = [list(patterns)]
    for labels, name in [(condition, "condition"), (run, "run")]:
        columns.append(list(labels) if _is_nested(labels) else [labels] * len(patterns))
        if len(columns[-1]) != len(patterns):
            raise ValueError(f"{name} has {len(labels)} subjects but patterns has {len(patterns)}.")
    return list(zip(*columns, strict=True))


def _is_group(patterns: Any) -> bool:
    """Whether the entries are subjects, as in a list of matrices or MATLAB's cell array of them."""
    is_cell_array = getattr(patterns, "dtype", None) == np.dtype(object) and patterns.ndim == 1
    if isinstance(patterns, list | tuple) or is_cell_array:
        return any(one is None or np.ndim(one) > 1 for one in patterns)
    return np.ndim(patterns) > 2


def _is_nested(labels: Any) -> bool:
    """Whether each entry is a subject's labels, or None for another rank's."""
    return np.iterable(labels) and all(one is None or np.ndim(one) for one in labels)


def _subject(*arrays: Any, keeps_voxels: bool) -> tuple[Array, SubjectData]:
    patterns, condition, run = arrays
    data = as_matrix(patterns, "patterns", "observations x voxels")
    check_same_rows({"patterns": patterns, "condition": condition, "run": run})
    conditions, of_condition = _sorted_labels(condition, "condition", len(data))
    runs, of_run = _sorted_labels(run, "run", len(data))
    if len(conditions) < 2:
        raise ValueError("A similarity needs two or more conditions.")
    warn_of_similar_names(conditions)
    if not (is_usable := _is_usable(data, conditions[of_condition], runs[of_run])).all():
        data = data[is_usable]
        of_condition = of_condition[is_usable]
        runs, of_run = np.unique(runs[of_run][is_usable], return_inverse=True)
    if lone := runs[np.bincount(of_run) == 1].tolist():
        warn(
            f"The runs {lone} have one pattern each, which their baselines take up, so those "
            "patterns do not count. Check the runs' labels."
        )
    parts = [data[of_run == place] for place in range(len(runs))]
    if not (is_measured := measured_voxels(parts, [f"run {name}" for name in runs])).all():
        data = np.where(is_measured, data, 0) if keeps_voxels else data[:, is_measured]
    order = _interleaved(of_condition, of_run)
    onsets = np.searchsorted(of_run[order], np.arange(len(runs)))
    design = np.eye(len(conditions))[of_condition[order]]
    regressors = build_regressors(design, conditions, design[:, :0], Runs(onsets, len(data)))
    if len(runs) == 1 and len(conditions) < len(data):
        _check_repeats(regressors)
    covs = CovIdentity(len(data)), CovDiagonal(data.shape[1])
    subject = SubjectData(data, regressors, *covs)
    return conditions, subject if np.all(np.diff(order) > 0) else replace(subject, data=data[order])


def _is_usable(data: Array, condition: Array, run: Array) -> Array:
    """A condition keeps its last pattern, as hypotheses without names count on every condition."""
    is_usable = np.ones(len(data), bool)
    for cause, rows in unusable_patterns(data, condition, run).items():
        is_usable[rows] = False
        is_needed = ~np.isin(condition[rows], condition[is_usable])
        is_usable[rows[is_needed]] = True
        for some, outcome in [
            (rows[~is_needed], "are left out"),
            (rows[is_needed], "are all that their conditions have. Remove those conditions"),
        ]:
            if len(some):
                names = [f"row {row} ({condition[row]} in run {run[row]})" for row in some]
                warn(f"{len(some)} patterns {cause}, and {outcome}: {listing(names)}.")
    return is_usable


def _interleaved(of_condition: Array, of_run: Array) -> Array:
    """Order the rows by run, and spread each condition's repeats evenly over it.

    A test cuts a lone run in two, and each half needs every condition. Single trials keep
    their order.
    """
    import pandas as pd

    if of_condition.max() + 1 == len(of_condition):
        return np.argsort(of_run, kind="stable")
    repeats = pd.Series(of_run).groupby([of_run, of_condition])
    progress = (repeats.cumcount() + 0.5) / repeats.transform("size")
    return np.lexsort((of_condition, progress, of_run))


def _sorted_labels(labels: Any, name: str, n_rows: int) -> tuple[Array, Array]:
    import pandas as pd

    if np.shape(labels) in [(n_rows, 1), (1, n_rows)]:  # As MATLAB's files hold vectors.
        labels = np.ravel(labels)
    if np.shape(labels) != (n_rows,):
        raise ValueError(
            f"{name} needs a label for each of the {n_rows} rows of patterns (observations x "
            f"voxels), got shape {np.shape(labels)}."
        )
    if (is_missing := np.asarray(pd.isna(labels))).any():
        raise ValueError(f"Row {np.argmax(is_missing)} has no {name}.")
    return np.unique(np.array(list(labels)), return_inverse=True)
