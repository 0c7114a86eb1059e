"""Whether a hypothesis's share of the patterns' variance differs between subjects.

One subject's ratio is unstable, so a share is the ratio of two means over subjects: of the variance
that a hypothesis explains, and of the total. With regressors x, it is ``x' beta``, where

    sum over subjects of x (explained - total x' beta) = 0.

Standard errors are the jackknife's.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import f as snedecor

from ...._core.checks import as_real_array
from ...._core.labels import check_same_rows
from ...._core.linalg import column_blocks
from ...._core.statistics.corrections import holm
from ...._core.threads import limit_threads
from ...._core.typing import Array
from ...._core.warn import warn


@dataclass(frozen=True)
class ShareTest:
    """The outcome of `group_share`; NaN where the subjects' patterns have no variance to share.

    Attributes
    ----------
    estimate, se : ndarray of shape (n_regions,)
        The second group's share less the first's, or the slope along a covariate. They are NaN
        for more than two groups.
    pvalue, corrected_pvalue : ndarray of shape (n_regions,)
        Two-sided; and corrected for the number of regions by Holm's method.
    """

    estimate: Array
    se: Array
    pvalue: Array
    corrected_pvalue: Array


@limit_threads
def group_share(
    explained: ArrayLike,
    total: ArrayLike,
    variable: Any,
    covariates: Any = None,
    subject: Any = None,
) -> ShareTest:
    """Test in each region whether a hypothesis's share depends on `variable`.

    Parameters
    ----------
    explained, total : array-like of shape (n_subjects, n_regions)
        The subjects' `RegionComparison.explained` and `total` of one hypothesis. NaN is missing.
    variable, covariates, subject
        As in `Comparison.test_share`.

    Returns
    -------
    ShareTest
    """
    above, below = (
        as_real_array(x, "explained and total").astype(float) for x in (explained, total)
    )
    if above.ndim != 2 or above.shape != below.shape:
        raise ValueError(f"explained and total must be subjects x regions, got {above.shape}.")
    design, n_tested, units, rows = _design(variable, covariates, subject, len(above))
    estimate, se, pvalue = np.empty((3, above.shape[1]))
    # The jackknife holds a matrix over the regressors for each subject and region.
    for block in column_blocks(design.size * design.shape[1], above.shape[1], least=1):
        test = _jackknife_test(above[rows, block], below[rows, block], design, n_tested, units)
        estimate[block], se[block], pvalue[block] = test
    return ShareTest(estimate, se, pvalue, holm(pvalue))


def _jackknife_test(
    explained: Array, total: Array, design: Array, n_tested: int, units: Array
) -> tuple[Array, Array, Array]:
    """Return the estimate, its standard error and the p-value, given rows x regions."""
    scales = np.r_[1, design[:, 1:].std(axis=0)]
    design = design / scales
    is_there = np.isfinite(explained + total)
    members = np.eye(units.max() + 1)[units].T
    tested = slice(1, 1 + n_tested)

    products = np.einsum("nv,ni,nj->vnij", np.where(is_there, total, 0), design, design)
    targets = np.where(is_there, explained, 0).T[..., None] * design
    gram, target = products.sum(axis=1), targets.sum(axis=1)
    inverse = np.linalg.pinv(gram, hermitian=True)
    estimate = (inverse @ target[..., None])[:, tested, 0]

    grams_without = gram[:, None] - np.einsum("un,vnij->vuij", members, products)
    targets_without = target[:, None] - members @ targets
    without = (np.linalg.pinv(grams_without) @ targets_without[..., None])[..., tested, 0]
    has_data = (members @ is_there).T > 0
    count = has_data.sum(axis=1)
    changes = (without - estimate[:, None]) * has_data[..., None]
    covariance = changes.swapaxes(1, 2) @ changes * (1 - 1 / np.maximum(count, 1))[:, None, None]
    wald = np.einsum("vi,vij,vj->v", estimate, np.linalg.pinv(covariance), estimate) / n_tested

    # Satterthwaite's count of the subjects that bear on the estimate, for unequal groups.
    weights = np.sum((inverse[:, tested] @ design.T) ** 2, axis=1) * is_there.T @ members.T
    dof = weights.sum(axis=1) ** 2 / np.maximum(np.sum(weights**2, axis=1), 1e-300)
    dof = np.minimum(dof, count - _between_subjects(design, members))
    is_valid = (np.linalg.eigvalsh(gram)[:, 0] > 1e-9 * np.abs(gram).max(axis=(1, 2))) & (dof >= 1)
    has_estimate = is_valid & (n_tested == 1)
    return (
        np.where(has_estimate, estimate[:, 0] / scales[1], np.nan),
        np.where(has_estimate, np.sqrt(covariance[:, 0, 0]) / scales[1], np.nan),
        np.where(is_valid, snedecor.sf(wald, n_tested, np.maximum(dof, 1)), np.nan),
    )


def _design(
    variable: Any, covariates: Any, subject: Any, count: int
) -> tuple[Array, int, Array, Array]:
    """Return the regressors, how many after the constant are tested, their subjects and rows."""
    import pandas as pd

    tables = _tables({"variable": variable, "covariates": covariates, "subject": subject}, count)
    rows = np.flatnonzero(pd.concat(tables, axis=1).notna().all(axis=1))
    if len(rows) < count:
        warn(f"{count - len(rows)} of {count} rows lack a value, and are left out of the test.")
    units = np.arange(len(rows))
    if subject is not None:
        units = pd.factorize(tables["subject"].iloc[rows, 0])[0]
    tested, further = (
        _columns(tables.get(name, pd.DataFrame(index=range(count))).iloc[rows], name, units)
        for name in ("variable", "covariates")
    )
    design = np.hstack([np.ones((len(rows), 1)), tested, further])
    unit_free = design / np.maximum(np.abs(design).max(axis=0, initial=0), 1e-300)
    ranks = {np.linalg.matrix_rank(unit_free[units != unit]) for unit in np.unique(units)}
    if not tested.size or ranks != {design.shape[1]}:
        raise ValueError(
            "variable must vary, apart from the covariates, and each group needs two subjects. "
            "Each covariate must vary apart from the others, in two subjects or more."
        )
    return design, tested.shape[1], units, rows


def _tables(given: dict[str, Any], count: int) -> dict[str, Any]:
    import pandas as pd

    check_same_rows(given)
    tables = {}
    for name, values in given.items():
        if name != "covariates" and isinstance(values, Mapping):
            raise ValueError(f"{name} must list a value for each subject in their order.")
        if values is not None:
            tables[name] = table = pd.DataFrame(values).reset_index(drop=True)
            if len(table) != count or (name != "covariates" and table.shape[1] != 1):
                raise ValueError(f"{name} needs a value for each of {count} rows: {table.shape}.")
    return tables


def _columns(table: Any, name: str, units: Array) -> Array:
    """Return centred numbers, and for other values an indicator of each level but the first."""
    import pandas as pd

    columns = [np.empty((len(table), 0))]
    for label, column in table.infer_objects().items():
        whose = repr(label) if isinstance(label, str) else name
        if pd.api.types.is_numeric_dtype(column):
            columns.append(column.to_numpy(float)[:, None])
            if np.isinf(columns[-1]).any():
                raise ValueError(f"{whose} has an infinite value.")
            continue
        levels = column.astype("category").cat.remove_unused_categories()
        for level in (x for x in levels.cat.categories if len(set(units[levels == x])) < 2):
            raise ValueError(
                f"Of those with all values, one subject alone is {level!r} in {whose}, and each "
                "group needs two subjects."
            )
        columns.append(pd.get_dummies(levels, drop_first=True).to_numpy(float))
    return (joined := np.hstack(columns)) - joined.sum(axis=0) / max(len(joined), 1)


def _between_subjects(design: Array, members: Array) -> int:
    """Count the regressors that are constant within every subject."""
    means = members @ design / members.sum(axis=1, keepdims=True)
    return int(np.isclose(members.T @ means, design).all(axis=0).sum())
