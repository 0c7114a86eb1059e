"""The shortcuts that large data take, forced on small data and held against the plain route."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

from brainiak_matnormal.metrics import correlation_rmse, naive_rsa
from brainiak_matnormal.reprsimil import MNRSA
from brainiak_matnormal.reprsimil._data import scatter, voxels
from brainiak_matnormal.reprsimil._data.subject import check_subject
from brainiak_matnormal.reprsimil._solvers import refinement, residual_pca
from brainiak_matnormal.reprsimil._solvers.voxelwise import components, mixture, stats
from brainiak_matnormal.reprsimil._solvers.voxelwise.coordinates import Coordinates, MixtureParams
from brainiak_matnormal.simulate import event_design, random_covariance, simulate_rsa
from tests.dense import numeric_gradient

TRUTH = random_covariance(6, 2, 0)
SHORTCUTS = {
    "power iteration": [
        (scatter, "_LONGEST_WHOLE", 0),
        *((module, "MOST_COMPONENTS", 40) for module in (refinement, residual_pca)),
    ],
    "single precision": [(voxels, "_LEAST_SINGLE", 0)],
    "early stop": [(mixture, "_MANY_VOXELS", 0)],
    "few covariances": [(module, "MANY_CONDITIONS", 0) for module in (stats, components)],
}


def arrays(snr=0.3, n_voxels=500):
    sim = simulate_rsa(n_voxels, 2, snr, U=TRUTH, delay=2.4, smoothness=1, random_state=0)
    return sim.data, sim.design, None, sim.scan_onsets


def results(data):
    model = MNRSA(random_state=0).fit(*data)
    statistic = model.null_test(*data, n_surrogates=3).statistic
    return model, statistic, model.compare({0: TRUTH}, *data, n_permutations=1).log_bf[0]


@pytest.mark.parametrize(
    ("name", "tol"),
    [
        ("power iteration", 0.02),
        ("single precision", 1e-3),
        ("early stop", 5e-3),
        ("few covariances", 0.04),
    ],
)
def test_a_shortcut_gives_the_same_answers(monkeypatch, name, tol):
    plain, *plain_numbers = results(data := arrays())
    for setting in SHORTCUTS[name]:
        monkeypatch.setattr(*setting)
    quick, *numbers = results(data)
    assert 0 < correlation_rmse(quick.C_, plain.C_) < tol
    assert quick.lag_ == pytest.approx(plain.lag_, abs=tol)
    assert quick.beta0_.dtype == quick.beta_.dtype == quick.U_.dtype == quick.nSNR_.dtype == float
    assert_allclose(quick.signal_fraction_, plain.signal_fraction_, rtol=3 * tol)
    assert_allclose(np.hstack(numbers), np.hstack(plain_numbers), rtol=3 * tol)


def test_a_spike_does_not_drown_the_other_volumes_in_rounding(monkeypatch):
    data, *rest = arrays(n_voxels=200)
    data[50] += 1e4 * data.std()
    plain = MNRSA().fit(data, *rest)
    monkeypatch.setattr(voxels, "_LEAST_SINGLE", 0)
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
    assert correlation_rmse(learned.C_, truth) < 1.06 * correlation_rmse(known.C_, truth)


def test_many_conditions_get_back_an_uneven_response():
    noise = np.random.default_rng(0).normal(size=(900, 200))
    options = {"U": random_covariance(110, 5, 0), "smoothness": 1.5, "trial_spread": 0.6}
    sim = simulate_rsa(snr=0.6, noise=noise, random_state=0, **options)
    estimates = MNRSA(lag=0).fit(sim.data, sim.design).C_, naive_rsa(sim.data, sim.design)
    ours, naive = (correlation_rmse(one, sim.beta @ sim.beta.T) for one in estimates)
    assert ours < naive


def test_a_tight_tolerance_keeps_double_precision(monkeypatch):
    data = arrays(n_voxels=100)
    plain = MNRSA(tol=1e-10).fit(*data)
    monkeypatch.setattr(voxels, "_LEAST_SINGLE", 0)
    assert_allclose(MNRSA(tol=1e-10).fit(*data).U_, plain.U_, rtol=1e-12)


def test_nearly_noiseless_data_keep_double_precision(monkeypatch):
    monkeypatch.setattr(voxels, "_LEAST_SINGLE", 0)
    for snr, dtype in [(0.3, np.float32), (1000, float)]:
        subject = check_subject(*arrays(snr, 50))
        standardised = voxels.Voxels(subject.data, subject.regressors.delayed(1.0), may_round=True)
        assert next(iter(standardised))[1].dtype == dtype


def test_power_iteration_serves_data_of_low_rank(monkeypatch):
    data, *rest = arrays(n_voxels=30)
    copied = np.tile(data, 12)
    plain = MNRSA().fit(copied, *rest)
    for setting in [*SHORTCUTS["power iteration"], *SHORTCUTS["single precision"]]:
        monkeypatch.setattr(*setting)
    assert_allclose(MNRSA().fit(copied, *rest).C_, plain.C_, atol=0.02)


def test_a_leading_scatter_accounts_for_the_whole():
    subject, rng = check_subject(*arrays(n_voxels=50)), np.random.default_rng(0)
    standardised, variances = voxels.Voxels(subject.data, subject.regressors), rng.uniform(1, 2, 50)
    series, runs = rng.normal(size=(372, 7)), subject.regressors.runs
    part = scatter.Scatter.along(standardised, variances, series)
    whole = scatter.Scatter.whole(standardised, variances)
    assert_allclose(runs.lag_sums(part.root).sum(1) + part.tail, runs.lag_sums(whole.root).sum(1))
    assert_allclose(series.T @ part.root @ part.root.T, series.T @ whole.root @ whole.root.T)
    assert_allclose(part.of(series[::-1]), whole.of(series[::-1]))


def test_the_mixtures_coordinates_follow_the_chain_rule():
    rng = np.random.default_rng(0)
    origin = MixtureParams(rng.normal(size=(3, 2)), np.log(rng.dirichlet(np.ones(4), 2)))
    information = np.array([random_covariance(4, 1, rng) for _ in range(2)])
    coordinates = Coordinates(origin, np.eye(3), information, n_voxels=5)
    by_root, counts = rng.normal(size=(3, 2)), rng.uniform(size=(2, 4))

    def objective(x):
        params = coordinates.params(x)
        return np.vdot(by_root, params.u_factor) + np.vdot(counts, params.log_weights)

    params = coordinates.params(x := rng.normal(size=coordinates.size) / 5)
    by_logits = counts - counts.sum(axis=1, keepdims=True) * np.exp(params.log_weights)
    slope = coordinates.chain_rule(x, params.u_factor, by_root, by_logits)
    assert_allclose(slope, numeric_gradient(objective, x), atol=1e-7)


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
