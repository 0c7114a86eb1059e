"""What a user of MNRSA can rely on."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from brainiak_matnormal import load
from brainiak_matnormal.matnormal.covs import CovAR1, CovDiagonal
from brainiak_matnormal.metrics import correlation_rmse, naive_rsa
from brainiak_matnormal.reprsimil import MNRSA
from brainiak_matnormal.simulate import random_covariance, simulate_rsa
from tests.dense import never_falls


def correlation(a, b):
    return np.corrcoef(np.ravel(a), np.ravel(b))[0, 1]


def test_recovers_the_truth(experiment, fitted):
    assert fitted.converged_
    assert fitted.engine_ == "fast"
    assert never_falls(fitted.loglike_)
    assert correlation_rmse(fitted.C_, experiment.C) < 0.08
    assert correlation(fitted.beta_, experiment.beta) > 0.97
    assert correlation(fitted.nSNR_, experiment.voxel_snr) > 0.75
    assert correlation(fitted.rho_, experiment.rho) > 0.9
    assert correlation(fitted.sigma_, experiment.sigma) > 0.9


def test_attributes_fit_together(experiment, fitted):
    assert_allclose(fitted.L_ @ fitted.L_.T, fitted.U_)
    assert_array_equal(fitted.L_, np.tril(fitted.L_))
    assert_allclose(np.log(fitted.nSNR_).mean(), 0, atol=1e-12)
    unit_beta = fitted.beta_ / (fitted.nSNR_ * fitted.sigma_)
    unit_beta = unit_beta[:, fitted.nSNR_ > 1]  # Weak voxels' posterior means are shrunk.
    assert_allclose(np.mean(unit_beta**2), np.diag(fitted.U_).mean(), rtol=0.2)
    residual = experiment.data - experiment.design @ fitted.beta_ - fitted.X0_ @ fitted.beta0_
    innovations = residual[1:] - fitted.rho_ * residual[:-1]
    assert_allclose(innovations.std(axis=0), fitted.sigma_, rtol=0.12)
    share = (experiment.design @ experiment.beta).var(axis=0) / experiment.data.var(axis=0)
    assert_allclose(fitted.signal_fraction_, share.mean(), rtol=0.15)


def test_default_beats_the_paper_which_beats_naive_rsa_at_low_snr():
    sim = simulate_rsa(2500, 2, 0.08, U=random_covariance(random_state=1), random_state=1)
    args = sim.data, sim.design, None, sim.scan_onsets
    default, paper = MNRSA().fit(*args), MNRSA(n_nureg=15, voxelwise=False).fit(*args)
    errors = [correlation_rmse(c, sim.C) for c in (default.C_, paper.C_, naive_rsa(*args))]
    assert errors[0] < 0.6 * errors[1] < 0.6 * errors[2]


@pytest.mark.parametrize("voxelwise", [True, False])
@pytest.mark.parametrize("n_nureg", [0, 2])
def test_rank_limits_u(tiny, voxelwise, n_nureg):
    model = MNRSA(n_nureg=n_nureg, rank=2, voxelwise=voxelwise).fit(*tiny.args)
    assert model.L_.shape == (3, 2)
    assert np.linalg.matrix_rank(model.U_) == 2
    assert model.transform(tiny.data)[1].shape == (40, n_nureg + 1)


@pytest.mark.parametrize("voxelwise", [True, False])
@pytest.mark.parametrize(("gain", "offset"), [(1e-7, 0), (30, 1e4), (np.geomspace(1, 1e6, 60), 0)])
def test_units_do_not_matter(tiny, voxelwise, gain, offset):
    data, design, *rest = tiny.args
    model = MNRSA(voxelwise=voxelwise)
    plain = clone(model).fit(*tiny.args)
    model.fit(data * gain + offset, design * [1e-3, 1, 500], *rest)
    assert_allclose(model.C_, plain.C_, atol=1e-6)
    assert_allclose(model.sigma_, plain.sigma_ * gain, rtol=1e-5)


@pytest.mark.parametrize("voxelwise", [True, False])
def test_fixed_effects_of_any_size_change_nothing(tiny, voxelwise):
    data, design, nuisance, onsets = tiny.args
    confounded = data + tiny.fixed @ np.random.default_rng(0).normal(0, 1e3, (4, 60))
    redundant = np.hstack([nuisance, np.ones((40, 1)), 2 * nuisance, 0 * nuisance])
    model = MNRSA(voxelwise=voxelwise).fit(confounded, design, redundant, onsets)
    assert_allclose(model.C_, MNRSA(voxelwise=voxelwise).fit(*tiny.args).C_, atol=1e-6)
    assert np.isfinite(model.score(data, design))


@given(seed=st.integers(0, 999), n_voxels=st.integers(1, 40), n_conditions=st.integers(1, 5))
def test_order_of_voxels_and_conditions_does_not_matter(seed, n_voxels, n_conditions):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(50, n_conditions))
    data = design @ rng.normal(size=(n_conditions, n_voxels)) + rng.normal(size=(50, n_voxels))
    voxels, conditions = rng.permutation(n_voxels), rng.permutation(n_conditions)
    model, shuffled = MNRSA().fit(data, design), MNRSA().fit(data[:, voxels], design[:, conditions])
    assert np.linalg.eigvalsh(model.C_).min() > -1e-10
    assert never_falls(model.loglike_)
    assert_allclose(shuffled.C_, model.C_[np.ix_(conditions, conditions)], atol=0.01)


def test_constant_voxels_keep_their_place(tiny):
    data, design, *rest = tiny.args
    padded = np.insert(data, [0, 9], [0.0, 1234.5], axis=1)
    model, plain = MNRSA().fit(padded, design, *rest), MNRSA().fit(*tiny.args)
    for name in ("beta_", "sigma_", "rho_", "nSNR_"):
        expected = np.insert(getattr(plain, name), [0, 9], 0, axis=-1)
        assert_allclose(getattr(model, name), expected, atol=1e-7)
    assert_allclose(model.X0_ @ model.beta0_[:, 10], 1234.5)
    assert_allclose(model.score(padded, design), plain.score(data, design))


def test_repeated_voxels_are_fitted(tiny):
    model = MNRSA().fit(np.tile(tiny.data[:, :6], 10), *tiny.args[1:])
    assert np.isfinite(model.C_).all()
    assert model.n_nureg_ <= 3


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int16])
def test_inputs_are_never_changed(tiny, dtype):
    data, design = (100 * tiny.data).astype(dtype), tiny.design
    data.flags.writeable = design.flags.writeable = False
    time_cov = CovAR1(rho=0.125, scan_onsets=[0, 23, 24])
    model = MNRSA(time_cov, CovDiagonal(60)).fit(data, design)
    assert (time_cov.size, time_cov.rho) == (None, pytest.approx(0.125))
    assert_allclose(model.C_, MNRSA().fit(tiny.data, design, None, [23, 24]).C_, atol=1e-3)


def test_new_runs_are_decoded_and_scored():
    sim = simulate_rsa(400, 4, 0.4, U=random_covariance(6, 2, random_state=0), random_state=3)
    model = MNRSA().fit(sim.data[:372], sim.design[:372], scan_onsets=[0, 186])
    data, design = sim.data[372:] + 100, sim.design[372:]
    assert correlation(model.transform(data, [0, 186])[0], design) > 0.9
    assert model.score(data, design, [0, 186]) > model.score(data, 0 * design, [0, 186])
    noise = data - design @ sim.beta
    assert model.score(noise, design, [0, 186]) < model.score(noise, 0 * design, [0, 186])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("length", [1, 2, 10])
def test_brief_stretches_are_measured_from_the_training_baseline(length):
    sim = simulate_rsa(400, 2, 0.4, U=random_covariance(4, 4, random_state=0), random_state=3)
    model = MNRSA().fit(sim.data[:186], sim.design[:186])
    data, design, onsets = sim.data[186:], sim.design[186:], range(0, 186, length)
    decoded = model.transform(data, onsets)[0]
    assert correlation(decoded, design) > 0.95 * correlation(model.transform(data)[0], design)
    assert_allclose(decoded[:length], model.transform(data[:length])[0], atol=1e-9)
    assert model.score(data, design, onsets) > model.score(data, 0 * design, onsets) + 100
    with pytest.warns(UserWarning, match="does not have the training data's baseline"):
        model.transform(data[:length] + 100)


def test_one_volumes_score_is_its_gaussian_density(tiny):
    model = MNRSA(n_nureg=0, lag=0).fit(tiny.data, tiny.design)
    mean, sd = tiny.design[0] @ model.beta_ + model.beta0_[0], model.sigma_
    density = norm(mean, sd / np.sqrt(1 - model.rho_**2)).logpdf(mean + sd / 2).sum()
    assert_allclose(model.score([mean + sd / 2], tiny.design[:1]), density)


def test_a_run_that_holds_one_response_throughout_gives_a_warning():
    rng = np.random.default_rng(0)
    design = np.repeat(np.tile(np.eye(3)[:, :2], (2, 1)), 40, axis=0)
    data = design @ rng.normal(size=(2, 50)) + rng.normal(size=(240, 50))
    with pytest.warns(UserWarning, match="Run 0 of X seems to hold one response"):
        MNRSA().fit(data, design).transform(data[:40])


@pytest.mark.parametrize("names", [range(60), range(500, 560), [f"v{i}" for i in range(60)]])
def test_voxels_are_matched_by_name(tiny, names, tmp_path):
    data = pd.DataFrame(tiny.data, columns=names)
    MNRSA(random_state=0).fit(data, tiny.design).save(tmp_path / "model")
    model, shuffled = load(tmp_path / "model"), data.sample(frac=1, axis=1, random_state=0)
    for use in (
        lambda X: model.transform(X)[0],
        lambda X: model.score(X, tiny.design),
        lambda X: model.similarity_interval(X, tiny.design, n_resamples=2),
    ):
        assert_allclose(use(shuffled), use(tiny.data), atol=1e-6)


def test_voxel_names_that_cannot_be_matched(tiny):
    data = pd.DataFrame(tiny.data).add_prefix("v")
    model = MNRSA().fit(data, tiny.design)
    unnamed = pd.DataFrame(tiny.data)
    assert_allclose(model.score(unnamed, tiny.design), model.score(data, tiny.design))
    for other in ("v1", "elsewhere"):
        with pytest.raises(ValueError, match="Lacking: 'v0'"):
            model.transform(data.rename(columns={"v0": other}))


def test_rows_in_another_order_are_refused(tiny):
    data, design, nuisance = map(pd.DataFrame, tiny.args[:3])
    model = MNRSA().fit(data, design.set_axis(2.0 * design.index), nuisance)
    with pytest.raises(ValueError, match="design and X have their rows in different orders"):
        model.score(data, design[::-1])
    with pytest.raises(ValueError, match="nuisance and design have their rows"):
        model.fit(tiny.data, design, nuisance[0].sort_values())


def test_conditions_are_matched_by_name(tiny):
    design = pd.DataFrame(tiny.design, columns=["face", "house", "cat"])
    model = pickle.loads(pickle.dumps(MNRSA().fit(tiny.data, design)))
    assert model.conditions_.tolist() == ["face", "house", "cat"]
    assert model.score(tiny.data, design.iloc[:, ::-1]) == model.score(tiny.data, tiny.design)
    with pytest.raises(ValueError, match="dog"):
        model.score(tiny.data, design.rename(columns={"cat": "dog"}))


@pytest.mark.parametrize("voxelwise", [True, False])
def test_stopping_early_warns_and_progress_shows(tiny, voxelwise, capsys):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model = MNRSA(max_iter=2, voxelwise=voxelwise, verbose=True).fit(*tiny.args)
    assert (model.converged_, model.n_iter_) == (False, 2)
    assert "Fitting" in capsys.readouterr().err


def with_entry(matrix, value):
    changed = matrix.copy()
    changed[3, 1] = value
    return changed


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda y, x: (with_entry(y, np.nan), x), "X contains NaN, first at row 3, column 1"),
        (lambda y, x: (y, with_entry(x, np.inf)), "design contains an infinite"),
        (lambda y, x: (y, x, with_entry(x, np.nan)), "nuisance contains NaN"),
        (lambda y, x: (y.T, x), "X looks transposed"),
        (lambda y, x: (y, x.T), "design looks transposed"),
        (lambda y, x: (y, x[1:]), "39 time points but X has 40"),
        (lambda y, x: (y[0], x), "2-D"),
        (lambda y, x: (y + 1j, x), "real numbers"),
        (lambda y, x: (y, x * [1, 0, 1]), "Condition 1 .* all zero"),
        (lambda y, x: (y, np.c_[x, x.sum(axis=1)]), r"Condition 3 .* other conditions\."),
        (lambda y, x: (y, np.c_[np.ones(40), x]), "Condition 0 .* constant columns"),
        (lambda y, x: (y, x, x[:, 2]), "Condition 2 .* collinear with the nuisance"),
        (lambda y, x: (y, np.tile(np.eye(4), (10, 1))), "Condition 3 .* without rest"),
        (lambda y, x: (y, x, None, [0, 41]), "out of range"),
        (lambda y, x: (y, x, None, [-1, 20]), "out of range"),
        (lambda y, x: (y, x, None, [0, 20, 10]), "increase"),
        (lambda y, x: (y, x, None, [0, 20.5]), "whole"),
        (lambda y, x: (y[:5], x[:5]), "Too few time points"),
        (lambda y, x: (0 * y + 3, x), "constant"),
        (lambda y, x: (np.c_[y, x[:, 0]], x), "Voxel 60 has no noise"),
    ],
)
def test_bad_arrays_name_the_cause(tiny, spoil, message):
    with pytest.raises(ValueError, match=message):
        MNRSA().fit(*spoil(tiny.data, tiny.design))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": 4}, "exceeds"),
        ({"n_nureg": -1}, "n_nureg"),
        ({"n_nureg": 35}, "Too few time points"),
        ({"time_cov": "ar2"}, "time_cov"),
        ({"time_cov": CovAR1(39)}, "time_cov does not fit"),
        ({"time_cov": CovAR1(scan_onsets=[0, 5])}, "differ"),
        ({"space_cov": "isotropic", "voxelwise": True}, "diagonal"),
        ({"engine": "quick"}, "engine"),
        ({"tol": 0}, "tol"),
    ],
)
def test_bad_options_name_the_cause(tiny, options, message):
    with pytest.raises(ValueError, match=message):
        MNRSA(**options).fit(*tiny.args)


def test_new_data_must_match_a_fitted_model(experiment, fitted):
    with pytest.raises(NotFittedError):
        MNRSA().transform(experiment.data)
    with pytest.raises(ValueError, match="transposed"):
        fitted.transform(experiment.data.T)
    with pytest.raises(ValueError, match="5 conditions"):
        fitted.score(experiment.data, experiment.design[:, 1:])


def test_numbers_and_tuples_are_names_too(tiny):
    design = pd.DataFrame(tiny.design)
    model = MNRSA().fit(tiny.data, design)
    assert model.score(tiny.data, design[[2, 0, 1]]) == model.score(tiny.data, design)
    design.columns = pd.MultiIndex.from_product([["face"], [1, 2, 3]])
    assert model.fit(tiny.data, design).conditions_[0] == "face_1"


def test_new_data_have_the_runs_that_time_cov_states(tiny):
    model = MNRSA(CovAR1(scan_onsets=[0, 23])).fit(tiny.data, tiny.design)
    assert model.score(tiny.data, tiny.design) == model.score(tiny.data, tiny.design, [0, 23])
    assert model.score(tiny.data, tiny.design) != model.score(tiny.data, tiny.design, [0])
