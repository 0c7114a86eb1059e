"""The null test and the intervals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import kstest

from brainiak_matnormal.reprsimil import MNRSA
from brainiak_matnormal.simulate import event_design, random_covariance, simulate_rsa


def test_pvalues_are_uniform_on_structured_noise():
    pvalues = []
    for seed in range(60):
        design = event_design(3, 1, 60, random_state=seed)
        sim = simulate_rsa(40, 1, 0, U=np.eye(3), design=design, random_state=seed)
        pvalues.append(MNRSA(random_state=0).null_test(sim.data, design).pvalue)
    assert kstest(pvalues, "uniform").pvalue > 0.05


@pytest.mark.parametrize("snr", [0.08, 0.4, 3.0])
def test_signals_weak_and_strong_are_found(snr):
    sim = simulate_rsa(200, 2, snr, U=random_covariance(6, random_state=0), random_state=0)
    result = MNRSA(random_state=0).null_test(sim.data, sim.design, None, sim.scan_onsets, 39)
    assert result.pvalue == 1 / 40
    assert result.statistic > result.null_distribution.max()


def test_statistic_is_the_likelihood_ratio():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(30, 2))
    data = 0.3 * design @ rng.normal(size=(2, 500)) + rng.normal(size=(30, 500))
    model = MNRSA("identity", "isotropic", 0, voxelwise=False, tol=1e-10).fit(data, design)
    variance = data.var(axis=0, ddof=1).mean()
    null = -0.5 * 500 * 29 * (np.log(2 * np.pi * variance) + 1)
    assert_allclose(model.null_test(data, design).statistic, model.loglike_[-1] - null, rtol=1e-6)


def test_few_shifts_are_all_used_and_a_seed_repeats(tiny):
    assert len(MNRSA().null_test(tiny.data, tiny.design).null_distribution) == 39
    first, second = (MNRSA(random_state=1).null_test(*tiny.args, 20) for _ in range(2))
    assert_array_equal(first.null_distribution, second.null_distribution)


def test_interval_covers_the_truth(experiment, fitted):
    arrays = experiment.data, experiment.design, None, experiment.scan_onsets
    lower, upper = fitted.set_params(random_state=0).similarity_interval(*arrays, n_resamples=12)
    pairs = np.triu_indices(6, 1)
    assert np.mean(((lower <= experiment.C) & (upper >= experiment.C))[pairs]) > 0.8
    assert 0.05 < np.mean((upper - lower)[pairs]) < 0.3
    with pytest.raises(ValueError, match="given to fit"):
        fitted.similarity_interval(experiment.data, experiment.design[::-1])
    with pytest.raises(ValueError, match="level"):
        fitted.similarity_interval(*arrays, level=95)


def test_a_low_rank_does_not_hide_a_strong_signal(tiny):
    assert MNRSA(rank=1, random_state=0).null_test(*tiny.args, 19).pvalue == 0.05


def test_interval_refuses_other_runs_or_data(experiment, fitted):
    for data, onsets in [(experiment.data, None), (100 * experiment.data, experiment.scan_onsets)]:
        with pytest.raises(ValueError, match="given to fit"):
            fitted.similarity_interval(data, experiment.design, scan_onsets=onsets)
