import pickle

import numpy as np
import pytest
from brainiak.isc import isfc
from numpy.testing import assert_allclose
from scipy.signal import butter, filtfilt
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from brainiak_matnormal import load
from brainiak_matnormal.isc import MNISFC
from brainiak_matnormal.matnormal.covs import CovAR
from brainiak_matnormal.matnormal.utils import rmn
from brainiak_matnormal.simulate import random_covariance
from tests.dense import ar1_cov, never_falls, restricted_loglike


def draw(n_timepoints, n_regions, scales, rho=0.6, seed=0):
    rng = np.random.default_rng(seed)
    shared, noise = (random_covariance(n_regions, 2, rng) for _ in range(2))
    temporal = ar1_cov(rho, [n_timepoints]) * (1 - rho**2)
    common = rmn(temporal, shared, rng)
    return [common + rmn(temporal, scale * noise, rng) for scale in scales], shared, noise


@pytest.mark.parametrize("time_cov", ["identity", "ar1", "diagonal", CovAR(order=2)])
@pytest.mark.parametrize("rank", [None, 1])
def test_objective_is_a_dense_gaussian(time_cov, rank):
    subjects = [3 * x + 7 for x in draw(14, 8, [1, 2, 3])[0]]
    model = MNISFC(time_cov, rank, tol=1e-3).fit(subjects, [0, 6])
    spatial = np.kron(np.ones((3, 3)), model.C_) + np.kron(
        np.diag(model.noise_scale_), model.noise_cov_
    )
    temporal = model.time_cov_.dense() / np.diag(model.time_cov_.dense()).mean()
    means = np.kron(np.eye(24), np.repeat(np.eye(2), [6, 8], axis=0))
    dense = restricted_loglike(np.hstack(subjects).T.ravel(), np.kron(spatial, temporal), means)
    assert_allclose(model.loglike_[-1], dense, rtol=1e-8)
    assert never_falls(model.loglike_)
    assert np.linalg.matrix_rank(model.C_, 1e-9) <= (rank or 8)


def test_recovers_the_truth_on_brainiaks_scale():
    scales = np.array([0.5, 1, 1, 1.5])
    subjects, shared, noise = draw(1500, 5, 2 * scales, rho=0.3)
    model = MNISFC().fit(np.dstack(subjects))
    assert_allclose(model.C_, shared, atol=0.15 * shared.max())
    assert_allclose(model.noise_cov_, 2 * noise, atol=0.2 * noise.max())
    assert_allclose(model.noise_scale_, scales, rtol=0.1)
    for pairwise, ours in [(True, model.isfc_), (False, model.isfc_loo_)]:
        classical = isfc(subjects, pairwise=pairwise, vectorize_isfcs=False).mean(axis=0)
        assert_allclose(ours, classical, atol=0.05)


@pytest.mark.parametrize(("n_regions", "n_subjects"), [(40, 5), (100, 2)])
def test_more_regions_than_time_points_and_constant_ones(n_regions, n_subjects):
    subjects = draw(25, n_regions, np.ones(n_subjects))[0]
    model = MNISFC().fit([np.insert(x, 2, 0.1, axis=1) for x in subjects])
    assert np.linalg.eigvalsh(model.C_).min() > -1e-9
    assert not model.isfc_[2].any()
    assert_allclose(
        np.delete(np.delete(model.isfc_, 2, 0), 2, 1), MNISFC().fit(subjects).isfc_, atol=1e-4
    )


@pytest.mark.parametrize("time_cov", ["ar1", "full"])
def test_band_passed_data(time_cov):
    subjects = draw(100, 30, np.ones(6))[0]
    filtered = [filtfilt(*butter(4, [0.03, 0.3], "band"), x, axis=0) for x in subjects]
    estimate = MNISFC(time_cov, tol=1e-3).fit(filtered).isfc_
    assert np.corrcoef(estimate.ravel(), MNISFC().fit(subjects).isfc_.ravel())[0, 1] > 0.8


def test_conventions(tmp_path):
    subjects = draw(30, 3, [1, 2, 3])[0]
    model = clone(MNISFC(rank=2)).fit(subjects)
    model.save(tmp_path / "model")
    assert_allclose(load(tmp_path / "model").isfc_, pickle.loads(pickle.dumps(model)).isfc_)
    assert MNISFC().fit(np.dstack(subjects)[:, 0]).C_.shape == (1, 1)
    with pytest.warns(ConvergenceWarning):
        MNISFC(max_iter=1).fit(subjects)
    for bad, message in [
        (subjects[:1], "two subjects"),
        ([subjects[0], subjects[1][1:]], "Subject 1 has .29, 3."),
        ([subjects[0], np.nan * subjects[1]], "Subject 1 contains NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            MNISFC().fit(bad)
