"""Build a hypothesis from a similarity matrix, a model RDM, features or categories."""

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

#: Tables are often saved with few digits, so this fraction of the largest entry counts as zero.
_ROUNDED = 1e-4

#: A second moment matrix, and the names of its conditions.
_Component = tuple[Array, Names]


class Hypothesis:
    """A model of how similar the conditions' patterns are, to be tested by `compare`.

    The tests do not depend on the scale of the model, or on a pattern common to all conditions.

    If the input has names (the labels of a data frame or series, or the keys of a mapping), they
    are matched to the names of the data's conditions, and any extra conditions are ignored. If
    either side has no names, the order must be that of `conditions_`. The default labels 0, 1, 2,
    ... of a data frame or series do not count as names. A NaN in a matrix or an RDM leaves that
    pair of conditions out.

    Parameters
    ----------
    similarity : array-like of shape (n_conditions, n_conditions)
        A similarity or second-moment matrix, such as a correlation matrix. `compare` also accepts
        such a matrix directly.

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
                "A similarity matrix must be square, but this is a vector. Pass it to "
                "Hypothesis.from_rdm, from_features or from_categories."
            )
        matrix, names = square_with_names(similarity, "The similarity matrix")
        # Leaving out a block of pairs also sets its diagonal to NaN. Use the largest entry there.
        np.fill_diagonal(matrix, np.nan_to_num(np.diag(matrix), nan=np.nanmax(matrix)))
        if np.nan_to_num(matrix).any() and _has_zero_diagonal(matrix):
            raise ValueError(
                "The matrix has a zero diagonal, so it holds dissimilarities: pass it to "
                "Hypothesis.from_rdm."
            )
        if _looks_like_dissimilarities(matrix):
            raise ValueError(
                "The matrix makes conditions less like themselves than like each other. If it "
                "holds dissimilarities, pass it to Hypothesis.from_rdm."
            )
        self._parts: list[_Component] = [(matrix, names)]

    @classmethod
    def from_rdm(cls, rdm: Any) -> Self:
        """Create a hypothesis from a model RDM.

        The dissimilarities are taken as squared distances between patterns, as in rsatoolbox and
        PCM.

        Parameters
        ----------
        rdm : array-like of shape (n_conditions, n_conditions) or (n_pairs,), or rsatoolbox RDMs
            A vector holds the upper triangle, row by row; it may also be a matrix with a single
            row or column. Several rsatoolbox RDMs become `components`. They are squared first if
            their dissimilarity measure is an unsquared distance, such as "euclidean".
        """
        if _is_rdms(rdm):
            names = described_names(rdm.pattern_descriptors)
            components = []
            for squared_rdm in rdm.get_matrices() ** _exponent_for_squared_distances(rdm):
                [(moment, _)] = cls.from_rdm(squared_rdm)._parts
                components.append((moment, names))
            return cls._of(components)
        values = as_real_array(rdm, "The RDM").squeeze()
        if values.ndim == 1:
            if not is_valid_y(values):
                raise ValueError(
                    f"The RDM is a vector of {len(values)} dissimilarities, which cannot be one "
                    "for each pair of conditions: n conditions have n * (n - 1) / 2 pairs."
                )
            rdm = squareform(values.astype(float))
        matrix, names = square_with_names(rdm, "The RDM")
        if not _has_zero_diagonal(matrix):
            raise ValueError(
                "An RDM has a zero diagonal, but this matrix does not. If it holds similarities, "
                "pass it to Hypothesis or compare directly, without from_rdm."
            )
        np.fill_diagonal(matrix, 0)
        # The most distant pair is taken as uncorrelated, which fixes the variance for a share.
        moment = (np.nanmax(matrix) - matrix) / 2
        return cls._of([(moment, names)])

    @classmethod
    def from_features(cls, features: Any) -> Self:
        """Create the hypothesis that each voxel responds to a random linear mixture of features.

        The features are centred but not standardised, so their units matter.

        Parameters
        ----------
        features : array-like of shape (n_conditions, ...), or mapping from conditions' names
            For example, ratings or the activations of a network layer.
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
        """Create the hypothesis that conditions of the same category have a pattern in common.

        Parameters
        ----------
        categories : sequence of shape (n_conditions,), series, or mapping from conditions' names
            Each condition's category.
        """
        import pandas as pd

        is_mapping = isinstance(categories, Mapping)
        if np.ndim(categories) != (0 if is_mapping else 1):
            raise ValueError("categories must hold one label for each condition.")
        series = pd.Series(dict(categories) if is_mapping else categories)
        if series.empty:
            raise ValueError("categories is empty. Give one label for each condition.")
        codes = series.factorize()[0]
        if (codes < 0).any():
            raise ValueError(f"Condition {series.index[np.argmin(codes)]!r} has no category.")
        is_same_category = codes[:, None] == codes
        return cls._of([(is_same_category.astype(float), row_names(categories))])

    @classmethod
    def components(cls, hypotheses: Iterable[Any]) -> Self:
        """Create a weighted sum of `hypotheses`, whose non-negative weights are fitted to the data.

        Each of `hypotheses` may have any form that `compare` accepts.
        """
        if not isinstance(hypotheses, Iterable) and not _is_rdms(hypotheses):
            raise ValueError(f"components takes a list of hypotheses, got {hypotheses!r}.")
        listed = hypotheses.values() if isinstance(hypotheses, Mapping) else hypotheses
        components = []
        for hypothesis in listed:
            components += _as_hypothesis(hypothesis)._parts
        if not components:
            raise ValueError("components needs at least one hypothesis.")
        return cls._of(components)

    def matrices(self, conditions: Sequence[Any] | Array, *, centred: bool = True) -> Array:
        """Return each component as a second moment matrix of `conditions`, in their order.

        The result has shape (n_components, n_conditions, n_conditions), with NaN for pairs that
        are left out. With ``centred=False`` the matrices are not double-centred, and their mean
        diagonal is the one by which shares are scaled.
        """
        if len(conditions) < 3:
            raise ValueError(
                f"Hypotheses need at least three conditions, got {len(conditions)}. To "
                "test whether two conditions differ, use crossvalidate(...).test_distances(), or "
                "--contrast."
            )
        condition_names = as_text(conditions)
        moments = np.array(
            [
                _as_valid_moment(for_conditions(matrix, names, condition_names))
                for matrix, names in self._parts
            ]
        )
        if not centred:
            return moments
        nan_where_left_out = 0 * moments
        return centre(_with_gaps_filled(moments)) + nan_where_left_out

    @classmethod
    def _of(cls, components: list[_Component]) -> Self:
        """Create a hypothesis without the checks of `__init__`."""
        hypothesis = object.__new__(cls)
        hypothesis._parts = components
        return hypothesis

    def __repr__(self) -> str:
        if len(self._parts) > 1:
            return f"<Hypothesis with {len(self._parts)} components>"
        return f"<Hypothesis about {len(self._parts[0][0])} conditions>"


def contrast_basis(n_conditions: int) -> Array:
    """Return orthonormal columns that span all contrasts between the conditions."""
    return helmert(n_conditions).T


def second_moments(hypothesis: Any, conditions: Array) -> Array:
    """Return the uncentred `Hypothesis.matrices` of a hypothesis in any form `compare` accepts."""
    return _as_hypothesis(hypothesis).matrices(conditions, centred=False)


def is_flat(moments: Array) -> bool:
    """Return whether every component predicts equal distances, as independent patterns have."""
    return not departures(_with_gaps_filled(moments)).any()


def _as_hypothesis(model: Any) -> Hypothesis:
    """Convert a similarity matrix or rsatoolbox RDMs to a `Hypothesis`, unless it is one."""
    if isinstance(model, Hypothesis):
        return model
    if isinstance(model, list | tuple) and any(isinstance(entry, Hypothesis) for entry in model):
        raise ValueError("It is a list of hypotheses: pass that to Hypothesis.components.")
    return Hypothesis.from_rdm(model) if _is_rdms(model) else Hypothesis(model)


def _is_rdms(model: Any) -> bool:
    """Recognise an rsatoolbox ``RDMs`` object without importing rsatoolbox."""
    return hasattr(model, "get_matrices") and hasattr(model, "pattern_descriptors")


def _exponent_for_squared_distances(rdms: Any) -> int:
    """Return 2 if rsatoolbox's RDMs hold unsquared distances, and 1 otherwise."""
    measure = str(getattr(rdms, "dissimilarity_measure", None)).lower()
    if measure in ("euclidean", "seuclidean", "mahalanobis"):
        warn(
            f"The RDMs' dissimilarity_measure is {measure!r}, so they are squared before use. "
            "However, rsatoolbox's calc_rdm_unbalanced gives this name to distances that are "
            f"already squared. If yours come from it, set the measure to 'squared {measure}'."
        )
        return 2
    return 2 if measure.startswith("sqrt of") and "rank" not in measure else 1


def square_with_names(table: Any, name: str) -> _Component:
    """Check that `table` is a symmetric matrix, and return it with its conditions' names.

    The rows of a data frame are put in the order of its columns.
    """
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
        raise ValueError(
            f"{name} names its rows {rows} but its columns {columns}. Use the same names for both."
        )
    if not _is_symmetric(matrix):
        raise ValueError(
            f"{name} is not symmetric. Fill in both triangles, or average it with its transpose."
        )
    labels = columns if are_names(columns) else rows
    names = [labels] if are_names(labels) else []
    return (matrix + matrix.T) / 2, names


def _rounding_error(matrix: Array) -> float:
    return _ROUNDED * np.nanmax(np.abs(matrix))


def _is_symmetric(matrix: Array) -> bool:
    return np.allclose(matrix, matrix.T, rtol=0, atol=_rounding_error(matrix), equal_nan=True)


def _has_zero_diagonal(matrix: Array) -> bool:
    return np.abs(np.nan_to_num(np.diag(matrix))).max() <= _rounding_error(matrix)


def _looks_like_dissimilarities(matrix: Array) -> bool:
    """Return whether the diagonal is lower on average than the other entries."""
    return np.trace(centre(_with_gaps_filled(matrix))) < -_rounding_error(matrix)


def _with_gaps_filled(moments: Array) -> Array:
    """Give each pair that is NaN in any of the matrices the mean distance of the other pairs."""
    is_nan = np.isnan(moments).reshape(-1, *moments.shape[-2:])
    gaps = np.logical_or.reduce(is_nan)
    return filled(moments, gaps) if gaps.any() else moments


def _as_valid_moment(matrix: Array) -> Array:
    """Add as much of the identity as makes the centred matrix positive semi-definite.

    Ranks and other dissimilarities may be valid squared distances only after a constant is added.
    If nothing is left of the matrix after centring, the identity is returned.
    """
    moment = centre(_with_gaps_filled(matrix))
    n_conditions = len(matrix)
    largest = np.abs(moment).max()
    if largest <= 1e-12 * np.nanmax(np.abs(matrix)):
        nan_where_left_out = 0 * matrix
        return np.eye(n_conditions) + nan_where_left_out
    if np.isnan(matrix).any():
        return matrix
    cholesky_failed = dpotrf(moment + 1e-9 * largest * np.eye(n_conditions))[1]
    if not cholesky_failed:
        return matrix
    ridge = -min(np.linalg.eigvalsh(moment)[0], 0)
    if np.trace(moment) + ridge * (n_conditions - 1) <= 1e-9 * largest:
        return np.eye(n_conditions)
    return matrix + ridge * np.eye(n_conditions)
