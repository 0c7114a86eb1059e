"""The checked inputs of one subject's RSA fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.checks import check_count, check_matrix, check_regressors, condition_names
from ..._core.labels import check_same_rows, column_labels
from ..._core.typing import Array
from ...matnormal._fitting.resolve import resolve_cov, resolve_time_cov
from ...matnormal.covs import CovBase
from .regressors import Regressors, build_regressors


@dataclass(frozen=True)
class SubjectData:
    """One subject's data and regressors, and the covariances that a fit updates in place."""

    data: Array
    regressors: Regressors
    time_cov: CovBase
    space_cov: CovBase
    voxel_names: list[str] | None = None

    def rank(self, requested: int | None) -> int:
        """Return the checked rank of U."""
        n_conditions = self.regressors.n_conditions
        rank = n_conditions if requested is None else check_count(requested, "rank")
        if rank > n_conditions:
            raise ValueError(f"rank={rank} exceeds the design's {n_conditions} conditions.")
        return rank


def check_subject(
    X: Any,
    design: Any,
    nuisance: Any,
    scan_onsets: Any,
    covs: tuple[CovBase | str, CovBase | str] = ("ar1", "diagonal"),
    one_baseline: bool = False,
    needs_rest: bool = True,
) -> SubjectData:
    """Check one subject's arrays against each other and against the covariances."""
    data = check_matrix(X, "X", "time x voxels")
    matrix = check_regressors(design, "design", data.shape)  # First, to name a transposed X.
    time_cov, runs = resolve_time_cov(covs[0], len(data), scan_onsets)
    space_cov = resolve_cov(covs[1], data.shape[1], "space_cov")
    if nuisance is None or np.shape(nuisance) == (len(data), 0):
        confounds = np.empty((len(data), 0))
    else:
        confounds = check_regressors(nuisance, "nuisance", data.shape)
    check_same_rows({"X": X, "design": design, "nuisance": nuisance})
    conditions = condition_names(design, matrix.shape[1])
    regressors = build_regressors(matrix, conditions, confounds, runs, one_baseline)
    regressors.check_identified(needs_rest)
    return SubjectData(data, regressors, time_cov, space_cov, column_labels(X))


def nuisance_rank(n_nureg: Any) -> int | None:
    """Return the checked number of nuisance time courses, or None to choose it."""
    is_auto = isinstance(n_nureg, str) and n_nureg == "auto"
    return None if is_auto else check_count(n_nureg, "n_nureg", 0)
