"""The faster paths of a searchlight, each against the plain one."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from brainiak_matnormal.reprsimil import MNRSA, RegionRSA
from brainiak_matnormal.reprsimil._data import regressors
from brainiak_matnormal.reprsimil._inference import region_tests
from brainiak_matnormal.reprsimil._inference.score import pooled
from brainiak_matnormal.simulate import event_design, random_covariance, simulate_rsa

TRUTH, RIVAL = (random_covariance(10, 2, seed) for seed in (0, 1))
HYPOTHESES = {"truth": TRUTH, "rival": RIVAL}
OVERLAPPING = [np.arange(first, first + 30) for first in range(0, 270, 10)]


@pytest.fixture(scope="module")
def arrays():
    """Only the first third of the voxels respond."""
    sim = simulate_rsa(300, 4, 0.25, U=TRUTH, random_state=0)
    sim.data[:, 100:] -= sim.response[:, 100:]
    return sim.data, sim.design, None, sim.scan_onsets


def compared(arrays, regions=OVERLAPPING, **options):
    return RegionRSA(regions, lag=0, random_state=0).compare(HYPOTHESES, *arrays, **options)


def test_only_overlapping_regions_pool_the_variances_of_permutations(arrays):
    assert compared(arrays).is_pooled
    assert not compared(arrays, OVERLAPPING[::3]).is_pooled


def test_pooling_keeps_the_scores_and_the_regions_that_are_found(arrays, monkeypatch):
    fast = compared(arrays)
    monkeypatch.setattr(region_tests, "_overlap", lambda regions: False)
    plain = compared(arrays)
    assert not plain.is_pooled
    for name in HYPOTHESES:
        assert_allclose(fast.score[name], plain.score[name], atol=1e-3)
        assert_allclose(fast.explained[name], plain.explained[name], rtol=1e-3, atol=1e-6)
        assert np.corrcoef(fast.pvalue[name], plain.pvalue[name])[0, 1] > 0.9
    for result in (fast, plain):
        assert np.all(result.corrected_pvalue["truth"][:7] <= 0.05)
        assert np.all(result.corrected_pvalue["truth"][10:] > 0.05)


def test_permutations_that_are_too_many_to_store_give_the_same_pvalues(arrays, monkeypatch):
    stored = compared(arrays)
    monkeypatch.setattr(pooled, "_MOST_STORED", 0)
    assert_allclose(compared(arrays).pvalue["truth"], stored.pvalue["truth"], atol=2e-3)


def test_contrasts_in_the_same_pass_equal_those_tested_alone(arrays):
    contrasts = {"halves": ([0, 1, 2], [7, 8, 9])}
    together = compared(arrays, contrasts=contrasts).contrasts["halves"]
    alone = RegionRSA(OVERLAPPING, lag=0).contrast(contrasts, *arrays)["halves"]
    pd.testing.assert_frame_equal(together, alone, atol=1e-3, rtol=1e-3)


def test_the_hrf_of_many_conditions_is_found_from_their_sums(monkeypatch):
    design = event_design(n_conditions=16, random_state=0)
    sim = simulate_rsa(300, 4, 0.4, design=design, delay=2.4, random_state=0)
    whole = MNRSA().fit(sim.data, sim.design, None, sim.scan_onsets)
    monkeypatch.setattr(regressors, "_MOST_TIMED", 5)
    summed = MNRSA().fit(sim.data, sim.design, None, sim.scan_onsets)
    reordered = MNRSA().fit(sim.data, sim.design[:, ::-1], None, sim.scan_onsets)
    assert summed.lag_ == pytest.approx(whole.lag_, abs=0.1)
    assert summed.lag_ != whole.lag_
    assert reordered.lag_ == pytest.approx(summed.lag_)
