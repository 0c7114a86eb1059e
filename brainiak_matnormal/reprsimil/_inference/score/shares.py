"""Test whether a hypothesis's share of the patterns' variance differs between subjects.

One subject's ratio is unstable, so a share is the ratio of two means over subjects: of the variance
that a hypothesis explains, and of the total. With regressors x, the share is ``x' beta``, where

    sum over subjects of x (explained - total x' beta) = 0.

The standard errors come from the jackknife. But if the total is near zero, the ratio is biased and
its standard error is too small. So a difference must also pass a score test, which estimates the
variance from the residuals under the null hypothesis, as Fieller's method does.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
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
    """The result of `group_share`; NaN in regions where the total variance is not positive.

    Attributes
    ----------
    estimate, se : ndarray of shape (n_regions,)
        The second group's share minus the first's, or the slope along a numeric variable, with its
        standard error. Both are NaN for more than two groups.
    pvalue, corrected_pvalue : ndarray of shape (n_regions,)
        The two-sided p-value, uncorrected and Holm-corrected for the number of regions that could
        be tested.
    shares : dict of label to ndarray of shape (n_regions,)
        Each group's share, at the mean of any covariates. It is empty for a numeric variable.
    pairs : dict of (label, label) to ShareTest
        For each pair of groups, the test of the second group's share minus the first's. These
        p-values are not corrected for the number of pairs.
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
    explained_values = as_real_array(explained, "explained and total").astype(float)
    total_values = as_real_array(total, "explained and total").astype(float)
    if explained_values.ndim != 2 or explained_values.shape != total_values.shape:
        raise ValueError(
            "explained and total must both have shape (n_subjects, n_regions), got "
            f"{explained_values.shape} and {total_values.shape}."
        )
    n_rows, n_regions = explained_values.shape
    design = _design(variable, covariates, subject, n_rows)
    n_columns = design.columns.shape[1]
    group_rows = _group_rows(design)
    pairs = list(combinations(group_rows, 2))
    overall_contrast = np.eye(n_columns)[1 : 1 + design.n_tested]
    pair_contrasts = [(group_rows[second] - group_rows[first])[None] for first, second in pairs]
    contrasts = [overall_contrast, *pair_contrasts]

    tests = np.empty((len(contrasts), 3, n_regions))
    coefficients = np.empty((n_regions, n_columns))
    # Work in blocks: the jackknife holds a matrix of the regressors for each subject and region.
    for block in column_blocks(design.columns.size * n_columns, n_regions, least=1):
        fit = _ShareRegression(
            explained_values[design.rows, block], total_values[design.rows, block], design
        )
        tests[:, :, block] = [fit.test(contrast) for contrast in contrasts]
        coefficients[block] = np.where(fit.is_valid[:, None], fit.coefficients, np.nan)

    overall_test, *pair_tests = (
        ShareTest(estimate=estimate, se=se, pvalue=pvalue, corrected_pvalue=holm(pvalue))
        for estimate, se, pvalue in tests
    )
    return replace(
        overall_test,
        shares={label: coefficients @ row for label, row in group_rows.items()},
        pairs=dict(zip(pairs, pair_tests, strict=True)),
    )


class _Design(NamedTuple):
    """The second-level design matrix. A row is a subject, or one session of a subject.

    Attributes
    ----------
    columns : ndarray of shape (n_rows, n_columns)
        A constant, then the centred columns of the variable, then those of the covariates.
    n_tested : int
        The number of the variable's columns.
    subject_codes : ndarray of shape (n_rows,)
        The subject of each row, numbered from zero.
    rows : ndarray of shape (n_rows,)
        The indices of the input rows that have no missing value, and so are used.
    labels : list
        The groups, each of which except the first has a column. Empty for a numeric variable.
    """

    columns: Array
    n_tested: int
    subject_codes: Array
    rows: Array
    labels: list[Any]


class _Jackknife:
    """Solves ``sum of x (value - weight x' beta) = 0`` in each region, leaving out each subject.

    `weights` and the values are rows x regions, with zeros where they are missing. `membership` is
    subjects x rows, and `has_data` is regions x subjects.
    """

    def __init__(self, columns: Array, weights: Array, membership: Array, has_data: Array) -> None:
        # The axes are n: row; v: region; u: subject; i, j: regressors.
        products = np.einsum("nv,ni,nj->vnij", weights, columns, columns)
        self.gram = products.sum(axis=1)
        self.inverse = np.linalg.pinv(self.gram, hermitian=True)
        jackknife_grams = self.gram[:, None] - np.einsum("un,vnij->vuij", membership, products)
        self._jackknife_inverses = np.linalg.pinv(jackknife_grams, hermitian=True)
        self._columns = columns
        self._membership = membership
        self._has_data = has_data

    def fit(self, values: Array) -> tuple[Array, Array]:
        """Return each region's coefficients and their jackknife covariance."""
        row_targets = values.T[..., None] * self._columns
        target = row_targets.sum(axis=1)
        coefficients = (self.inverse @ target[..., None])[..., 0]
        jackknife_targets = target[:, None] - self._membership @ row_targets
        jackknife_coefficients = (self._jackknife_inverses @ jackknife_targets[..., None])[..., 0]
        changes = (jackknife_coefficients - coefficients[:, None]) * self._has_data[..., None]
        n_subjects = np.maximum(self._has_data.sum(axis=1), 1)
        covariance = changes.swapaxes(1, 2) @ changes * (1 - 1 / n_subjects)[:, None, None]
        return coefficients, covariance


class _ShareRegression:
    """The regression of the share on the design. `explained` and `total` are rows x regions."""

    def __init__(self, explained: Array, total: Array, design: _Design) -> None:
        self._scales = np.r_[1, design.columns[:, 1:].std(axis=0)]
        self._columns = design.columns / self._scales
        self._is_present = np.isfinite(explained + total)
        self._explained, self._total = np.where(self._is_present, [explained, total], 0)
        n_subjects = design.subject_codes.max() + 1
        self._membership = np.eye(n_subjects)[design.subject_codes].T
        has_data = (self._membership @ self._is_present).T > 0
        n_between = _n_between_subject_columns(self._columns, self._membership)
        self._max_dof = has_data.sum(axis=1) - n_between

        self._ratio_fit = _Jackknife(self._columns, self._total, self._membership, has_data)
        unit_weights = self._is_present.astype(float)
        self._mean_fit = _Jackknife(self._columns, unit_weights, self._membership, has_data)
        coefficients, self._covariance = self._ratio_fit.fit(self._explained)
        self.coefficients = coefficients / self._scales
        gram = self._ratio_fit.gram
        smallest_eigenvalue = np.linalg.eigvalsh(gram)[:, 0]
        self.is_valid = smallest_eigenvalue > 1e-9 * np.abs(gram).max(axis=(1, 2))

    def test(self, contrast: Array) -> tuple[Array, Array, Array]:
        """Return the estimate, its standard error and the p-value of `contrast` in each region.

        The first two are NaN if the contrast has several rows. The test is Hotelling's, with
        degrees of freedom that allow for small and unequal groups (Tipton and Pustejovsky, 2015).
        For one row, those are Satterthwaite's.
        """
        estimate = self.coefficients @ contrast.T
        n_rows = len(contrast)
        scaled_contrast = contrast / self._scales
        covariance = scaled_contrast @ self._covariance @ scaled_contrast.T
        # The smaller of the Wald statistic and the score statistic counts.
        precisions = np.linalg.pinv([covariance, self._null_covariance(scaled_contrast)])
        t_squared = np.einsum("vi,tvij,vj->tv", estimate, precisions, estimate).min(axis=0)
        dof = self._dof(scaled_contrast)
        residual_dof = dof - n_rows + 1
        f_statistic = t_squared / n_rows * residual_dof / np.maximum(dof, 1)
        pvalue = snedecor.sf(f_statistic, n_rows, np.maximum(residual_dof, 1))
        se = np.sqrt(np.maximum(covariance[:, 0, 0], 0))
        is_valid = self.is_valid & (residual_dof >= 1 - 1e-9)
        has_estimate = is_valid & (n_rows == 1)
        return (
            np.where(has_estimate, estimate[:, 0], np.nan),
            np.where(has_estimate, se, np.nan),
            np.where(is_valid, pvalue, np.nan),
        )

    def _null_covariance(self, contrast: Array) -> Array:
        """Return the contrast's covariance, from the residuals of the fit in which it is zero."""
        null_basis = null_space(contrast)
        null_gram = null_basis.T @ self._ratio_fit.gram @ null_basis
        null_inverse = null_basis @ np.linalg.pinv(null_gram) @ null_basis.T
        coefficients = np.einsum("vij,vj->iv", null_inverse, self._explained.T @ self._columns)
        residuals = self._explained - self._total * (self._columns @ coefficients)
        to_contrast = contrast @ self._ratio_fit.inverse @ self._mean_fit.gram
        _, residual_covariance = self._mean_fit.fit(residuals)
        return to_contrast @ residual_covariance @ to_contrast.swapaxes(1, 2)

    def _dof(self, contrast: Array) -> Array:
        """Return each region's degrees of freedom, which are few if a few subjects dominate."""
        influence = contrast @ self._ratio_fit.inverse @ self._columns.T
        influence = influence * self._is_present.T[:, None]
        whitened = np.linalg.pinv(influence @ influence.swapaxes(1, 2), hermitian=True) @ influence
        subject_leverages = np.sum(influence * whitened, axis=1) @ self._membership.T
        n_covariances = len(contrast) * (len(contrast) + 1) / 2
        dof = n_covariances / np.maximum(np.sum(subject_leverages**2, axis=1), 1e-300)
        return np.minimum(dof, self._max_dof)


def _group_rows(design: _Design) -> dict[Any, Array]:
    """Return each group's row of the design matrix, with the covariates at their mean."""
    if not design.labels:
        return {}
    n_groups = len(design.labels)
    tested = slice(1, 1 + design.n_tested)
    rows = np.zeros((n_groups, design.columns.shape[1]))
    rows[:, 0] = 1
    # The indicators are centred, so the minimum of each is its value outside the group.
    rows[:, tested] = design.columns[:, tested].min(axis=0) + np.eye(n_groups)[:, 1:]
    return dict(zip(design.labels, rows, strict=True))


def _design(variable: Any, covariates: Any, subject: Any, n_rows: int) -> _Design:
    """Build the design from the complete rows, and check that the jackknife can fit it."""
    import pandas as pd

    tables = _tables({"variable": variable, "covariates": covariates, "subject": subject}, n_rows)
    rows = np.flatnonzero(pd.concat(tables, axis=1).notna().all(axis=1))
    if len(rows) < n_rows:
        warn(
            f"{n_rows - len(rows)} of {n_rows} rows lack a value of the variable, a covariate or "
            "the subject, and are left out of the test."
        )
    if subject is None:
        subject_codes = np.arange(len(rows))
    else:
        subject_codes = pd.factorize(tables["subject"].iloc[rows, 0])[0]

    def columns_of(name: str) -> Array:
        table = tables.get(name, pd.DataFrame(index=range(n_rows)))
        return _columns(table.iloc[rows], name, subject_codes)

    tested = columns_of("variable")
    columns = np.hstack([np.ones((len(rows), 1)), tested, columns_of("covariates")])
    normalised = columns / np.maximum(np.abs(columns).max(axis=0, initial=0), 1e-300)
    jackknife_ranks = {
        np.linalg.matrix_rank(normalised[subject_codes != code])
        for code in np.unique(subject_codes)
    }
    if not tested.size or jackknife_ranks != {columns.shape[1]}:
        raise ValueError(
            "The effect of variable cannot be estimated. The variable and each covariate must vary "
            "and must not be collinear, even if any one subject is left out. In particular, each "
            "group needs two subjects."
        )
    values = tables["variable"].iloc[rows, 0].infer_objects()
    is_numeric = pd.api.types.is_numeric_dtype(values)
    return _Design(
        columns=columns,
        n_tested=tested.shape[1],
        subject_codes=subject_codes,
        rows=rows,
        labels=[] if is_numeric else list(_as_categorical(values).cat.categories),
    )


def _as_categorical(column: Any) -> Any:
    return column.astype("category").cat.remove_unused_categories()


def _tables(arguments: dict[str, Any], n_rows: int) -> dict[str, Any]:
    """Convert each argument that is not None to a data frame, and check its shape."""
    import pandas as pd

    check_same_rows(arguments)
    tables = {}
    for name, values in arguments.items():
        needs_one_column = name != "covariates"
        if needs_one_column and isinstance(values, Mapping):
            raise ValueError(
                f"{name} cannot be a dict. Give a list with a value for each subject, in the order "
                "of the subjects."
            )
        if values is None:
            continue
        table = pd.DataFrame(values).reset_index(drop=True)
        if len(table) != n_rows or (needs_one_column and table.shape[1] != 1):
            raise ValueError(
                f"{name} needs one value for each of the {n_rows} subjects, but has "
                f"{len(table)} rows and {table.shape[1]} columns."
            )
        tables[name] = table
    return tables


def _columns(table: Any, name: str, subject_codes: Array) -> Array:
    """Return centred regressors: numeric columns as they are, and labels dummy-coded."""
    import pandas as pd

    columns = [np.empty((len(table), 0))]
    for label, column in table.infer_objects().items():
        column_name = repr(label) if isinstance(label, str) else name
        if pd.api.types.is_numeric_dtype(column):
            numbers = column.to_numpy(float)
            if np.isinf(numbers).any():
                raise ValueError(f"{column_name} has an infinite value.")
            columns.append(numbers[:, None])
            continue
        levels = _as_categorical(column)
        for level in levels.cat.categories:
            if len(set(subject_codes[levels == level])) < 2:
                raise ValueError(
                    f"Among the subjects with no missing values, only one is {level!r} in "
                    f"{column_name}, but each group needs two subjects."
                )
        columns.append(pd.get_dummies(levels, drop_first=True).to_numpy(float))
    regressors = np.hstack(columns)
    return regressors - regressors.sum(axis=0) / max(len(regressors), 1)


def _n_between_subject_columns(columns: Array, membership: Array) -> int:
    """Count the regressors that are constant within every subject."""
    subject_means = membership @ columns / membership.sum(axis=1, keepdims=True)
    is_constant = np.isclose(membership.T @ subject_means, columns).all(axis=0)
    return int(is_constant.sum())
