"""Intervals and tests of connectivity."""

from itertools import permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from brainiak_matnormal.isc import MNISFC


def test_the_jackknife_is_the_loop_over_subjects():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(60, 3, 1)) + rng.normal(size=(60, 3, 6))
    data[:, 1, 2] = np.nan

    def mean_correlation(subjects):
        pairs = [
            np.corrcoef(data[..., i].T, data[..., j].T)[:3, 3:]
            for i, j in permutations(subjects, 2)
        ]
        return np.nanmean(pairs, axis=0)

    test, whole = MNISFC("identity").fit(data).test(data), mean_correlation(range(6))
    squares = sum((mean_correlation(np.delete(range(6), i)) - whole) ** 2 for i in range(6))
    assert_allclose(test.estimate, whole)
    assert_allclose(test.se[0], np.sqrt([5 / 6, 4 / 5, 5 / 6] * squares[0]))


def test_the_diagonal_holds_its_level_where_the_fit_is_biased_upward():
    noise = lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=(100, 150, 8)), axis=0)
    model = MNISFC().fit(noise)
    test = model.test(noise)
    assert np.diag(model.isfc_).mean() > 0.04 > 0.01 > abs(np.diag(test.estimate).mean())
    assert max(np.mean(np.diag(test.pvalue) <= 0.05), np.mean(test.pvalue <= 0.05)) < 0.06
    assert test.corrected_pvalue.min() > 0.05


def test_two_groups_differ_only_where_their_responses_do():
    rng, group = np.random.default_rng(0), np.repeat(["a", "b"], [8, 12])
    response = rng.normal(size=(300, 3, 1)).repeat(20, axis=2)
    response[:, 1, 8:] = response[:, 0, 8:]
    data = response + rng.normal(size=response.shape)
    test = (model := MNISFC().fit(data)).test(data, group=group)
    assert np.argwhere(test.corrected_pvalue <= 0.05).tolist() == [[0, 1], [1, 0]]
    assert (
        test.lower[0, 1]
        < 0.5 - np.corrcoef(response[:, :2, 0].T)[0, 1] / 2
        < test.upper[0, 1] + 0.02
    )
    with pytest.raises(ValueError, match="one of two labels"):
        model.test(data, group=np.arange(20) % 3)


def test_a_rare_region_holds_its_level():
    rng, rejected = np.random.default_rng(0), []
    response = np.linalg.qr(rng.normal(size=(100, 2)))[0][..., None] * 10
    model = MNISFC("identity").fit(response + rng.normal(size=(100, 2, 5)))
    for _ in range(300):
        data = response + rng.normal(size=(100, 2, 20))
        data[:, 0, 3:] = np.nan
        rejected.append(model.test(data).pvalue[0, 1] <= 0.05)
    assert np.mean(rejected) < 0.08
    data[:, 0, 2] = np.nan
    assert np.isnan(model.test(data).pvalue).tolist() == [[True, True], [True, False]]


def test_the_fitted_runs_are_kept():
    data = (
        np.random.default_rng(0).normal(size=(80, 3, 6)) + 5 * (np.arange(80) > 39)[:, None, None]
    )
    assert MNISFC("identity").fit(data, [0, 40]).test(data).corrected_pvalue.min() > 0.05
