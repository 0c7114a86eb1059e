"""Small pieces of dense linear algebra that several models need."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dpstrf, dtrtri

from .typing import Array

#: The usual number of entries in a block of `column_blocks`.
_BLOCK_ENTRIES = 2**19

#: From this size on, methods that use a Cholesky factor are faster despite their extra steps.
_LARGE = 100

#: Variance inflation factors that add up to this leave a Cholesky QR orthonormal to about 1e-10.
_MOST_INFLATION = 1e6


def psd_root(cov: Array) -> Array:
    """Return the symmetric square root of `cov`, its negative eigenvalues clipped."""
    values, vectors = np.linalg.eigh(cov)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def squared_distances(moment: Array) -> Array:
    """Return the squared Euclidean distances between vectors whose Gram matrix is `moment`."""
    squared_norms = np.diag(moment)
    return np.add.outer(squared_norms, squared_norms) - 2 * moment


def cov_to_corr(cov: Array) -> Array:
    """Convert covariances to correlations. A variable without variance is uncorrelated."""
    sd = np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))
    sd = np.where(sd > 0, sd, 1.0)
    corr = sd[..., None] * sd[..., None, :]
    np.divide(cov, corr, out=corr)
    np.einsum("...ii->...i", corr)[:] = 1.0
    return np.clip(corr, -1, 1, out=corr)


def gram_root(gram: Array, tolerance: float = -1) -> Array:
    """Return R with ``R @ R.T == gram`` and as many columns as `gram` has rank.

    Pivots below `tolerance` count as zero; by default, those that double precision cannot resolve.
    """
    factor, pivots, rank, _ = dpstrf(gram, tol=tolerance, lower=True)
    return np.tril(factor[:, :rank])[np.argsort(pivots)]


def descending_eigh(symmetric: Array) -> tuple[Array, Array]:
    """Return eigenvalues clipped at zero, largest first, and their eigenvectors."""
    values, vectors = np.linalg.eigh(symmetric)
    return np.maximum(values[..., ::-1], 0), np.ascontiguousarray(vectors[..., ::-1])


def pseudo_inverse(gram: Array, least: float | None = None) -> Array:
    """Return the pseudo-inverse of a Gram matrix, dropping eigenvalues of at most `least`.

    By default, `least` is 1e-10 times the largest eigenvalue.
    """
    if least is not None and len(gram) >= _LARGE:
        if np.linalg.norm(gram) <= least:
            return np.zeros(gram.shape)
        triangle, failed = dpotrf(gram)
        if not failed:
            root = dtrtri(triangle)[0]
            # If the inverse's trace is below 1 / least, every eigenvalue is above least.
            if np.sum(root**2) * least < 1:
                return root @ root.T
    values, vectors = np.linalg.eigh(gram)
    is_kept = values > (1e-10 * max(values[-1], 0) if least is None else least)
    root = vectors[:, is_kept] / np.sqrt(values[is_kept])
    return root @ root.T


def tall_qr(columns: Array) -> tuple[Array, Array]:
    """Return the thin QR decomposition of a tall matrix.

    With many columns that are far from collinear, a Cholesky QR takes a third of the time.
    """
    if columns.shape[1] >= _LARGE:
        gram = columns.T @ columns
        triangle, failed = dpotrf(gram)
        if not failed:
            inverse = dtrtri(triangle)[0]
            if np.diag(gram) @ column_power(inverse.T) < _MOST_INFLATION:
                return columns @ inverse, triangle
    return np.linalg.qr(columns)


def lower_triangular(factor: Array) -> Array:
    """Rotate the columns of a tall `factor` to lower-triangular form, diagonal non-negative."""
    lower = np.linalg.qr(factor.T)[1].T
    return lower * np.where(np.diag(lower) < 0, -1.0, 1.0)


def nearest_orthonormal(matrix: Array) -> Array:
    """Return the matrix with orthonormal columns that is closest to a tall `matrix`."""
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return left @ right


def column_power(matrix: Array) -> Array:
    """Return each column's sum of squares."""
    return np.einsum("ij,ij->j", matrix, matrix)


def column_blocks(n_rows: int, n_columns: int, least: int = 256) -> list[slice]:
    """Cut columns into blocks wide enough for BLAS and small enough to cost little memory."""
    width = max(least, _BLOCK_ENTRIES // max(n_rows, 1))
    return [slice(i, min(i + width, n_columns)) for i in range(0, n_columns, width)]


def count_components(spectrum: Array, n_rows: int, n_columns: int) -> Array:
    """Estimate a matrix's rank: count the squared singular values that stand out from the noise.

    Each value in `spectrum` is compared with Gavish and Donoho's (2014) optimal hard threshold for
    the matrix that remains once the larger components are removed. At least half of the components
    are always treated as noise. Leading axes of `spectrum` hold several matrices of one shape.
    """
    removed = np.arange(min(min(n_rows, n_columns) // 2, spectrum.shape[-1]))
    short = min(n_rows, n_columns) - removed
    long = max(n_rows, n_columns) - removed
    remaining_power = np.cumsum(spectrum[..., ::-1], axis=-1)[..., ::-1]
    noise_var = remaining_power[..., removed] / (short * long)
    aspect = short / long
    factor = 2 * (aspect + 1) + 8 * aspect / (aspect + 1 + np.sqrt(aspect**2 + 14 * aspect + 1))
    stands_out = spectrum[..., removed] > factor * long * noise_var
    return np.cumprod(stands_out, axis=-1).sum(axis=-1)


def zscore_rows(series: Array) -> Array:
    """Standardise each row; a constant one becomes zero."""
    # Subtracting the first value makes a constant row exactly zero, whatever its mean rounds to.
    shifted = series - series[:, :1].astype(float)
    centred = shifted - shifted.mean(axis=1, keepdims=True)
    sd = centred.std(axis=1, keepdims=True)
    return centred / np.where(sd > 0, sd, 1)
