import numpy as np
import pytest
from numpy.testing import assert_allclose

from brainiak_matnormal.matnormal.covs import CovAR1, CovDiagonal, CovIdentity, CovIsotropic
from tests.dense import ar1_cov

CASES = [
    (CovIdentity(6), np.eye(6)),
    (CovIsotropic(6, 2.5), 2.5 * np.eye(6)),
    (CovDiagonal(6, np.arange(1, 7)), np.diag(np.arange(1, 7))),
    (CovAR1(6, -0.4, 2.0, [0, 3, 4]), 4 * ar1_cov(-0.4, [3, 1, 2])),
]


@pytest.mark.parametrize(("cov", "dense"), CASES)
def test_contract(cov, dense):
    x = np.random.default_rng(0).normal(size=(6, 2))
    assert_allclose(cov.solve(x), np.linalg.solve(dense, x))
    assert_allclose(cov.logdet, np.linalg.slogdet(dense)[1])
    assert_allclose(cov.dense(), dense, atol=1e-12)
