"""The subjects' series, checked and standardised, and the regions that each of them lacks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.checks import as_columns, as_matrix, as_subject_list, refuse_non_finite
from .._core.labels import check_same_rows, column_labels, in_order
from .._core.typing import Array
from .._core.warn import warn
from ..matnormal._algebra.runs import Runs


@dataclass(frozen=True)
class Standardised:
    """What is fitted: regions that two subjects have, in the subjects who have any of them.

    Attributes
    ----------
    series : list of ndarray of shape (n_timepoints, n_fitted_regions)
        Without the runs' means, in units of `sd`, and zero where a subject lacks a region.
    has_region : ndarray of shape (n_fitted_subjects, n_fitted_regions)
    sd : ndarray of shape (n_regions,)
        Zero for a region that is constant in every subject, and NaN for another that is left out.
    is_fitted : ndarray of shape (n_subjects,)
    """

    series: list[Array]
    has_region: Array
    sd: Array
    is_fitted: Array

    def in_data_units(self, cov: Array) -> Array:
        """Turn a covariance of the fitted regions into one of all regions."""
        full = np.zeros((len(self.sd), len(self.sd)))
        full[np.ix_(self.sd > 0, self.sd > 0)] = cov
        return full * np.outer(self.sd, self.sd)


def check_subjects(X: Any) -> list[Array]:
    """Return each subject's time x regions, with NaN for what is missing."""
    if isinstance(X, np.ndarray) and X.ndim in (2, 3):
        X = list(np.moveaxis(X, -1, 0))
    named = {f"Subject {i}": x for i, x in enumerate(as_subject_list(X, "X", "time x regions"))}
    if len(named) < 2:
        raise ValueError(f"Shared connectivity needs at least two subjects, got {len(named)}.")
    check_same_rows(named)
    labels = next(filter(None, map(column_labels, named.values())), None)
    subjects = [_as_series(in_order(x, labels, name, "regions"), name) for name, x in named.items()]
    for name, subject in zip(named, subjects, strict=True):
        if subject.shape != subjects[0].shape:
            raise ValueError(
                f"{name} has {subject.shape} time points x regions, but subject 0 has "
                f"{subjects[0].shape}."
            )
    return subjects


def _as_series(values: Any, name: str) -> Array:
    if np.ma.is_masked(values):
        values = values.astype(float).filled(np.nan)
    series = as_matrix(as_columns(values, name), name, "time x regions")
    if np.isinf(series).any():
        refuse_non_finite(np.where(np.isnan(series), 0, series), name)
    return np.ascontiguousarray(series, dtype=float)


def standardise(subjects: list[Array], runs: Runs) -> Standardised:
    """A subject lacks a region that is constant there, or that has any NaN."""
    if runs.n_timepoints - len(runs) < 2:
        raise ValueError(
            f"Too few time points: {runs.n_timepoints} in {len(runs)} runs. At least "
            f"{len(runs) + 2} are needed, because each run's mean is removed."
        )
    centred = [runs.center_exactly(subject) for subject in subjects]
    powers = np.array([np.mean(subject**2, axis=0) for subject in centred])
    has_region = powers > 0
    _check_gaps(subjects, has_region)
    counts = has_region.sum(axis=0)
    is_kept = counts > 1
    if not is_kept.any():
        raise ValueError(
            "No region has usable data in two subjects or more. A subject's region is usable if "
            "it varies over time and has no NaN."
        )
    sd = np.sqrt(np.nansum(powers, axis=0) / np.maximum(counts, 1))
    sd[~is_kept & (powers != 0).any(axis=0)] = np.nan
    if len(lost := np.flatnonzero(np.isnan(sd))):
        warn(
            f"Fewer than two subjects have usable data (not constant, no NaN) in the regions "
            f"{lost}, so the results for those regions are NaN."
        )
    is_fitted = has_region[:, is_kept].sum(axis=1) > 0
    series = [
        np.where(has_region[i], centred[i], 0)[:, is_kept] / sd[is_kept]
        for i in np.flatnonzero(is_fitted)
    ]
    return Standardised(series, has_region[np.ix_(is_fitted, is_kept)], sd, is_fitted)


def _check_gaps(subjects: list[Array], has_region: Array) -> None:
    """Refuse a subject who lacks all of several regions, and warn of series with some NaN."""
    partial = []
    for index, gaps in enumerate(map(np.isnan, subjects)):
        if gaps.shape[1] > 1 and not has_region[index].any():
            cause = "contains NaN in every region" if gaps.any() else "has only constant regions"
            raise ValueError(
                f"Subject {index} {cause}. Leave the subject out or, if only some time points are "
                "missing, leave those out in all subjects."
            )
        partial += [(index, region) for region in np.flatnonzero(gaps.any(0) & ~gaps.all(0))]
    if partial:
        warn(
            f"{len(partial)} series contain some NaN, and are left out entirely. The first is "
            f"region {partial[0][1]} of subject {partial[0][0]}."
        )
