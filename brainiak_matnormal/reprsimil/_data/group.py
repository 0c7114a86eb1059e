"""Validation of arguments that have one entry per subject, possibly spread over MPI ranks."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._core.checks import as_subject_list, naming
from ..._core.mpi import Ranks
from .subject import SubjectData, check_subject


def check_subjects(
    ranks: Ranks, X: Any, design: Any, nuisance: Any, scan_onsets: Any, **options: Any
) -> dict[int, SubjectData]:
    """Check this rank's subjects, and put their conditions in the first subject's order.

    `options` are passed on to `check_subject`.
    """
    with ranks.together():
        inputs = per_subject(X, design, nuisance, scan_onsets)
    ranks.check_held_once([arrays[0] for arrays in inputs])
    subjects = {}
    with ranks.together():
        for index, (data, subject_design, confounds, onsets) in enumerate(inputs):
            if data is not None:
                with naming(f"Subject {index}"):
                    subjects[index] = check_subject(
                        data, subject_design, confounds, onsets, **options
                    )
    conditions = ranks.merge(
        {index: subject.regressors.conditions.tolist() for index, subject in subjects.items()}
    )
    for index, names in conditions.items():
        if set(names) != set(conditions[0]):
            raise ValueError(
                f"Subject {index} has conditions {names} but subject 0 has {conditions[0]}. "
                "All subjects' designs must have the same conditions."
            )
    return {index: _reordered(subject, conditions[0]) for index, subject in subjects.items()}


def per_subject(X: Any, design: Any, nuisance: Any, scan_onsets: Any) -> list[tuple[Any, ...]]:
    """Return a tuple of data, design, nuisance and onsets for each subject.

    An argument that is not a list of arrays is used for all subjects.
    """
    datasets = as_subject_list(X, "X", "time x voxels")
    if not datasets:
        raise ValueError("X is empty. Pass a list with a time x voxels array for each subject.")
    columns = [datasets]
    others = [(design, "design", 2), (nuisance, "nuisance", 2), (scan_onsets, "scan_onsets", 1)]
    for value, name, n_axes in others:
        is_list = isinstance(value, list | tuple) and any(
            entry is None or getattr(entry, "ndim", 0) or np.ndim(entry) >= n_axes
            for entry in value
        )
        if not is_list and getattr(value, "ndim", 0) <= n_axes:
            value = [value] * len(datasets)
        if len(value) != len(datasets):
            raise ValueError(f"{name} has {len(value)} subjects but X has {len(datasets)}.")
        columns.append(list(value))
    return list(zip(*columns, strict=True))


def for_each_subject(
    method: Callable[..., Any], models: list[Any], X: Any, scan_onsets: Any, design: Any = None
) -> list[Any]:
    """Call ``method(model, data[, design], onsets)`` for each subject; None gives None."""
    inputs = per_subject(X, design, None, scan_onsets)
    if len(inputs) != len(models):
        raise ValueError(f"X has {len(inputs)} subjects but the model has {len(models)}.")
    results: list[Any] = [None] * len(models)
    for index, (data, subject_design, _, onsets) in enumerate(inputs):
        if data is not None:
            with naming(f"Subject {index}"):
                if models[index] is None:
                    raise ValueError(
                        "This subject was fitted on another MPI rank. Pass its data on that rank, "
                        "and None on this one."
                    )
                arrays = (data,) if design is None else (data, subject_design)
                results[index] = method(models[index], *arrays, onsets)
    return results


def unzip(pairs: list[Any]) -> tuple[list[Any], list[Any]]:
    """Turn a list of pairs into two lists; None stays None in both."""
    return [pair and pair[0] for pair in pairs], [pair and pair[1] for pair in pairs]


def _reordered(subject: SubjectData, names: list[Any]) -> SubjectData:
    """Return the subject with the columns of its design in the order of `names`."""
    old = subject.regressors
    order = [old.conditions.tolist().index(name) for name in names]
    new = replace(old, design=old.design[:, order], conditions=old.conditions[order])
    return replace(subject, regressors=new)
