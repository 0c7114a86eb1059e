"""Responses that are late, uneven or smooth: the delay, and the response that components hold."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag, toeplitz
from scipy.special import softmax
from scipy.stats import multivariate_t

from brainiak_matnormal._core.delay import delayed
from brainiak_matnormal._core.mpi import Ranks
from brainiak_matnormal.matnormal._algebra.runs import Runs
from brainiak_matnormal.metrics import correlation_rmse
from brainiak_matnormal.reprsimil import MNRSA, GroupMNRSA, brsa
from brainiak_matnormal.reprsimil._data.subject import check_subject
from brainiak_matnormal.reprsimil._first_level import delay
from brainiak_matnormal.reprsimil._first_level.noise import NoiseSettings
from brainiak_matnormal.reprsimil._solvers import serial
from brainiak_matnormal.reprsimil._solvers.estimate import Estimate
from brainiak_matnormal.reprsimil._solvers.voxelwise import components
from brainiak_matnormal.simulate import random_covariance, simulate_rsa

TRUTH = random_covariance(6, 2, random_state=0)


def experiment_with(snr=0.4, n_runs=2, seed=0, **response):
    sim = simulate_rsa(200, n_runs, snr, U=TRUTH, random_state=seed, **response)
    return sim, (sim.data, sim.design, None, sim.scan_onsets)


@given(lag=st.floats(-3, 3))
def test_a_delay_is_exact_for_cubics_and_stays_within_its_run(lag):
    times = np.arange(12.0)
    series = np.concatenate([times**3, 1e6 - times, [5]])[:, None]
    moved = np.clip(times - lag, 0, 11)
    expected = np.concatenate([moved**3, 1e6 - moved, [5]])
    assert_allclose(delayed(series, np.array([0, 12, 24]), lag)[:, 0], expected, atol=1e-6)


@pytest.mark.parametrize("tr", [0.5, 1.5, 3.0])
@pytest.mark.parametrize("seconds", [-4, -1, 0, 2])
def test_the_delay_is_found_at_any_tr(tr, seconds):
    _, arrays = experiment_with(delay=seconds, tr=tr, n_runs=3)
    lag = MNRSA().fit(*arrays).lag_
    assert abs(lag * tr - seconds) < 0.25
    assert (lag == 0) == (seconds == 0)


def test_the_delay_of_strictly_periodic_blocks_is_found():
    design = np.convolve(np.arange(200) % 20 < 10, np.hanning(7))[:200, None]
    sim = simulate_rsa(100, 1, U=np.eye(1), design=design, delay=4.8, random_state=0)
    assert abs(MNRSA().fit(sim.data, design).lag_ - 2) < 0.2


def test_noise_seldom_has_a_delay():
    lags = [MNRSA(n_nureg=3).fit(*experiment_with(0, 1, seed)[1]).lag_ for seed in range(20)]
    assert np.count_nonzero(lags) <= 3


@pytest.mark.parametrize("seconds", [-12, 8])
def test_events_out_of_step_give_a_warning(seconds):
    sim, arrays = experiment_with(delay=seconds)
    with pytest.warns(UserWarning, match="out of step") as alone:
        assert abs(2.4 * MNRSA().fit(*arrays).lag_ - seconds) < 0.5
    with pytest.warns(UserWarning, match="Subject 1: The delay") as in_group:
        GroupMNRSA().fit([experiment_with()[0].data, sim.data], *arrays[1:])
    assert {warning.filename for warning in [*alone, *in_group]} == {__file__}


@pytest.mark.parametrize("options", [{}, {"voxelwise": False, "n_nureg": 3}])
def test_a_fixed_lag_is_a_delayed_design_everywhere(options):
    sim, (data, design, _, onsets) = experiment_with(delay=2)
    late = delayed(design, onsets, 0.8)
    model = MNRSA(lag=0.8, **options).fit(data, design, None, onsets)
    plain = MNRSA(lag=0, **options).fit(data, late, None, onsets)
    for name in ("U_", "beta_", "design_", "signal_fraction_"):
        assert_allclose(getattr(model, name), getattr(plain, name))
    assert_allclose(model.score(data, design, onsets), plain.score(data, late, onsets))
    decoded, undelayed = (one.transform(data, onsets)[0].ravel() for one in (model, plain))
    agreement = np.corrcoef([sim.design.ravel(), decoded, undelayed])[0]
    assert agreement[1] > 0.9 > 0.8 > agreement[2]


def test_zeros_at_censored_volumes_are_not_shifted_into_the_design():
    sim, (data, design, _, onsets) = experiment_with(delay=1.2, tr=1.2)
    spikes = np.eye(len(data))[:, 20::25]
    censored = design * (1 - spikes.sum(axis=1, keepdims=True))
    model = MNRSA(lag=1).fit(data, censored, spikes, onsets)
    assert np.abs(model.design_ - delayed(design, onsets, 1)).max() < 0.05 * sim.design.max()


@pytest.mark.parametrize(
    ("lag", "message"), [("late", "lag is 'auto' or"), (np.nan, "finite"), (99, "lag of 99")]
)
def test_bad_lags_name_the_cause(tiny, lag, message):
    with pytest.raises(ValueError, match=message):
        MNRSA(lag=lag).fit(*tiny.args)


def test_drop_ins_take_the_design_as_given():
    sim, arrays = experiment_with(delay=2)
    assert_array_equal(brsa.BRSA().fit(*arrays).design_, sim.design)
    assert_array_equal(brsa.GBRSA().fit(*arrays).design_[0], sim.design)


def test_each_surrogate_learns_its_own_delay():
    _, arrays = experiment_with()
    subject = check_subject(*arrays, covs=("ar1", "diagonal"))
    scorer = delay.design_scorer(subject.data, subject.regressors, NoiseSettings())
    far = np.random.default_rng(0).integers(20, 160, (40, 2))
    lags = delay.surrogate_delays(
        scorer, subject.regressors, np.vstack([[0, 0], [1, 1], [-1, -1], far])
    )
    assert_allclose(np.abs(lags[:3]), [0, 1, 1], atol=0.1)
    assert lags[1] * lags[2] < 0


@pytest.mark.parametrize("make", [MNRSA, GroupMNRSA, brsa.BRSA, brsa.GBRSA])
def test_the_nuisance_does_not_remove_an_uneven_response(make):
    sim, (data, *rest) = experiment_with(0.6, trial_spread=0.6, smoothness=1.5)
    model = make().fit([data] if make is GroupMNRSA else data, *rest)
    patterns = sim.beta / (sim.data - sim.response).std(axis=0)
    assert correlation_rmse(model.C_, patterns @ patterns.T) < 0.12
    assert 0.7 < np.sum(np.squeeze(model.beta_) * sim.beta) / np.sum(sim.beta**2) < 1.1


def test_a_component_is_regressed_under_its_own_autoregression():
    rng = np.random.default_rng(0)
    lengths, task, series = [20, 2, 9], rng.normal(size=(31, 2)), rng.normal(size=(31, 1))
    autocov = [2.0, 1.2, 0.3]
    recursion = np.linalg.solve(toeplitz(autocov[:2]), autocov[1:])
    while len(autocov) < 20:
        autocov.append(recursion @ autocov[:-3:-1])
    precision = np.linalg.inv(block_diag(*[toeplitz(autocov[:n]) for n in lengths]))

    runs = Runs(np.array([0, 20, 22]), 31)
    noise = serial.SerialNoise.of(np.array([autocov[:3]]), runs)
    information = serial.LaggedColumns(task, runs, 2).information(noise.filters)[0]
    assert_allclose(information, 2 * task.T @ precision @ task, rtol=1e-6)
    assert_allclose(noise.precision(series), 2 * precision @ series, rtol=1e-6)

    effects, cov, fitted = serial.regress(series, serial.LaggedColumns(task, runs, 2))
    white = fitted.whiten(np.hstack([task, series]))
    assert_allclose(effects[0], np.linalg.lstsq(white[:, :2], white[:, 2])[0])
    assert_allclose(cov[0], np.linalg.inv(white[:, :2].T @ white[:, :2]))


def dense_posterior(effects, noise, shape):
    """Return the mean and the second moment of one component's response."""
    priors = components.RATIOS[:, None, None] * shape * 3 / np.trace(np.linalg.solve(noise, shape))
    evidence = [multivariate_t(shape=p + noise, df=10).logpdf(effects) for p in priors]
    weights = softmax(evidence + components._LOG_PRIOR)
    gains = priors @ np.linalg.inv(priors + noise)
    means = gains @ effects
    second_moments = gains @ noise + means[:, :, None] * means[:, None]
    return weights @ means, np.tensordot(weights, second_moments, 1)


def one_component():
    rng = np.random.default_rng(0)
    shape, noise = (random_covariance(3, random_state=rng) for _ in range(2))
    effects, root = rng.normal(0, 4, (1, 3)), np.linalg.cholesky(noise / 9)[None]
    regression = components.ComponentEffects(effects, root, np.array([3.0]), rng.random((9, 3)))
    return regression, noise, shape


def test_a_components_posterior_is_the_dense_mixture():
    regression, noise, shape = one_component()
    dense_mean, dense_moment = dense_posterior(regression.effects[0], noise, shape)
    responses = regression.posterior(shape)
    mean, cov = responses.mean[0], responses.summed_cov(np.array([2.0])) / 2
    assert_allclose(responses.traces(noise), np.vdot(cov, noise))
    assert_allclose(mean, dense_mean)
    assert_allclose(cov + np.outer(mean, mean), dense_moment)


def test_the_prior_moves_halfway_to_the_response_that_it_finds():
    regression, noise, shape = one_component()
    task, effects, ones = regression.task, regression.effects[0], np.ones(4)
    voxels = Estimate(np.eye(3), np.zeros((3, 4)), task[:, :1], ones[None], None, ones, ones, ones)
    first = np.eye(3) + dense_posterior(effects, noise, shape)[1]
    halfway = sum(cov / np.trace(task @ cov @ task.T) for cov in (shape, first))
    mean, moment = dense_posterior(effects, noise, halfway)

    arguments = {0: voxels}, {0: regression}, np.eye(3), shape, Ranks()
    whole = components.with_component_responses(*arguments)[0]
    assert_allclose(whole.u_factor @ whole.u_factor.T, np.eye(3) + moment)
    assert_allclose(whole.beta, np.outer(mean, ones))


def test_intervals_follow_the_delay_and_allow_for_smooth_patterns():
    sim, arrays = experiment_with(0.3, delay=2, smoothness=2)
    model = MNRSA(random_state=0).fit(*arrays)
    lower, upper = model.similarity_interval(*arrays, n_resamples=12)
    patterns = sim.beta / (sim.data - sim.response).std(axis=0)
    unit = patterns / np.linalg.norm(patterns, axis=1, keepdims=True)
    pairs = np.triu_indices(6, 1)
    assert np.mean(((lower <= unit @ unit.T) & (unit @ unit.T <= upper))[pairs]) > 0.85
    assert np.mean((upper - lower)[pairs]) < 0.9
