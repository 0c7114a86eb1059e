"""The null test and the intervals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import kstest

from brainiak_matnormal.reprsimil import MNRSA
from brainiak_matnormal.reprsimil._data.subject import check_subject
from brainiak_matnormal.reprsimil._first_level.noise import NoiseSettings
from brainiak_matnormal.reprsimil._first_level.scoring import DesignScorer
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


def test_a_strong_response_that_is_the_leading_component_is_found():
    sim = simulate_rsa(200, 1, 3.0, U=np.ones((4, 4)), smoothness=4, random_state=0)
    assert MNRSA(random_state=0).null_test(sim.data, sim.design).pvalue == 1 / 200


def test_a_design_is_scored_by_its_least_squares_fit(tiny):
    subject = check_subject(*tiny.args, covs=("identity", "isotropic"))
    scorer = DesignScorer(subject.data, subject.regressors, NoiseSettings.of(subject, 0), 3, False)
    designs = [tiny.design, tiny.design[::-1], np.roll(tiny.design, 5, axis=0)]
    none, *misfits = (
        np.linalg.lstsq(np.hstack([design, tiny.fixed]), tiny.data)[1].sum()
        for design in [tiny.design[:, :0], *designs]
    )
    explained = scorer.explained(designs)[0]
    assert_allclose(
        explained / explained[0, 0], [np.subtract(none, misfits) / (none - misfits[0])] * 3
    )


def test_few_shifts_are_all_used_and_a_seed_repeats(tiny):
    short = tiny.data[:20], tiny.design[:20]
    assert len(MNRSA().null_test(*short).null_distribution) == 10 * 10 - 1
    first, second = (MNRSA(random_state=1).null_test(*tiny.args, 20) for _ in range(2))
    assert_array_equal(first.null_distribution, second.null_distribution)


def test_intervals_cover_the_truth():
    """Pooled over 448 pairs, so that a coverage of 85% would fail."""
    pairs, is_covered = np.triu_indices(8, 1), []
    for seed in range(16):
        moment = np.corrcoef(np.random.default_rng(seed).normal(size=(8, 12)))
        sim = simulate_rsa(150, U=moment, n_runs=1, snr=0.4, random_state=seed)
        model = MNRSA(lag=0, random_state=0).fit(sim.data, sim.design)
        lower, upper = model.similarity_interval(sim.data, sim.design, n_resamples=8)
        truth = np.corrcoef(np.c_[sim.beta, -sim.beta])
        is_covered.append(((lower <= truth) & (truth <= upper))[pairs])
    assert np.mean(is_covered) >= 0.9


def test_an_interval_is_informative_and_checks_its_arguments(experiment, fitted):
    arrays = experiment.data, experiment.design, None, experiment.scan_onsets
    lower, upper = fitted.set_params(random_state=0).similarity_interval(*arrays, n_resamples=12)
    pairs = np.triu_indices(6, 1)
    assert np.mean(((lower <= experiment.C) & (upper >= experiment.C))[pairs]) > 0.8
    assert 0.05 < np.mean((upper - lower)[pairs]) < 0.4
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
