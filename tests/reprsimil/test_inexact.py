"""Responses that are late, uneven or smooth: their delay and shape; and slow noise."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import butter, filtfilt, lfilter

from benchmarks.shapes import design_of
from brainiak_matnormal._core.haemodynamics.delay import delayed
from brainiak_matnormal.metrics import correlation_rmse
from brainiak_matnormal.reprsimil import MNRSA, GroupMNRSA, brsa
from brainiak_matnormal.reprsimil._data.subject import check_subject
from brainiak_matnormal.reprsimil._first_level.timing import ResponseSettings, surrogate_designs
from brainiak_matnormal.simulate import event_design, random_covariance, simulate_rsa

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
    subject = check_subject(*experiment_with()[1])
    shifts = np.vstack([[1, 1], [-1, -1], np.random.default_rng(0).integers(20, 160, (40, 2))])
    settings = ResponseSettings(None, None)
    found = list(surrogate_designs(subject.data, subject.regressors, settings, shifts))
    agreement = np.corrcoef([x.ravel() for x in (subject.regressors.design, *found)])[0]
    assert agreement[1:3].min() > 0.98 > 0.5 > agreement[3:].max()


@pytest.mark.parametrize("make", [MNRSA, GroupMNRSA, brsa.BRSA, brsa.GBRSA])
def test_the_nuisance_does_not_remove_an_uneven_response(make):
    sim, (data, *rest) = experiment_with(0.6, trial_spread=0.6, smoothness=1.5)
    model = make().fit([data] if make is GroupMNRSA else data, *rest)
    patterns = sim.beta / (sim.data - sim.response).std(axis=0)
    assert correlation_rmse(model.C_, patterns @ patterns.T) < 0.12
    assert 0.7 < np.sum(np.squeeze(model.beta_) * sim.beta) / np.sum(sim.beta**2) < 1.1


@pytest.mark.parametrize(("name", "signs"), [("narrow", [-1, 1]), ("very wide", [1, -1])])
def test_a_wrong_shape_is_learned_and_followed(name, signs):
    rng, times = np.random.default_rng(0), 2.0 * np.arange(300)
    trials = 5 * np.arange(116) + rng.uniform(0, 3, 116), rng.permutation(116) % 8
    true, given = (design_of(*trials, times, shape) for shape in (name, "as designed"))
    sim = simulate_rsa(200, 1, 0.5, U=random_covariance(8, 2, 0), design=true, random_state=0)
    model, plain = MNRSA().fit(sim.data, given), MNRSA(shape=None).fit(sim.data, given)
    assert np.sign(model.shape_).tolist() == signs
    assert not plain.shape_.any()
    assert not MNRSA(lag=0).fit(sim.data, given).shape_.any()
    misses = [1 - np.corrcoef(one.design_.ravel(), true.ravel())[0, 1] for one in (model, plain)]
    assert misses[0] < misses[1] / 3

    again = MNRSA(lag=model.lag_, shape=model.shape_).fit(sim.data, given)
    assert_allclose(again.U_, model.U_)
    direct = MNRSA(lag=0).fit(sim.data, model.design_)
    assert_allclose(model.score(sim.data, given), direct.score(sim.data, model.design_))
    decoded = (one.transform(sim.data)[0].ravel() for one in (model, direct))
    agreement = np.corrcoef([given.ravel(), *decoded])[0]
    assert agreement[1] > agreement[2]
    assert model.crossvalidate(sim.data, given).score(sim.U) > plain.crossvalidate(
        sim.data, given
    ).score(sim.U)


def test_noise_and_a_right_design_keep_their_shape():
    for snr in (0, 0.5):
        shapes = [MNRSA().fit(*experiment_with(snr, 1, seed)[1]).shape_ for seed in range(8)]
        assert np.abs(shapes).mean() < 0.02


@pytest.mark.parametrize("shape", ["wide", 0.3, (1, 2, 3), (0, np.nan)])
def test_bad_shapes_name_the_cause(tiny, shape):
    with pytest.raises(ValueError, match="shape is 'auto', None, or"):
        MNRSA(shape=shape).fit(*tiny.args)


@pytest.mark.parametrize("band", [None, (0.04, 0.4)])
def test_slow_or_band_passed_noise_is_not_taken_for_a_common_pattern(band):
    rng, means = np.random.default_rng(0), []
    for seed in range(5):
        design = event_design(8, 1, 300, tr=2.0, random_state=seed)
        fast, slow = rng.normal(size=(2, 300, 200))
        response = design @ rng.normal(size=(8, 200))
        data = fast + lfilter([0.27], [1, -0.88], slow, axis=0) + 0.25 * response / response.std()
        if band:
            data = filtfilt(*butter(4, band, "bandpass"), data, axis=0)
        means.append(MNRSA().fit(data, design).C_[np.triu_indices(8, 1)])
    assert abs(np.mean(means)) < 0.07
    assert np.std(means) < 0.2


def test_intervals_follow_the_delay_and_allow_for_smooth_patterns():
    sim, arrays = experiment_with(0.3, delay=2, smoothness=2)
    model = MNRSA(random_state=0).fit(*arrays)
    lower, upper = model.similarity_interval(*arrays, n_resamples=12)
    patterns = sim.beta / (sim.data - sim.response).std(axis=0)
    unit = patterns / np.linalg.norm(patterns, axis=1, keepdims=True)
    pairs = np.triu_indices(6, 1)
    assert np.mean(((lower <= unit @ unit.T) & (unit @ unit.T <= upper))[pairs]) > 0.85
    assert np.mean((upper - lower)[pairs]) < 0.9
