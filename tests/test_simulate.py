import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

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
        ({"n_voxels": 0}, "n_voxels"),
        ({"U": [[1, 2], [2, 1]]}, "semidefinite"),
        ({"design": np.eye(30, 3)}, "3 conditions but U has 16"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(ValueError, match=message):
        simulate_rsa(**options)
