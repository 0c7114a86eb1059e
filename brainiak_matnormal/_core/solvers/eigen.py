"""The leading eigenpairs of a symmetric matrix, given whole or by its products."""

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
    """All eigenvalues of a stack of symmetric matrices, and then only the vectors that are needed.

    That takes half the time of a whole decomposition, which `is_whole` asks for at once.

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
        self._forms = [lapack.dsytrd(one.T, lower=True, lwork=32 * size)[:4] for one in symmetric]
        if size < 2:
            self.values = symmetric[:, 0]
        else:
            self.values = np.array([lapack.dsterf(*form[1:3])[0][::-1] for form in self._forms])

    def vectors(self, counts: Array) -> Array:
        """Return each matrix's leading eigenvectors as columns, and zeros beyond its count."""
        size = self.values.shape[1]
        vectors = self._all_vectors
        if (
            vectors is None and 3 * counts.min() > size
        ):  # For most, a whole decomposition is faster.
            vectors = np.linalg.eigh(self._symmetric)[1]
        if vectors is not None:
            leading = vectors[..., ::-1][..., : counts.max()]
            return leading * (np.arange(counts.max()) < counts[:, None, None])
        found = np.zeros((len(counts), size, counts.max()))
        block = np.ones(size, np.int32)
        ends = np.full(size, size, np.int32)
        for index in np.flatnonzero(counts):
            (reflectors, *bands, scales) = self._forms[index]
            count = counts[index]
            own, failed = lapack.dstein(*bands, self.values[index, count - 1 :: -1], block, ends)
            own[1:] = lapack.dormqr("L", "N", reflectors[1:, :-1], scales, own[1:], 64 * count)[0]
            if failed:
                own = np.linalg.eigh(self._symmetric[index])[1][:, -count:]
            found[index, :, :count] = own[:, ::-1]
        return found


def _eigh(symmetric: Array) -> tuple[Array, Array]:
    """NumPy computes in double precision whatever it is given."""
    if symmetric.dtype != np.float32:
        return np.linalg.eigh(symmetric)
    values, vectors, failures = zip(*(lapack.ssyevd(one.T) for one in symmetric), strict=True)
    if any(failures):
        return np.linalg.eigh(symmetric.astype(float))
    return np.array(values, float), np.array(vectors, float)


def top_eigenpairs(symmetric: Array, count: int) -> tuple[Array, Array]:
    """Return the largest eigenvalues, descending, and eigenvectors with a positive peak."""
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
        The matrix times a block of columns.
    start : ndarray of shape (size, count)
        A guess at the eigenvectors; random columns will do.
    tol : float
        The length of each residual, relative to its eigenvalue, at which to stop.
    agree : callable
        Makes MPI ranks take the same block, so that all stop together.
    """
    size, count = start.shape
    widest = max(_MOST_BLOCKS * count, _LEAST_BASIS)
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
        every, mix = descending_eigh(projected)
        values = every[:count]
        vectors = basis @ mix[:, :count]
        residuals = images @ mix[:, :count] - vectors * values
        allowed = tol * np.maximum(values, 1e-4 * values[0])
        block = residuals[:, column_power(residuals) > allowed**2]
        if basis.shape[1] >= widest:
            kept = agree(mix[:, : widest // 2])
            basis = basis @ kept
            images = images @ kept
            projected = np.diag(every[: widest // 2])
    return values, _with_positive_peaks(vectors)


def _new_directions(block: Array, basis: Array) -> Array:
    """Make `block` orthonormal and orthogonal to `basis`; twice, as its columns may be alike."""
    block = block[:, : len(basis) - basis.shape[1]]
    for _ in range(2 if block.size else 0):
        block = qr(block - basis @ (basis.T @ block), mode="economic", check_finite=False)[0]
    return block


def _with_positive_peaks(vectors: Array) -> Array:
    return vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(vectors.shape[1])])
