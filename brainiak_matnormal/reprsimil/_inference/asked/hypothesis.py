"""A hypothesis about how conditions' patterns relate, from whatever form a researcher has it in."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from scipy.linalg import helmert
from scipy.linalg.lapack import dpotrf
from scipy.spatial.distance import is_valid_y, squareform

from ...._core.checks import as_matrix, as_real_array, check_matrix, refuse_non_finite
from ...._core.labels import column_labels
from ...._core.typing import Array
from ...._core.warn import warn
from ..score.regression import centred as centre
from ..score.regression import departures, filled
from .condition_names import (
    Names,
    are_names,
    as_text,
    described_names,
    for_conditions,
    row_labels,
    row_names,
)

#: Tables are often saved with few digits, so this share of the largest entry counts as zero.
_ROUNDED = 1e-4

#: A second moment, and its conditions.
_Part = tuple[Array, Names]


class Hypothesis:
    """What a theory says of the conditions' patterns, up to a scale and a pattern common to all.

    Names, in a data frame's or a series' labels or a mapping's keys, are matched to those of the
    conditions, of which they may hold more. Without names on both sides, the order must be that
    of `conditions_`. A data frame's or a series' labels 0, 1, 2, ... count as none. NaN in a matrix
    or an RDM leaves that pair out.

    Parameters
    ----------
    similarity : array-like of shape (n_conditions, n_conditions)
        A similarity or second-moment matrix, such as correlations. `compare` takes it bare too.

    Examples
    --------
    >>> animacy = Hypothesis.from_categories({"cat": "alive", "face": "alive", "shoe": "made"})
    >>> size = Hypothesis.from_features([[0.5], [0.2], [0.3]])
    >>> Hypothesis.components([animacy, size])
    <Hypothesis with 2 components>
    """

    def __init__(self, similarity: Any) -> None:
        if as_real_array(similarity, "The similarity matrix").ndim == 1:
            raise ValueError(
                "A similarity matrix is square, but this is a vector. Pass it to "
                "Hypothesis.from_rdm, from_features or from_categories."
            )
        matrix, names = square_with_names(similarity, "The similarity matrix")
        # Leaving out blocks of pairs also blanks the diagonal, which is then the largest entry.
        np.fill_diagonal(matrix, np.nan_to_num(np.diag(matrix), nan=np.nanmax(matrix)))
        if np.nan_to_num(matrix).any() and _has_zero_diagonal(matrix):
            raise ValueError(
                "The matrix has a zero diagonal, so it holds dissimilarities: pass it to "
                "Hypothesis.from_rdm."
            )
        if _is_upside_down(matrix):
            raise ValueError(
                "The matrix makes conditions less like themselves than like each other. If it "
                "holds dissimilarities, pass it to Hypothesis.from_rdm."
            )
        self._parts: list[_Part] = [(matrix, names)]

    @classmethod
    def from_rdm(cls, rdm: Any) -> Self:
        """Take dissimilarities as squared distances between patterns, as rsatoolbox and PCM do.

        Parameters
        ----------
        rdm : array-like of shape (n_conditions, n_conditions) or (n_pairs,), or rsatoolbox RDMs
            A vector is the upper triangle, row by row; one row or one column of them will do.
            Several RDMs become `components`, and they are squared if their measure is a root,
            such as "euclidean".
        """
        if _is_rdms(rdm):
            names = described_names(rdm.pattern_descriptors)
            squared = rdm.get_matrices() ** _power(rdm)
            return cls._of([(cls.from_rdm(one)._parts[0][0], names) for one in squared])
        if (pairs := as_real_array(rdm, "The RDM").squeeze()).ndim == 1:
            if not is_valid_y(pairs):
                raise ValueError(f"{len(pairs)} dissimilarities are not one for each pair.")
            rdm = squareform(pairs.astype(float))
        matrix, names = square_with_names(rdm, "The RDM")
        if not _has_zero_diagonal(matrix):
            raise ValueError("An RDM has a zero diagonal. Pass a similarity matrix as it is.")
        np.fill_diagonal(matrix, 0)
        # The most distant pair is taken as uncorrelated, which fixes the variance for a share.
        return cls._of([((np.nanmax(matrix) - matrix) / 2, names)])

    @classmethod
    def from_features(cls, features: Any) -> Self:
        """Let each voxel respond to a random mixture of the features, in the units that they have.

        Parameters
        ----------
        features : array-like of shape (n_conditions, ...), or mapping from conditions' names
            Such as ratings, or a network layer's activations.
        """
        rows = list(features.values()) if isinstance(features, Mapping) else features
        values = as_real_array(rows, "features")
        if values.ndim and values.size:
            values = values.reshape(len(values), -1)
        matrix = check_matrix(values, "features", "conditions x features").astype(float)
        centred = matrix - matrix.mean(axis=0)
        return cls._of([(centred @ centred.T, row_names(features))])

    @classmethod
    def from_categories(cls, categories: Any) -> Self:
        """Let the conditions of one category share a pattern.

        Parameters
        ----------
        categories : sequence of shape (n_conditions,), series, or mapping from conditions' names
            Each condition's category.
        """
        import pandas as pd

        if np.ndim(categories) != (0 if isinstance(categories, Mapping) else 1):
            raise ValueError("categories must hold one label for each condition.")
        series = pd.Series(dict(categories) if isinstance(categories, Mapping) else categories)
        if series.empty:
            raise ValueError("categories is empty.")
        codes = series.factorize()[0]
        if (codes < 0).any():
            raise ValueError(f"Condition {series.index[np.argmin(codes)]!r} has no category.")
        return cls._of([(1.0 * (codes[:, None] == codes), row_names(categories))])

    @classmethod
    def components(cls, hypotheses: Iterable[Any]) -> Self:
        """Add up `hypotheses`, each as `compare` takes one, with fitted non-negative weights."""
        if not isinstance(hypotheses, Iterable) and not _is_rdms(hypotheses):
            raise ValueError(f"components takes a list of hypotheses, got {hypotheses!r}.")
        listed = hypotheses.values() if isinstance(hypotheses, Mapping) else hypotheses
        parts = [part for one in listed for part in _as_hypothesis(one)._parts]
        if not parts:
            raise ValueError("components needs at least one hypothesis.")
        return cls._of(parts)

    def matrices(self, conditions: Sequence[Any] | Array, *, centred: bool = True) -> Array:
        """Return each component as a second moment of `conditions`, in their order.

        The result has shape (n_components, n_conditions, n_conditions), with NaN for a pair that
        is left out. Unless it is `centred`, its diagonal has the mean by which shares are scaled.
        """
        if len(conditions) < 3:
            raise ValueError(
                f"Hypotheses need at least three conditions, got {len(conditions)}. To "
                "test whether two conditions differ, use crossvalidate(...).test_distances(), or "
                "--contrast."
            )
        names = as_text(conditions)
        moments = np.array([_realisable(for_conditions(*part, names)) for part in self._parts])
        return centre(_without_gaps(moments)) + 0 * moments if centred else moments

    @classmethod
    def _of(cls, parts: list[_Part]) -> Self:
        hypothesis = object.__new__(cls)
        hypothesis._parts = parts
        return hypothesis

    def __repr__(self) -> str:
        if len(self._parts) > 1:
            return f"<Hypothesis with {len(self._parts)} components>"
        return f"<Hypothesis about {len(self._parts[0][0])} conditions>"


def contrast_basis(n_conditions: int) -> Array:
    """Return orthonormal columns that span all that the conditions do not have in common."""
    return helmert(n_conditions).T


def second_moments(hypothesis: Any, conditions: Array) -> Array:
    """Return `Hypothesis.matrices`, not centred, of any hypothesis that `compare` takes."""
    return _as_hypothesis(hypothesis).matrices(conditions, centred=False)


def is_flat(moments: Array) -> bool:
    """Whether the components say no more than that patterns are independent."""
    return not departures(_without_gaps(moments)).any()


def _as_hypothesis(given: Any) -> Hypothesis:
    if isinstance(given, Hypothesis):
        return given
    if isinstance(given, list | tuple) and any(isinstance(one, Hypothesis) for one in given):
        raise ValueError("It is a list of hypotheses: pass that to Hypothesis.components.")
    return Hypothesis.from_rdm(given) if _is_rdms(given) else Hypothesis(given)


def _is_rdms(given: Any) -> bool:
    return hasattr(given, "get_matrices") and hasattr(given, "pattern_descriptors")


def _power(rdms: Any) -> int:
    """Return what turns rsatoolbox's RDMs into squared distances."""
    measure = str(getattr(rdms, "dissimilarity_measure", None)).lower()
    if is_plain := measure in ("euclidean", "seuclidean", "mahalanobis"):
        warn(
            f"The RDMs' measure is {measure!r}, so they are squared. calc_rdm_unbalanced gives "
            f"that name to distances that already are: for those, set it to 'squared {measure}'."
        )
    return 2 if is_plain or (measure.startswith("sqrt of") and "rank" not in measure) else 1


def square_with_names(table: Any, name: str) -> _Part:
    """Return a symmetric matrix, with a data frame's rows in the order of its columns."""
    matrix = as_matrix(table, name).astype(float)
    if np.isinf(matrix).any() or np.isnan(matrix).all():
        refuse_non_finite(matrix, name)
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"{name} must be square, got shape {matrix.shape}. For conditions x features, use "
            "Hypothesis.from_features."
        )
    rows = row_labels(table)
    columns = as_text(column_labels(table) or [])
    if rows != columns and sorted(rows) == sorted(columns):
        matrix = matrix[[rows.index(label) for label in columns]]
        rows = columns
    if are_names(rows) and are_names(columns) and rows != columns:
        raise ValueError(f"{name} names its rows {rows} but its columns {columns}.")
    if not _is_symmetric(matrix):
        raise ValueError(
            f"{name} is not symmetric. Fill in both triangles, or average it with its transpose."
        )
    labels = columns if are_names(columns) else rows
    return (matrix + matrix.T) / 2, [labels] if are_names(labels) else []


def _is_symmetric(matrix: Array) -> bool:
    return np.allclose(matrix, matrix.T, 0, _ROUNDED * np.nanmax(np.abs(matrix)), equal_nan=True)


def _has_zero_diagonal(matrix: Array) -> bool:
    return np.abs(np.nan_to_num(np.diag(matrix))).max() <= _ROUNDED * np.nanmax(np.abs(matrix))


def _is_upside_down(matrix: Array) -> bool:
    return np.trace(centre(_without_gaps(matrix))) < -_ROUNDED * np.nanmax(np.abs(matrix))


def _without_gaps(moments: Array) -> Array:
    gaps = np.logical_or.reduce(np.isnan(moments).reshape(-1, *moments.shape[-2:]))
    return filled(moments, gaps) if gaps.any() else moments


def _realisable(matrix: Array) -> Array:
    """Return the matrix with as much of the identity as patterns would need.

    Ranks and other dissimilarities need not be distances until a constant is added to them.
    """
    moment = centre(_without_gaps(matrix))
    size = len(matrix)
    if (largest := np.abs(moment).max()) <= 1e-12 * np.nanmax(np.abs(matrix)):
        return np.eye(size) + 0 * matrix
    if np.isnan(matrix).any() or not dpotrf(moment + 1e-9 * largest * np.eye(size))[1]:
        return matrix
    lift = -min(np.linalg.eigvalsh(moment)[0], 0)
    is_flat = np.trace(moment) + lift * (size - 1) <= 1e-9 * largest
    return np.eye(size) if is_flat else matrix + lift * np.eye(size)
