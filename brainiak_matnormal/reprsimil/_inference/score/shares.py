"""Whether a hypothesis's share of the patterns' variance differs between subjects.

One subject's ratio is unstable, so a share is the ratio of two means over subjects: of the variance
that a hypothesis explains, and of the total. With regressors x, it is ``x' beta``, where

    sum over subjects of x (explained - total x' beta) = 0.

Standard errors are the jackknife's. But where the total is near zero, a ratio is biased and its
standard error too small. So a difference must also pass a score test, which takes the variance from
the residuals under the null, as Fieller's method does.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import null_space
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
        Two-sided; and corrected for the number of regions by Holm's method, which counts only
        those that could be tested.
    shares : dict of label to ndarray of shape (n_regions,)
        Each group's share, at the mean of any covariates. It is empty for a variable of numbers.
    pairs : dict of (label, label) to ShareTest
        The second group's share less the first's, for each two groups. These p-values are not
        corrected for the number of pairs.
    """

    estimate: Array
    se: Array
    pvalue: Array
    corrected_pvalue: Array
    shares: dict[Any, Array] = field(default_factory=dict)
    pairs: dict[tuple[Any, Any], "ShareTest"] = field(default_factory=dict)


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
    design = _design(variable, covariates, subject, len(above))
    group_rows = _group_rows(design)
    pairs = list(combinations(group_rows, 2))
    contrasts = [np.eye(design.columns.shape[1])[1 : 1 + design.n_tested]]
    contrasts += [(group_rows[second] - group_rows[first])[None] for first, second in pairs]
    n_regions = above.shape[1]
    n_columns = design.columns.shape[1]
    tests = np.empty((len(contrasts), 3, n_regions))
    coefficients = np.empty((n_regions, n_columns))
    # The jackknife holds a matrix over the regressors for each subject and region.
    for block in column_blocks(design.columns.size * n_columns, n_regions, least=1):
        fit = _ShareRegression(above[design.rows, block], below[design.rows, block], design)
        tests[:, :, block] = [fit.test(contrast) for contrast in contrasts]
        coefficients[block] = np.where(fit.is_valid[:, None], fit.coefficients, np.nan)
    (estimate, se, pvalue), *of_pairs = tests
    return ShareTest(
        estimate,
        se,
        pvalue,
        holm(pvalue),
        shares={label: coefficients @ row for label, row in group_rows.items()},
        pairs={
            pair: ShareTest(own[0], own[1], own[2], holm(own[2]))
            for pair, own in zip(pairs, of_pairs, strict=True)
        },
    )


class _Design(NamedTuple):
    """A constant, `n_tested` centred columns of the variable, and the covariates'.

    They are for the `rows` that have every value, and `units` numbers those rows' subjects.
    `labels` are the groups, of which each but the first has a column.
    """

    columns: Array
    n_tested: int
    units: Array
    rows: Array
    labels: list[Any]


class _Jackknife:
    """Solves ``sum of x (value - weight x' beta) = 0`` by region, and without each subject.

    `weights` and values are rows x regions, with zeros where they are missing. `members` is
    subjects x rows, and `has_data` regions x subjects.
    """

    def __init__(self, columns: Array, weights: Array, members: Array, has_data: Array) -> None:
        products = np.einsum("nv,ni,nj->vnij", weights, columns, columns)
        self.gram = products.sum(axis=1)
        self.inverse = np.linalg.pinv(self.gram, hermitian=True)
        grams_without = self.gram[:, None] - np.einsum("un,vnij->vuij", members, products)
        self._inverses_without = np.linalg.pinv(grams_without, hermitian=True)
        self._columns = columns
        self._members = members
        self._has_data = has_data

    def fit(self, values: Array) -> tuple[Array, Array]:
        """Return each region's coefficients and their covariance."""
        targets = values.T[..., None] * self._columns
        target = targets.sum(axis=1)
        coefficients = (self.inverse @ target[..., None])[..., 0]
        targets_without = target[:, None] - self._members @ targets
        without = (self._inverses_without @ targets_without[..., None])[..., 0]
        changes = (without - coefficients[:, None]) * self._has_data[..., None]
        shrinkage = 1 - 1 / np.maximum(self._has_data.sum(axis=1), 1)
        return coefficients, changes.swapaxes(1, 2) @ changes * shrinkage[:, None, None]


class _ShareRegression:
    """The regression of the share in some regions, given rows x regions."""

    def __init__(self, explained: Array, total: Array, design: _Design) -> None:
        self._scales = np.r_[1, design.columns[:, 1:].std(axis=0)]
        self._columns = columns = design.columns / self._scales
        self._is_there = is_there = np.isfinite(explained + total)
        self._explained, self._total = np.where(is_there, [explained, total], 0)
        self._members = members = np.eye(design.units.max() + 1)[design.units].T
        has_data = (members @ is_there).T > 0
        self._most_dof = has_data.sum(axis=1) - _between_subjects(columns, members)

        self._of_ratios = _Jackknife(columns, self._total, members, has_data)
        self._of_means = _Jackknife(columns, 1.0 * is_there, members, has_data)
        coefficients, self._covariance = self._of_ratios.fit(self._explained)
        self.coefficients = coefficients / self._scales
        gram = self._of_ratios.gram
        self.is_valid = np.linalg.eigvalsh(gram)[:, 0] > 1e-9 * np.abs(gram).max(axis=(1, 2))

    def test(self, contrast: Array) -> tuple[Array, Array, Array]:
        """Return the estimate and its standard error, if `contrast` has one row, and the p-value.

        The test is Hotelling's, with degrees of freedom that allow for small and unequal groups
        (Tipton and Pustejovsky, 2015). For one row, those are Satterthwaite's.
        """
        estimate = self.coefficients @ contrast.T
        size = len(contrast)
        scaled = contrast / self._scales
        covariance = scaled @ self._covariance @ scaled.T
        precisions = np.linalg.pinv([covariance, self._null_covariance(scaled)])
        squared = np.einsum("vi,tvij,vj->tv", estimate, precisions, estimate).min(axis=0)
        dof = self._dof(scaled)
        residual_dof = dof - size + 1
        statistic = squared / size * residual_dof / np.maximum(dof, 1)
        is_valid = self.is_valid & (residual_dof >= 1 - 1e-9)
        has_estimate = is_valid & (size == 1)
        return (
            np.where(has_estimate, estimate[:, 0], np.nan),
            np.where(has_estimate, np.sqrt(np.maximum(covariance[:, 0, 0], 0)), np.nan),
            np.where(is_valid, snedecor.sf(statistic, size, np.maximum(residual_dof, 1)), np.nan),
        )

    def _null_covariance(self, contrast: Array) -> Array:
        """Return the contrast's covariance, from the residuals of the fit in which it is zero."""
        kept = null_space(contrast)
        inverse = kept @ np.linalg.pinv(kept.T @ self._of_ratios.gram @ kept) @ kept.T
        coefficients = np.einsum("vij,vj->iv", inverse, self._explained.T @ self._columns)
        residuals = self._explained - self._total * (self._columns @ coefficients)
        to_contrast = contrast @ self._of_ratios.inverse @ self._of_means.gram
        return to_contrast @ self._of_means.fit(residuals)[1] @ to_contrast.swapaxes(1, 2)

    def _dof(self, contrast: Array) -> Array:
        influence = contrast @ self._of_ratios.inverse @ self._columns.T * self._is_there.T[:, None]
        whitened = np.linalg.pinv(influence @ influence.swapaxes(1, 2), hermitian=True) @ influence
        weights = np.sum(influence * whitened, axis=1) @ self._members.T
        n_entries = len(contrast) * (len(contrast) + 1) / 2
        dof = n_entries / np.maximum(np.sum(weights**2, axis=1), 1e-300)
        return np.minimum(dof, self._most_dof)


def _group_rows(design: _Design) -> dict[Any, Array]:
    """Return each group's regressors, with the covariates at their mean."""
    if not design.labels:
        return {}
    tested = slice(1, 1 + design.n_tested)
    rows = np.zeros((len(design.labels), design.columns.shape[1]))
    rows[:, 0] = 1
    rows[:, tested] = design.columns[:, tested].min(axis=0) + np.eye(len(rows))[:, 1:]
    return dict(zip(design.labels, rows, strict=True))


def _design(variable: Any, covariates: Any, subject: Any, count: int) -> _Design:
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
    values = tables["variable"].iloc[rows, 0].infer_objects()
    labels = [] if pd.api.types.is_numeric_dtype(values) else list(_levels(values).cat.categories)
    return _Design(design, tested.shape[1], units, rows, labels)


def _levels(column: Any) -> Any:
    return column.astype("category").cat.remove_unused_categories()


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
                raise ValueError(
                    f"{name} needs one value for each of the {count} subjects, but has "
                    f"{len(table)} rows and {table.shape[1]} columns."
                )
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
        levels = _levels(column)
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
