import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import find_peaks

from brainiak_matnormal.simulate import event_design, plant_signal, simulate_rsa


def test_experiment_has_the_stated_signal_and_noise():
    sim = simulate_rsa(900, 4, 0.25, random_state=0)
    signal = sim.design @ sim.beta
    noise = sim.data - signal - sim.intensity
    assert_array_equal(sim.scan_onsets, [0, 186, 372, 558])
    assert_allclose(np.mean(signal.std(axis=0) / noise.std(axis=0)), 0.25)
    assert_allclose(np.cov(sim.beta / (sim.sigma * sim.voxel_snr)), sim.U, atol=0.15)
    innovations = (noise[1:] - sim.rho * noise[:-1]) / sim.sigma
    assert_allclose(innovations.std(axis=0), 1, atol=0.15)
    assert abs(np.mean(innovations[1:] * innovations[:-1])) < 0.05
    for other in (1, 10, 29):
        expected = np.exp(-np.sum(sim.coords[other] ** 2) / 200) / 1.1
        assert_allclose(np.corrcoef(innovations[:, [0, other]].T)[0, 1], expected, atol=0.1)


def test_seed_fixes_the_draw():
    first, again, other = (simulate_rsa(10, 1, random_state=seed).data for seed in (0, 0, 1))
    assert_array_equal(first, again)
    assert not np.allclose(first, other)


def test_planted_signal_leaves_the_noise_alone():
    noise = 1000 + np.random.default_rng(0).normal(size=(150, 30))
    noise[:, 4] = 0.1
    sim = plant_signal(noise, 0.5, random_state=0)
    signal = sim.design @ sim.beta
    assert_allclose(sim.data - signal, noise)
    assert_array_equal(sim.data[:, 4], 0.1)
    ratios = np.delete(signal, 4, 1).std(axis=0) / np.delete(noise, 4, 1).std(axis=0)
    assert_allclose(ratios.mean(), 0.5)


@pytest.mark.parametrize("tr", [0.72, 1.0, 2.4])
def test_response_follows_the_trial_at_any_tr(tr):
    design = event_design(1, 1, int(65 / tr), tr=tr, duration=2, spacing=30, random_state=0)
    reference = event_design(1, 1, 650, tr=0.1, duration=2, spacing=30, random_state=0)
    assert abs(design.argmax() * tr - reference.argmax() * 0.1) <= tr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"snr": -1}, "snr"),
        ({"delay_spread": -1}, "delay_spread"),
        ({"delay": "late"}, "delay"),
        ({"design": np.eye(30, 16), "trial_spread": 0.5}, "needs the trials"),
        ({"coords": np.eye(3)}, "pass noise too"),
        ({"noise": np.eye(400, 4), "coords": np.eye(3)}, "coords has 3 voxels"),
        ({"n_voxels": 0}, "n_voxels"),
        ({"U": [[1, 2], [2, 1]]}, "semidefinite"),
        ({"design": np.eye(30, 3)}, "3 conditions but U has 16"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(ValueError, match=message):
        simulate_rsa(**options)


def test_the_released_arguments_give_the_released_data():
    assert_allclose(
        simulate_rsa(9, 2, random_state=0).data[[0, -1], [0, -1]], [-2.299319057, -3.402364239]
    )


@pytest.mark.parametrize("design", [None, event_design(2, random_state=0)])
def test_a_delay_of_whole_trs_moves_the_response_within_each_run(design):
    sim = simulate_rsa(9, 2, U=np.eye(2), design=design, delay=-4.8, random_state=0)
    on_time = (sim.design @ sim.beta).reshape(2, 186, 9)
    assert_allclose(sim.response.reshape(2, 186, 9)[:, :-2], on_time[:, 2:], atol=1e-9)


def test_delays_spread_over_voxels():
    sim = simulate_rsa(
        300, 1, U=np.eye(1), delay=1, delay_spread=2, tr=0.5, spacing=20, random_state=0
    )
    shifts = np.arange(-20, 21)
    fits = [np.abs(np.roll(sim.design[:, 0], shift) @ sim.response) for shift in shifts]
    seconds = 0.5 * shifts[np.argmax(fits, axis=0)]
    assert_allclose([seconds.mean(), seconds.std()], [1, 2], atol=0.3)


def test_trials_vary_in_height_for_all_voxels_alike():
    sim = simulate_rsa(4, 30, U=np.eye(1), trial_spread=0.3, spacing=40, random_state=0)
    peaks = find_peaks(sim.design[:, 0], height=0.7 * sim.design.max())[0]
    heights = (sim.response / sim.beta)[peaks] / sim.design[peaks]
    assert_allclose(heights, heights[:, [0] * 4])
    assert_allclose([heights.mean(), heights.std()], [1, 0.3], atol=0.06)


def test_smooth_patterns_in_the_callers_noise():
    noise = np.random.default_rng(0).normal(size=(201, 1500))
    sim = simulate_rsa(noise=noise, coords=3 * np.arange(1500), smoothness=6, random_state=0)
    assert_allclose(sim.data - sim.response, noise, atol=1e-12)
    assert_array_equal(sim.scan_onsets, [0, 101])
    unit = sim.beta / sim.voxel_snr
    assert_allclose(
        np.corrcoef(unit[:, 4:].ravel(), unit[:, :-4].ravel())[0, 1], np.exp(-1), atol=0.05
    )
