"""The shortcuts that large data take, forced on small data and held against the plain route."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

from brainiak_matnormal.metrics import correlation_rmse, naive_rsa
from brainiak_matnormal.reprsimil import MNRSA
from brainiak_matnormal.reprsimil._first_level import components, noise
from brainiak_matnormal.simulate import event_design, random_covariance, simulate_rsa

TRUTH = random_covariance(6, 2, 0)
SHORTCUTS = {
    "randomized": [(components, "_LARGEST_DENSE", 0), (components, "_MOST_COMPONENTS", 100)],
    "dense": [(noise, "_LEAST_SINGLE", 0)],
}


def arrays(snr=0.3, n_voxels=500):
    sim = simulate_rsa(n_voxels, 2, snr, U=TRUTH, delay=2.4, smoothness=1, random_state=0)
    return sim.data, sim.design, None, sim.scan_onsets


def results(data):
    model = MNRSA(random_state=0).fit(*data)
    statistic = model.null_test(*data, n_surrogates=3).statistic
    return model, statistic, model.compare({0: TRUTH}, *data, n_permutations=1).log_bf[0]


@pytest.mark.parametrize(("name", "tol"), [("randomized", 0.01), ("dense", 1e-4)])
def test_a_shortcut_gives_the_same_answers(monkeypatch, name, tol):
    plain, *plain_numbers = results(data := arrays())
    for setting in SHORTCUTS[name]:
        monkeypatch.setattr(*setting)
    quick, *numbers = results(data)
    assert (plain.solver_, quick.solver_) == ("dense", name)
    assert 0 < correlation_rmse(quick.C_, plain.C_) < tol
    assert quick.lag_ == pytest.approx(plain.lag_, abs=tol)
    assert quick.beta0_.dtype == quick.beta_.dtype == quick.U_.dtype == quick.nSNR_.dtype == float
    assert_allclose(quick.signal_fraction_, plain.signal_fraction_, rtol=3 * tol)
    assert_allclose(np.hstack(numbers), np.hstack(plain_numbers), rtol=3 * tol)


def test_a_spike_does_not_drown_the_other_volumes_in_rounding(monkeypatch):
    data, *rest = arrays(n_voxels=200)
    data[50] += 1e4 * data.std()
    plain = MNRSA().fit(data, *rest)
    monkeypatch.setattr(noise, "_LEAST_SINGLE", 0)
    assert_allclose(MNRSA().fit(data, *rest).C_, plain.C_, atol=1e-3)


def test_many_conditions_do_not_take_the_noise_of_components_for_a_response():
    rng, truth = np.random.default_rng(0), random_covariance(160, 5, 0)
    design, shared = event_design(160, 1, 900, random_state=0), rng.normal(size=(900, 10))
    noise = rng.normal(size=(900, 400)) + 0.2 * shared @ rng.normal(size=(10, 400))
    response = design @ np.linalg.cholesky(truth) @ rng.normal(size=(160, 400))
    data = noise + 0.4 * response / response.std()
    learned, known = (
        MNRSA(lag=0).fit(data, design),
        MNRSA(n_nureg=0, lag=0).fit(data, design, shared),
    )
    assert correlation_rmse(learned.C_, truth) < 1.1 * correlation_rmse(known.C_, truth)


def test_many_conditions_get_back_an_uneven_response():
    noise = np.random.default_rng(0).normal(size=(900, 200))
    options = {"U": random_covariance(110, 5, 0), "smoothness": 1.5, "trial_spread": 0.6}
    sim = simulate_rsa(snr=0.6, noise=noise, random_state=0, **options)
    estimates = MNRSA(lag=0).fit(sim.data, sim.design).C_, naive_rsa(sim.data, sim.design)
    ours, naive = (correlation_rmse(one, sim.beta @ sim.beta.T) for one in estimates)
    assert ours < naive


def test_nearly_noiseless_data_survive_single_precision(monkeypatch):
    plain = MNRSA().fit(*(data := arrays(1000, 50)))
    monkeypatch.setattr(noise, "_LEAST_SINGLE", 0)
    assert_allclose(MNRSA().fit(*data).C_, plain.C_, atol=1e-3)


def test_the_randomized_solver_serves_data_of_low_rank(monkeypatch):
    data, *rest = arrays(n_voxels=30)
    copied = np.tile(data, 12)
    plain = MNRSA().fit(copied, *rest)
    for setting in [*SHORTCUTS["randomized"], *SHORTCUTS["dense"]]:
        monkeypatch.setattr(*setting)
    assert_allclose(MNRSA().fit(copied, *rest).C_, plain.C_, atol=0.02)


def test_a_float32_memory_map_is_not_copied_whole(tmp_path):
    data, *rest = arrays(n_voxels=1000)
    noise = np.random.default_rng(0).standard_normal((372, 20000), np.float32)
    np.save(tmp_path / "data.npy", np.tile(data.astype(np.float32), 20) + noise)
    mapped = np.load(tmp_path / "data.npy", mmap_mode="r")
    tracemalloc.start()
    MNRSA().fit(mapped, *rest)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * 8 * mapped.size
