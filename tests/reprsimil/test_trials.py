"""Single-trial betas: their algebra, their HRFs, and what must not leak into them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, null_space
from scipy.special import softmax

from brainiak_matnormal._core.haemodynamics.hrf import canonical_hrf
from brainiak_matnormal.reprsimil import MNTrials
from brainiak_matnormal.reprsimil._trials import posterior
from brainiak_matnormal.reprsimil._trials.runs import TrialRun
from tests.dense import never_falls

TR, LENGTH, N_TRIALS, N_RUNS = 1.5, 120, 24, 4
ONSETS = LENGTH * np.arange(N_RUNS)
SECONDS = 6 + np.cumsum(np.random.default_rng(0).uniform(3, 9, N_TRIALS))


def design(delay=0.0):
    """Every run has the same onsets."""
    return block_diag(*[canonical_hrf(TR * np.arange(LENGTH)[:, None] - SECONDS - delay)] * N_RUNS)


def noise(n_voxels, seed=0):
    return np.random.default_rng(seed).normal(size=(LENGTH * N_RUNS, n_voxels))


def responses(n_voxels):
    return 3 + np.random.default_rng(1).normal(size=(N_TRIALS * N_RUNS, n_voxels))


def test_the_posterior_is_that_of_a_dense_gaussian():
    rng = np.random.default_rng(0)
    designs = rng.normal(size=(2, 1, 30, 5)) + 1
    series = (rng.normal(size=(3, 60)) * [[1], [2], [1]]).astype("f4")
    series[2] += 3 * block_diag(*designs[:, 0]) @ rng.normal(size=10)
    runs = [TrialRun.of(np.arange(5), slice(30 * i, 30 * i + 30), designs[i], 30) for i in (0, 1)]
    prior = softmax(rng.normal(size=len(posterior.TRIAL_GAINS)))
    priors = posterior.Priors(prior, softmax(posterior.COMMON_GAINS * 0), np.ones(1))
    [(_, found)] = posterior.TrialModel.of(series, runs).estimate(np.arange(3), priors)

    whole = block_diag(*designs[:, 0])
    in_run = block_diag(*[np.ones((5, 1))] * 2)
    beyond = null_space((whole @ in_run).T).T
    kernel = beyond @ whole @ whole.T @ beyond.T
    gains = posterior.TRIAL_GAINS / (np.trace(kernel) / 10)
    for voxel, response in zip(series, found.responses, strict=True):
        covs = np.eye(58) + gains[:, None, None] * kernel
        solved = np.linalg.solve(covs, beyond @ voxel)
        loglikes = -(np.linalg.slogdet(covs)[1] + 58 * np.log(solved @ beyond @ voxel)) / 2
        weights = softmax(loglikes + np.log(prior))
        shrinkage = weights @ (58 - np.trace(np.linalg.inv(covs), 0, 1, 2)) / 8
        deviations = (weights * gains) @ solved @ beyond @ whole / shrinkage
        common = np.linalg.lstsq(whole @ in_run, voxel - whole @ deviations)[0]
        assert_allclose(response, deviations + in_run @ common, atol=1e-4)


def test_em_finds_the_prior_and_never_falls():
    rng, variances = np.random.default_rng(0), np.array([1.0, 10, 100])
    squares = rng.chisquare(8, 4000) * rng.choice(variances, 4000, p=[0.6, 0.3, 0.1])
    weights, trace = posterior.mixture_weights(
        -4 * np.log(variances) - squares[:, None] / variances / 2
    )
    assert_allclose(weights, [0.6, 0.3, 0.1], atol=0.03)
    assert never_falls(trace.loglike)


@pytest.mark.parametrize("noise_sd", [0.1, 2])
def test_betas_are_in_the_units_of_the_data_and_keep_their_size(noise_sd):
    truth, units = responses(200), np.geomspace(1e-3, 1e3, 200)
    data = (100 + design() @ truth + noise_sd * noise(200)) * units
    beta = MNTrials().fit(data, design(), None, ONSETS).beta_ / units
    assert np.polyfit(truth.ravel(), beta.ravel(), 1)[0] == pytest.approx(1, abs=0.06)
    assert beta.mean() == pytest.approx(3, abs=0.1)


def test_each_voxel_gets_its_own_delay_and_that_improves_its_betas():
    delays, truth = np.repeat([-1.5, 0, 1.5], 20), responses(60)
    data = np.column_stack([design(x) @ y for x, y in zip(delays, truth.T, strict=True)]) + noise(
        60
    )
    free, fixed = (MNTrials(lag=x).fit(data, design(), None, ONSETS) for x in ("auto", 0))
    assert np.abs(TR * free.lag_ - delays).mean() < 0.3
    assert not fixed.lag_.any()
    assert np.std(free.beta_ - truth) < 0.9 * np.std(fixed.beta_ - truth)


def test_weak_data_keep_one_hrf():
    model = MNTrials().fit(0.05 * design() @ responses(100) + noise(100), design(), None, ONSETS)
    assert TR * model.lag_.std() < 0.3


@pytest.mark.parametrize("common", [0, 1])
def test_runs_with_one_order_of_trials_do_not_predict_each_other(common):
    data = common * design().sum(axis=1, keepdims=True) + noise(400)
    model = MNTrials().fit(data, design(), None, ONSETS)
    for estimates in (model.beta_, model.patterns_):
        runs = estimates.reshape(N_RUNS, N_TRIALS, -1)
        centred = (runs - runs.mean(axis=1, keepdims=True)).reshape(N_RUNS, -1)
        assert abs(np.corrcoef(centred)[np.triu_indices(N_RUNS, 1)].mean()) < 0.015


def test_a_response_stays_in_its_region():
    truth, regions = responses(40) - 3, [np.arange(20), np.arange(20, 38)]
    truth[:, 20:] = 0
    data = 5 * design() @ truth + noise(40) + 2 * np.tile(noise(20, 1), 2)
    apart = MNTrials(regions=regions).fit(data, design(), None, ONSETS)
    together = MNTrials().fit(data, design(), None, ONSETS)

    def leak(estimates):
        return abs(np.corrcoef(estimates[:, 20:38].ravel(), truth[:, :18].ravel())[0, 1])

    assert max(leak(apart.beta_), leak(together.beta_), leak(apart.patterns_)) < 0.1
    assert leak(together.patterns_) > 0.5
    assert np.isnan(apart.patterns_[:, 38:]).all()


def test_trials_that_cannot_be_estimated_are_nan_by_name():
    columns = pd.DataFrame(design()).add_prefix("trial_")
    columns["twin"], columns["unseen"] = columns["trial_30"], 0.0
    censored = np.eye(len(columns))[:, columns["trial_3"].abs() > 0.02]
    data = np.c_[design() @ responses(10) + noise(10), np.ones(len(columns))]
    with pytest.warns(UserWarning, match="trial_30; twin|trial_3; .*unseen") as caught:
        model = MNTrials().fit(data, columns, censored, ONSETS)
    assert len(caught) == 2
    lacking = np.isnan(model.beta_).any(axis=1)
    assert {"trial_3", "trial_30", "twin", "unseen"} <= set(model.trials_[lacking])
    assert lacking.sum() < 8
    assert list(model.problems_) == list(np.flatnonzero(lacking))
    assert not model.beta_[~lacking, -1].any()


def test_more_trials_than_volumes_and_a_run_without_trials():
    dense = canonical_hrf(TR * np.arange(LENGTH)[:, None] - np.arange(0, 160, 1.0))
    dense = np.vstack([dense, 0 * dense])
    truth = np.random.default_rng(0).normal(size=(160, 30))
    model = MNTrials().fit(dense @ truth + noise(30)[:240], dense, None, [0, LENGTH])
    assert np.corrcoef(model.patterns_.ravel(), truth.ravel())[0, 1] > 0.2


@pytest.mark.parametrize(
    ("options", "columns", "message"),
    [
        ({}, design().reshape(-1, N_RUNS, N_TRIALS).sum(axis=1), "responses in 4 runs"),
        ({}, 0 * design(), "zero everywhere"),
        ({"regions": [[0, 1], [1, 2]]}, design(), "Voxel 1 is in several regions"),
    ],
)
def test_bad_input_is_named(options, columns, message):
    with pytest.raises(ValueError, match=message):
        MNTrials(**options).fit(noise(5), columns, None, ONSETS)
