import numpy as np
import pytest
from numpy.testing import assert_allclose

from brainiak_matnormal.metrics import correlation_rmse, naive_rsa
from brainiak_matnormal.simulate import example_covariance


def test_rmse_of_the_identity_on_the_example():
    assert_allclose(correlation_rmse(np.eye(16), example_covariance()), 0.6 * np.sqrt(12) / 16)
    with pytest.raises(ValueError, match="square and alike"):
        correlation_rmse(np.eye(3), np.eye(4))


def test_naive_rsa_correlates_least_squares_patterns():
    rng = np.random.default_rng(0)
    data, design, nuisance = (rng.normal(size=(30, n)) for n in (20, 3, 2))
    columns = np.hstack([design, nuisance, np.repeat(np.eye(2), 15, axis=0)])
    expected = np.corrcoef(np.linalg.lstsq(columns, data)[0][:3])
    assert_allclose(naive_rsa(np.c_[data, np.ones(30)], design, nuisance, [0, 15]), expected)
