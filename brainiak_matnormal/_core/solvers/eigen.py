"""The leading eigenpairs of a symmetric matrix, given explicitly or as a product function."""

import contextlib
from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh, lapack, qr

from ..linalg import column_power, descending_eigh
from ..typing import Array

#: A Krylov basis restarts from half its width once it holds this many blocks.
_MOST_BLOCKS = 6
_LEAST_BASIS = 60
_MOST_STEPS = 500


class Spectra:
    """All eigenvalues of a stack of symmetric matrices, with eigenvectors computed on request.

    Computing only the leading eigenvectors takes half the time of a full decomposition. With
    `is_whole`, the full decomposition is computed at once.

    Attributes
    ----------
    values : ndarray of shape (n_matrices, size)
        Descending.
    """

    def __init__(self, symmetric: Array, is_whole: bool = False) -> None:
        self._symmetric = symmetric
        size = symmetric.shape[1]
        self._all_vectors = None
        if is_whole:
            values, self._all_vectors = _eigh(symmetric)
            self.values = values[:, ::-1]
            return
        # Each holds Householder reflectors, a diagonal, an off-diagonal and the reflectors' scales.
        self._tridiagonals = [
            lapack.dsytrd(matrix.T, lower=True, lwork=32 * size)[:4] for matrix in symmetric
        ]
        if size < 2:
            self.values = symmetric[:, 0]
            return
        ascending = [
            lapack.dsterf(diagonal, off_diagonal)[0]
            for _, diagonal, off_diagonal, _ in self._tridiagonals
        ]
        self.values = np.array([values[::-1] for values in ascending])

    def vectors(self, counts: Array) -> Array:
        """Return ``counts[i]`` leading eigenvectors of matrix i as columns, padded with zeros."""
        size = self.values.shape[1]
        all_vectors = self._all_vectors
        # If over a third of the vectors are needed, a full decomposition is faster.
        if all_vectors is None and 3 * counts.min() > size:
            all_vectors = np.linalg.eigh(self._symmetric)[1]
        if all_vectors is not None:
            leading = all_vectors[..., ::-1][..., : counts.max()]
            return leading * (np.arange(counts.max()) < counts[:, None, None])
        leading = np.zeros((len(counts), size, counts.max()))
        # These tell LAPACK to treat the tridiagonal matrix as a single block.
        blocks = np.ones(size, np.int32)
        block_ends = np.full(size, size, np.int32)
        for index in np.flatnonzero(counts):
            reflectors, diagonal, off_diagonal, scales = self._tridiagonals[index]
            count = counts[index]
            ascending = self.values[index, count - 1 :: -1]
            vectors, failed = lapack.dstein(diagonal, off_diagonal, ascending, blocks, block_ends)
            # Rotate the tridiagonal matrix's eigenvectors back to those of the original matrix.
            vectors[1:] = lapack.dormqr(
                "L", "N", reflectors[1:, :-1], scales, vectors[1:], 64 * count
            )[0]
            if failed:
                vectors = np.linalg.eigh(self._symmetric[index])[1][:, -count:]
            leading[index, :, :count] = vectors[:, ::-1]
        return leading


def _eigh(symmetric: Array) -> tuple[Array, Array]:
    """Decompose a stack of matrices in their own precision, where NumPy would always use double."""
    if symmetric.dtype != np.float32:
        return np.linalg.eigh(symmetric)
    values, vectors, failures = zip(*(lapack.ssyevd(matrix.T) for matrix in symmetric), strict=True)
    if any(failures):
        return np.linalg.eigh(symmetric.astype(float))
    return np.array(values, float), np.array(vectors, float)


def top_eigenpairs(symmetric: Array, count: int) -> tuple[Array, Array]:
    """Return the `count` largest eigenvalues, descending, and their eigenvectors.

    Each eigenvector's sign is chosen so that its entry of largest magnitude is positive.
    """
    size = len(symmetric)
    values = np.empty(0)
    with contextlib.suppress(np.linalg.LinAlgError):
        values, vectors = eigh(symmetric, subset_by_index=(size - count, size - 1))
    # LAPACK's subset driver can fail, or return too few, where eigenvalues are tied.
    if len(values) != count:
        values, vectors = np.linalg.eigh(symmetric)
    return values[::-1][:count], _with_positive_peaks(vectors[:, ::-1][:, :count])


def krylov_eigenpairs(
    times: Callable[[Array], Array],
    start: Array,
    tol: float,
    agree: Callable[[Array], Array] = np.asarray,
) -> tuple[Array, Array]:
    """Return `top_eigenpairs` of a positive semi-definite matrix, by restarted block Lanczos.

    Parameters
    ----------
    times : callable
        Multiplies the matrix by a block of columns.
    start : ndarray of shape (size, count)
        A guess at the eigenvectors; random columns will do.
    tol : float
        The length of each residual, relative to its eigenvalue, at which to stop.
    agree : callable
        Makes MPI ranks take the same block, so that all stop together.
    """
    size, count = start.shape
    max_width = max(_MOST_BLOCKS * count, _LEAST_BASIS)
    basis = np.empty((size, 0))
    images = np.empty((size, 0))
    block = start
    projected = np.empty((0, 0))
    for _ in range(_MOST_STEPS):
        block = agree(_new_directions(block, basis))
        if not block.size:
            break
        basis = np.hstack([basis, block])
        images = np.hstack([images, times(block)])
        projected = np.pad(projected, (0, block.shape[1]))
        projected[-block.shape[1] :] = images[:, -block.shape[1] :].T @ basis  # The lower triangle.
        ritz_values, rotation = descending_eigh(projected)
        values = ritz_values[:count]
        vectors = basis @ rotation[:, :count]
        residuals = images @ rotation[:, :count] - vectors * values
        allowed = tol * np.maximum(values, 1e-4 * values[0])
        block = residuals[:, column_power(residuals) > allowed**2]
        if basis.shape[1] >= max_width:
            kept = agree(rotation[:, : max_width // 2])
            basis = basis @ kept
            images = images @ kept
            projected = np.diag(ritz_values[: max_width // 2])
    return values, _with_positive_peaks(vectors)


def _new_directions(block: Array, basis: Array) -> Array:
    """Return an orthonormal basis of the part of `block` that is orthogonal to `basis`."""
    block = block[:, : len(basis) - basis.shape[1]]
    if not block.size:
        return block
    for _ in range(2):  # One pass is not accurate enough if the columns are nearly collinear.
        block = qr(block - basis @ (basis.T @ block), mode="economic", check_finite=False)[0]
    return block


def _with_positive_peaks(vectors: Array) -> Array:
    peak_rows = np.abs(vectors).argmax(axis=0)
    peaks = vectors[peak_rows, np.arange(vectors.shape[1])]
    return vectors * np.sign(peaks)
