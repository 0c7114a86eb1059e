"""Checks of user input. Each error names the argument and the cause."""

import numbers
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from .typing import Array

#: The tolerance for a whole onset, because seconds divided by the TR carry rounding error.
ONSET_ROUNDING = 1e-6


def plain_number(value: Any) -> Any:
    """Convert a NumPy number to a Python one, and a whole float to an int. Leave other values."""
    if isinstance(value, np.generic | np.ndarray) and value.size == 1:
        value = value.item()
    return int(value) if isinstance(value, float) and value.is_integer() else value


def check_count(value: Any, name: str, minimum: int = 1) -> int:
    """Return `value` if it is a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}.")
    return int(value)


def check_positive(value: Any, name: str) -> float:
    """Return `value` if it is a finite number above zero."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be a positive number, got {value!r}.")
    return float(value)


def check_number(value: Any, name: str, minimum: float = -np.inf) -> float:
    """Return `value` if it is a finite number of at least `minimum`."""
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_real and np.isfinite(value) and value >= minimum):
        bound = f" of at least {minimum:g}" if np.isfinite(minimum) else ""
        raise ValueError(f"{name} must be a finite number{bound}, got {value!r}.")
    return float(value)


def check_matrix(values: ArrayLike, name: str, axes: str = "") -> Array:
    """Return a finite, real, non-empty 2-D array, without copying or casting numbers.

    `axes` describes the expected shape in the error message, as in ``"time x voxels"``.
    """
    matrix = as_matrix(values, name, axes)
    # The extremes reveal NaN and infinity without a mask as large as the data.
    if not (np.isfinite(matrix.min()) and np.isfinite(matrix.max())):
        refuse_non_finite(matrix, name)
    return matrix


def as_matrix(values: ArrayLike, name: str, axes: str = "") -> Array:
    """Return a real, non-empty 2-D array, without reading its values."""
    matrix = as_real_array(values, name)
    if matrix.ndim != 2:
        layout = f" ({axes})" if axes else ""
        raise ValueError(f"{name} must be a 2-D array{layout}, got shape {matrix.shape}.")
    if matrix.size == 0:
        raise ValueError(f"{name} is empty: its shape is {matrix.shape}.")
    return matrix


def refuse_non_finite(matrix: Array, name: str, rows: Array | None = None) -> NoReturn:
    """Raise an error that locates the first NaN or infinite value in `matrix`.

    If `matrix` is a selection from a larger array, `rows` are its row numbers in that array.
    """
    row, column = np.unravel_index(np.argmin(np.isfinite(matrix)), matrix.shape)
    kind = "NaN" if np.isnan(matrix[row, column]) else "an infinite value"
    row_number = row if rows is None else rows[row]
    raise ValueError(f"{name} contains {kind}, first at row {row_number}, column {column}.")


def as_real_array(values: ArrayLike, name: str) -> Array:
    """Return `values` as an array of real numbers."""
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries; missing values are not supported.")
    try:
        array = np.asarray(values)
        if array.dtype.kind in "Ob":
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a dense array of numbers: {error}") from error
    if array.dtype.kind not in "iuf":
        raise ValueError(f"{name} must hold real numbers, got dtype {array.dtype}.")
    return array


def as_columns(values: ArrayLike, name: str) -> Array:
    """Return `values` as a real array, turning a 1-D series into a single column."""
    array = as_real_array(values, name)
    return array[:, None] if array.ndim == 1 else array


def check_onsets(scan_onsets: ArrayLike | None, n_timepoints: int | None) -> Array:
    """Return the first index of every run.

    The first run starts at 0, whether or not that is listed. An entry equal to `n_timepoints`, as
    in a cumulative sum of the run lengths, marks the end of the last run and is dropped.
    """
    if scan_onsets is None:
        return np.zeros(1, dtype=int)
    values = np.atleast_1d(as_real_array(scan_onsets, "scan_onsets"))
    is_whole = np.isfinite(values).all() and np.allclose(
        values, values.round(), rtol=0, atol=ONSET_ROUNDING
    )
    if values.ndim != 1 or not is_whole:
        raise ValueError(f"scan_onsets must be a list of whole time indices, got {values}.")
    onsets = values.round().astype(int)
    if np.any(onsets < 0) or (n_timepoints is not None and np.any(onsets > n_timepoints)):
        end = "the number of time points" if n_timepoints is None else n_timepoints
        raise ValueError(
            f"scan_onsets {onsets.tolist()} are out of range: they are indices of time points, and "
            f"must be between 0 and {end}, which marks the end of the last run."
        )
    if np.any(np.diff(onsets) <= 0):
        raise ValueError(f"scan_onsets must increase strictly, got {onsets.tolist()}.")
    return np.union1d([0], onsets[onsets != n_timepoints])


def check_choice(value: Any, name: str, choices: tuple[Any, ...]) -> None:
    """Refuse a value that is not one of `choices`."""
    if np.ndim(value) or value not in choices:
        raise ValueError(f"{name} must be one of {list(choices)}, got {value!r}.")


def check_regressors(
    values: ArrayLike, name: str, data_shape: tuple[int, ...], data_name: str = "X"
) -> Array:
    """Return a float copy of time x regressors that line up with time x voxels data."""
    matrix = check_matrix(as_columns(values, name), name, "time x regressors")
    if len(matrix) != data_shape[0]:
        hint = ""
        if len(matrix) == data_shape[1]:
            hint = f" {data_name} looks transposed: it must be time x voxels."
        elif matrix.shape[1] == data_shape[0]:
            hint = f" {name} looks transposed: it must be time x regressors."
        raise ValueError(
            f"{name} has {len(matrix)} time points but {data_name} has {data_shape[0]}.{hint}"
        )
    return matrix.astype(float)


def as_subject_list(values: Any, name: str, axes: str) -> list[Any]:
    """Return one entry for each subject, from a sequence or a 3-D array."""
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise ValueError(f"{name} must be a list of subjects, got a {type(values).__name__}.")
    is_numeric = isinstance(values, np.ndarray) and values.dtype.kind not in "OU"
    shape = getattr(values, "shape", ())
    if (is_numeric or hasattr(values, "columns")) and len(shape) != 3:
        raise ValueError(
            f"{name} must be a list of subjects, each {axes}, got an array of shape {shape}."
        )
    return list(values)


def column_names(table: Any) -> Array | None:
    """Return the column labels of a data frame, or None for a plain array."""
    if not hasattr(table, "columns"):
        return None
    return np.array(
        [
            "_".join(map(str, label)) if isinstance(label, tuple) else label
            for label in table.columns
        ]
    )


def condition_names(design: Any, n_conditions: int) -> Array:
    """Return a data frame's column labels, or else the columns' indices."""
    names = column_names(design)
    return np.arange(n_conditions) if names is None else names


def check_positive_definite(values: ArrayLike, name: str) -> Array:
    """Return the lower Cholesky factor of a symmetric, positive definite matrix."""
    matrix = check_matrix(values, name).astype(float)
    is_square = matrix.shape[0] == matrix.shape[1]
    if not is_square or np.abs(matrix - matrix.T).max() > 1e-6 * np.abs(matrix).max():
        raise ValueError(f"{name} must be square and symmetric, got shape {matrix.shape}.")
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        smallest = np.linalg.eigvalsh(matrix)[0]
        raise ValueError(
            f"{name} is not positive definite: its smallest eigenvalue is {smallest:.3g}."
        ) from None


def check_columns(values: ArrayLike, name: str, count: int, unit: str) -> Array:
    """Check new time x `unit` data against the `count` of columns that a model was fitted to."""
    matrix = check_matrix(values, name, f"time x {unit}")
    if matrix.shape[1] != count:
        hint = ""
        if len(matrix) == count:
            hint = f" {name} looks transposed: it must be time x {unit}."
        raise ValueError(f"{name} has {matrix.shape[1]} {unit} but the model has {count}.{hint}")
    return matrix


def check_design(values: ArrayLike, name: str, data: Array, data_name: str) -> Array:
    """Return a design matrix of full column rank that leaves residual degrees of freedom."""
    design = check_regressors(values, name, data.shape, data_name)
    if len(design) <= design.shape[1]:
        raise ValueError(
            f"Too few time points: {name} has shape {design.shape}, and a design needs more time "
            "points than regressors."
        )
    lengths = np.linalg.norm(design, axis=0)
    if not lengths.all() or np.linalg.matrix_rank(design / lengths, tol=1e-6) < len(lengths):
        raise ValueError(
            f"{name} has an all-zero or collinear column, so the betas cannot be estimated. "
            "Remove that column."
        )
    if not np.ptp(data, axis=0).any():
        raise ValueError(f"Every voxel of {data_name} is constant.")
    return design


def check_equal_lengths(lengths: dict[int, int]) -> None:
    """Refuse subjects who differ in their number of time points, given by subject index."""
    first, expected = next(iter(lengths.items()))
    for index, length in lengths.items():
        if length != expected:
            raise ValueError(
                f"Different number of samples between subjects: subject {index} has {length} "
                f"time points but subject {first} has {expected}. Each must be voxels x time."
            )


def check_level(level: float) -> None:
    """Refuse a `level` that is not strictly between 0 and 1."""
    if check_positive(level, "level") >= 1:
        raise ValueError(f"level must be between 0 and 1, got {level}.")


@contextmanager
def naming(culprit: str) -> Iterator[None]:
    """Prefix the message of any ValueError in the block with `culprit`, unless that is empty."""
    try:
        yield
    except ValueError as error:
        if not culprit:
            raise
        raise ValueError(f"{culprit}: {error}") from error
