import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import expit, log_softmax
from scipy.stats import multivariate_normal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from brainiak_matnormal import load
from brainiak_matnormal.matnormal import MNSimultaneous
from brainiak_matnormal.matnormal._fitting.autodiff import Differentiable
from brainiak_matnormal.matnormal.cognitive import (
    CognitiveModel,
    DriftDiffusion,
    GaussianBehaviour,
    LogisticChoice,
)
from brainiak_matnormal.matnormal.parameters import Parameter
from tests.dense import never_falls, numeric_gradient

RNG = np.random.default_rng(0)
TRUTH = RNG.normal(size=(150, 3))
DATA = TRUTH @ RNG.normal(size=(3, 12)) + RNG.normal(size=(150, 12)) + 5


class PoissonCounts(CognitiveModel):
    def start(self, behaviour):
        return np.log1p(behaviour)

    def logp(self, behaviour, parameters):
        return (behaviour * parameters - tf.exp(parameters))[:, 0]


@pytest.mark.parametrize("time_cov", ["identity", "ar1"])
def test_fit_and_predict_are_dense_gaussians(time_cov):
    rng = np.random.default_rng(1)
    data, design = DATA[:40], rng.normal(size=(40, 1))
    behaviour = TRUTH[:40, :2] + design + 0.5 * rng.normal(size=(40, 2))
    model = MNSimultaneous(GaussianBehaviour(0.5), time_cov, "isotropic", n_nureg=1, tol=1e-12)
    model.fit(data, behaviour, design)
    assert never_falls(model.loglike_)

    regressors, maps = np.c_[np.ones(40), design], np.hstack([model.components_, model.readout_.T])
    spatial = maps.T @ maps + np.diag([model.space_cov_.var] * 12 + [0, 0])
    prior, mean = (
        np.kron(spatial, model.time_cov_.dense()),
        regressors @ np.c_[model.beta_, model.parameter_beta_],
    )
    observed = (np.c_[data, behaviour] - mean).T.ravel()
    joint = prior + np.diag([0] * 480 + [0.25] * 80)
    exact = multivariate_normal(cov=joint).logpdf(observed)
    variances = np.var(data - regressors @ np.linalg.lstsq(regressors, data)[0], axis=0)
    in_time = np.trace(np.linalg.inv(model.time_cov_.dense())) / 40
    exact -= in_time * variances.sum() / model.space_cov_.var / 2
    assert exact - (1e-3 if time_cov == "identity" else 0.5) < model.loglike_[-1] <= exact + 1e-9
    posterior = prior[480:] @ np.linalg.solve(joint, observed)
    assert_allclose((model.parameters_ - mean[:, 12:]).T.ravel(), posterior, atol=1e-3)

    if time_cov == "identity":
        remaining = prior[480:, 480:] - prior[480:] @ np.linalg.solve(joint, prior[:, 480:])
        assert_allclose(model.parameters_cov_[3], remaining[3::40, 3::40], atol=1e-3)

    gain = np.linalg.solve(prior[:480, :480], prior[:480, 480:]).T
    predicted, cov = model.predict(data, design)
    assert_allclose((predicted - mean[:, 12:]).T.ravel(), gain @ observed[:480], atol=1e-8)
    assert_allclose(cov[3], (prior[480:, 480:] - gain @ prior[:480, 480:])[3::40, 3::40])


def test_choices_and_a_users_own_model(tmp_path):
    rng = np.random.default_rng(1)
    for cognitive, behaviour in [
        (LogisticChoice(), rng.random(150) < expit(2 * TRUTH[:, 0])),
        (PoissonCounts(), rng.poisson(np.exp(TRUTH[:, 0]))),
    ]:
        model = clone(MNSimultaneous(cognitive)).fit(DATA[:100], behaviour[:100])
        model.save(tmp_path / "model")
        loaded = pickle.loads(pickle.dumps(load(tmp_path / "model", classes=[PoissonCounts])))
        assert np.corrcoef(loaded.predict(DATA[100:])[0][:, 0], TRUTH[100:, 0])[0, 1] > 0.85
    with pytest.raises(ValueError, match="PoissonCounts"):
        load(tmp_path / "model")


def test_logistic_likelihood():
    logp = LogisticChoice(3).logp(np.array([[0.0], [2], [1]]), TRUTH[:3, :2])
    assert_allclose(
        logp, log_softmax(np.c_[np.zeros(3), TRUTH[:3, :2]], axis=1)[[0, 1, 2], [0, 2, 1]]
    )


@pytest.mark.parametrize(("drift", "boundary"), [(0.8, 1.5), (-2.0, 0.6)])
def test_diffusion_density_gives_the_known_choice_probability(drift, boundary):
    model = DriftDiffusion(boundary_varies=True)
    model.start(np.array([[0, 0.4], [1, 0.9]]))
    model.bias = 0.3

    def mass(choice):
        def density(t):
            return np.exp(
                model.logp(np.array([[choice, t]]), np.array([[drift, np.log(boundary)]]))[0]
            )

        return quad(density, model.non_decision_time, 20, points=[0.4, 1, 2])[0]

    upper = np.expm1(-2 * drift * boundary * 0.65) / np.expm1(-2 * drift * boundary)
    assert_allclose([mass(1), mass(0)], [upper, 1 - upper], atol=1e-6)

    trials, parameters = np.array([[1, 0.45], [0, 3.0]]), Parameter([[drift, np.log(boundary)]] * 2)
    function = Differentiable(
        lambda: tf.reduce_sum(model.logp(trials, parameters.value)),
        [parameters, *model._held_trainables()],
    )
    x = function.position()
    assert_allclose(function(x)[1], numeric_gradient(lambda x: function(x)[0], x), rtol=1e-5)


def test_drift_is_recovered():
    rng = np.random.default_rng(1)
    paths = np.cumsum(
        0.5e-3 + 1.5e-3 * TRUTH[:, :1] + rng.normal(0, 1e-3**0.5, (150, 9000)), axis=1
    )
    steps = np.argmax(np.abs(paths) > 0.75, axis=1)
    behaviour = np.c_[paths[np.arange(150), steps] > 0, 0.3 + 1e-3 * steps]
    model = MNSimultaneous(DriftDiffusion()).fit(DATA, behaviour)
    assert np.corrcoef(model.parameters_[:, 0], TRUTH[:, 0])[0, 1] > 0.9
    assert_allclose(model.cognitive_model_.boundary, 1.5, rtol=0.15)
    assert_allclose(model.cognitive_model_.non_decision_time, 0.3, rtol=0.15)


def test_errors_and_stopping_early():
    with pytest.warns(ConvergenceWarning):
        model = MNSimultaneous(GaussianBehaviour(), max_iter=1).fit(DATA, TRUTH[:, 0])
    with pytest.raises(ValueError, match="1 regressors, but the model was fitted with 0"):
        model.predict(DATA, TRUTH[:, 0])
    for cognitive, behaviour, message in [
        (LogisticChoice(), TRUTH[:, 0], "choices among"),
        (LogisticChoice(), np.ones(150), "same on every trial"),
        (DriftDiffusion(), np.c_[TRUTH[:, 0] > 0, np.full(150, 600)], "in seconds"),
        (GaussianBehaviour(), TRUTH[1:], "149 time points"),
    ]:
        with pytest.raises(ValueError, match=message):
            MNSimultaneous(cognitive).fit(DATA, behaviour)


def test_data_frames_and_the_runs_baselines():
    second_run = 1.0 * (np.arange(150) >= 75)
    data = pd.DataFrame(DATA + 10 * second_run[:, None]).add_prefix("v")
    design = pd.DataFrame({"run 2": second_run, "cause": TRUTH[:, 1]})
    behaviour, model = pd.Series(TRUTH[:, 0]), MNSimultaneous(GaussianBehaviour(0.5), tol=1e-3)
    with pytest.raises(ValueError, match="behaviour and Y have their rows in different orders"):
        model.fit(data, behaviour.sort_values())
    with pytest.warns(UserWarning, match="runs of Y differ"):
        model.fit(data, behaviour, scan_onsets=[75])
    with warnings.catch_warnings(action="error", category=UserWarning):
        model.fit(data, behaviour, design, [75])
    mixed = model.predict(data.iloc[:, ::-1], design.iloc[:, ::-1])[0]
    assert_allclose(mixed, model.predict(data.to_numpy(), design.to_numpy())[0])


def test_behaviour_that_follows_a_weak_component_gets_a_factor():
    rng = np.random.default_rng(0)
    regions = rng.normal(size=(900, 1)) + rng.normal(size=(900, 6))
    signal = regions[:, 2] - regions[:, 4]
    behaviour = 0.4 * signal + rng.normal(size=900)
    model = MNSimultaneous(GaussianBehaviour()).fit(regions[:300], behaviour[:300])
    assert np.corrcoef(model.predict(regions[300:])[0][:, 0], signal[300:])[0, 1] > 0.9


def test_no_variance_vanishes_if_two_voxels_are_the_same():
    rng = np.random.default_rng(0)
    regions = rng.normal(size=(200, 5))[:, [0, 0, 1, 2, 3, 4]]
    model = MNSimultaneous(GaussianBehaviour(), n_nureg=1).fit(regions, rng.normal(size=200))
    assert np.min(model.space_cov_.diag_var / regions.var(axis=0)) > 0.5 / 200
