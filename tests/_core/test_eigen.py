import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from brainiak_matnormal._core.linalg import tall_qr
from brainiak_matnormal._core.solvers.eigen import krylov_eigenpairs, top_eigenpairs


@pytest.mark.parametrize("count", [2, 5])
def test_tied_eigenvalues_lose_no_vector(count):
    rng = np.random.default_rng(0)
    for size in range(20, 80):
        axes = np.linalg.qr(rng.normal(size=(size, size - 1)))[0]
        values, vectors = top_eigenpairs(axes @ axes.T, count)
        assert_allclose(values, np.ones(count))
        assert_allclose(vectors.T @ axes @ axes.T @ vectors, np.eye(count), atol=1e-10)


@given(seed=st.integers(0, 999), rank=st.integers(1, 150), count=st.integers(1, 12))
def test_lanczos_finds_what_lapack_finds(seed, rank, count):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(100, rank))
    matrix = root @ root.T
    values, vectors = krylov_eigenpairs(matrix.__matmul__, rng.normal(size=(100, count)), 1e-8)
    assert_allclose(values, top_eigenpairs(matrix, count)[0], atol=1e-7)
    assert_allclose(matrix @ vectors, vectors * values, atol=1e-5)
    assert_allclose(vectors.T @ vectors, np.eye(count), atol=1e-10)


@pytest.mark.parametrize("distinctness", [1, 1e-2, 1e-6, 0])
def test_a_tall_qr_is_orthonormal_however_collinear_or_unequal_the_columns(distinctness):
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(300, 120))
    columns[:, -1] = columns[:, 0] + distinctness * columns[:, -1]
    lengths = 10 ** rng.uniform(-6, 6, 120)
    basis, triangle = tall_qr(columns * lengths)
    assert_allclose(basis.T @ basis, np.eye(120), atol=1e-9)
    assert_allclose(basis @ np.triu(triangle) / lengths, columns, atol=1e-9)
