"""Validation of GLM betas, labelled by condition and run, as the data of an RSA model."""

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
    patterns: Any, condition: Any, run: Any, *, ranks: Ranks, keeps_voxels: bool = False
) -> tuple[Array, dict[int, SubjectData]]:
    """Return the sorted conditions, and this rank's subjects with one indicator per condition.

    Voxels that were not measured in every run are dropped. With `keeps_voxels` they are set to zero
    instead, so that the other voxels keep their indices.
    """
    with ranks.together():
        inputs = _per_subject(patterns, condition, run)
    ranks.check_held_once([arrays[0] for arrays in inputs])
    local_conditions = {}
    subjects = {}
    with ranks.together():
        for index, (betas, condition_labels, run_labels) in enumerate(inputs):
            if betas is not None:
                with naming(f"Subject {index}" if len(inputs) > 1 else ""):
                    local_conditions[index], subjects[index] = _check_subject_patterns(
                        betas, condition_labels, run_labels, keeps_voxels
                    )
    all_conditions = ranks.merge(local_conditions)
    for index, conditions in all_conditions.items():
        if conditions.tolist() != all_conditions[0].tolist():
            raise ValueError(
                f"Subject {index} has conditions {conditions.tolist()} but subject 0 has "
                f"{all_conditions[0].tolist()}. Every subject needs every condition in at least "
                "one run."
            )
    return all_conditions[0], subjects


def in_contrasts(subjects: dict[int, SubjectData], ranks: Ranks) -> dict[int, SubjectData]:
    """Return the subjects with designs of Helmert contrasts, as the fit needs them.

    Each run's baseline absorbs the pattern that all conditions have in common, so only contrasts
    between conditions can be estimated.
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
            "Some conditions share no run with the others, so differences between conditions are "
            "confounded with differences between runs. If the runs do not need separate "
            "baselines, give all patterns the same run label."
        )
    return contrasts


def _check_repeats(indicators: Regressors) -> None:
    """Raise an error if there are too few patterns to leave residual degrees of freedom."""
    n_rows, n_conditions = indicators.design.shape
    n_runs = len(indicators.runs)
    n_needed = n_conditions - 1 + n_runs + MIN_RESIDUAL_DOF
    if n_rows < n_needed:
        raise ValueError(
            f"Too few patterns to tell signal from noise: {n_conditions} conditions in "
            f"{n_runs} runs need at least {n_needed} patterns, got {n_rows}. Give a pattern for "
            "each condition in each run or trial, not their average."
        )


def _per_subject(patterns: Any, condition: Any, run: Any) -> list[tuple[Any, ...]]:
    """Return a tuple of patterns, condition labels and run labels for each subject.

    A single list of labels is used for all subjects.
    """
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
        return any(entry is None or np.ndim(entry) > 1 for entry in patterns)
    return np.ndim(patterns) > 2


def _is_nested(labels: Any) -> bool:
    """Whether each entry is a subject's labels, or None for another rank's."""
    return np.iterable(labels) and all(entry is None or np.ndim(entry) for entry in labels)


def _check_subject_patterns(
    patterns: Any, condition: Any, run: Any, keeps_voxels: bool
) -> tuple[Array, SubjectData]:
    """Return one subject's sorted conditions, and its usable patterns ordered by run."""
    data = as_matrix(patterns, "patterns", "observations x voxels")
    check_same_rows({"patterns": patterns, "condition": condition, "run": run})
    conditions, condition_index = _sorted_labels(condition, "condition", len(data))
    runs, run_index = _sorted_labels(run, "run", len(data))
    if len(conditions) < 2:
        raise ValueError(
            f"RSA needs two or more conditions, but the patterns have {len(conditions)}."
        )
    warn_of_similar_names(conditions)
    is_usable = _is_usable(data, conditions[condition_index], runs[run_index])
    if not is_usable.all():
        data = data[is_usable]
        condition_index = condition_index[is_usable]
        runs, run_index = np.unique(runs[run_index][is_usable], return_inverse=True)
    runs_with_one_pattern = runs[np.bincount(run_index) == 1].tolist()
    if runs_with_one_pattern:
        warn(
            f"The runs {runs_with_one_pattern} have one pattern each. A run's baseline absorbs "
            "a single pattern entirely, so these patterns do not affect the result. Check the "
            "run labels."
        )
    run_data = [data[run_index == index] for index in range(len(runs))]
    is_measured = measured_voxels(run_data, [f"run {name}" for name in runs])
    if not is_measured.all():
        data = np.where(is_measured, data, 0) if keeps_voxels else data[:, is_measured]
    order = _interleaved(condition_index, run_index)
    onsets = np.searchsorted(run_index[order], np.arange(len(runs)))
    design = np.eye(len(conditions))[condition_index[order]]
    regressors = build_regressors(design, conditions, design[:, :0], Runs(onsets, len(data)))
    if len(runs) == 1 and len(conditions) < len(data):
        _check_repeats(regressors)
    subject = SubjectData(
        data, regressors, time_cov=CovIdentity(len(data)), space_cov=CovDiagonal(data.shape[1])
    )
    is_in_order = np.all(np.diff(order) > 0)
    if not is_in_order:
        subject = replace(subject, data=data[order])
    return conditions, subject


def _is_usable(data: Array, condition: Array, run: Array) -> Array:
    """Return which patterns to keep, and warn of those that are empty or far too large.

    Bad patterns are kept if their condition has no others, because a hypothesis without condition
    names relies on every condition being present.
    """
    is_usable = np.ones(len(data), bool)
    for cause, rows in unusable_patterns(data, condition, run).items():
        is_usable[rows] = False
        is_needed = ~np.isin(condition[rows], condition[is_usable])
        is_usable[rows[is_needed]] = True
        for reported_rows, outcome in [
            (rows[~is_needed], "are left out"),
            (
                rows[is_needed],
                "are all that their conditions have, so they were kept. Remove those conditions",
            ),
        ]:
            if len(reported_rows):
                names = [f"row {row} ({condition[row]} in run {run[row]})" for row in reported_rows]
                warn(f"{len(reported_rows)} patterns {cause}, and {outcome}: {listing(names)}.")
    return is_usable


def _interleaved(condition_index: Array, run_index: Array) -> Array:
    """Order the rows by run, and spread each condition's repeats evenly over it.

    The tests split a single run into halves, and each half needs every condition. Single trials
    keep their order.
    """
    import pandas as pd

    if condition_index.max() + 1 == len(condition_index):
        return np.argsort(run_index, kind="stable")
    repeats = pd.Series(run_index).groupby([run_index, condition_index])
    progress = (repeats.cumcount() + 0.5) / repeats.transform("size")
    return np.lexsort((condition_index, progress, run_index))


def _sorted_labels(labels: Any, name: str, n_rows: int) -> tuple[Array, Array]:
    """Return the sorted unique labels, and the index of each row's label among them."""
    import pandas as pd

    if np.shape(labels) in [(n_rows, 1), (1, n_rows)]:  # As MATLAB's files hold vectors.
        labels = np.ravel(labels)
    if np.shape(labels) != (n_rows,):
        raise ValueError(
            f"{name} needs a label for each of the {n_rows} rows of patterns (observations x "
            f"voxels), got shape {np.shape(labels)}."
        )
    is_missing = np.asarray(pd.isna(labels))
    if is_missing.any():
        raise ValueError(f"Row {np.argmax(is_missing)} has no {name} label. Label it or remove it.")
    return np.unique(np.array(list(labels)), return_inverse=True)
