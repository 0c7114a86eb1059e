import numpy as np
import pytest
from numpy.testing import assert_allclose

from brainiak_matnormal.metrics import correlation_rmse, naive_rsa, time_segment_matching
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


def test_segment_matching_follows_its_definition():
    rng = np.random.default_rng(0)
    responses = 0.6 * rng.normal(size=(2, 30)) + rng.normal(size=(3, 2, 30))
    scored = (responses - responses.mean(2, keepdims=True)) / responses.std(2, keepdims=True)
    own, others = scored[0], scored[1:].mean(axis=0)
    hits = []
    for t in range(26):
        starts = [u for u in range(26) if u == t or abs(u - t) >= 5]
        windows = [others[:, u : u + 5].ravel() for u in starts]
        hits.append(starts[np.corrcoef(own[:, t : t + 5].ravel(), windows)[0, 1:].argmax()] == t)
    assert 0 < np.mean(hits) < 1
    assert_allclose(time_segment_matching(responses, window=5)[0], np.mean(hits))
