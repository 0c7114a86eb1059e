"""MN-SRM against dense Gaussians."""

import copy

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import subspace_angles
from scipy.stats import matrix_normal

from brainiak_matnormal._core.convergence import Stopping
from brainiak_matnormal._core.mpi import Ranks
from brainiak_matnormal.funcalign import DPSRM, MNSRM
from brainiak_matnormal.funcalign._data.cohort import training_cohort
from brainiak_matnormal.funcalign._solvers.multiset import ShrunkNoise, WhitenedGram
from brainiak_matnormal.funcalign._solvers.paper.ecm import fit_ecm
from brainiak_matnormal.funcalign._solvers.paper.spatial import scaled_noise
from brainiak_matnormal.funcalign._solvers.template import training_set
from brainiak_matnormal.matnormal._fitting.resolve import resolve_time_cov
from brainiak_matnormal.metrics import time_segment_matching
from tests.dense import never_falls, numeric_gradient
from tests.funcalign.samples import draw_subjects


def shrunk(x, a):
    sample = np.cov(x, bias=True)
    return (1 - a) * sample + a * np.trace(sample) / len(x) * np.eye(len(x))


def dense_posterior(subjects, spatial, temporal, shared):
    total = matrix_normal(np.zeros_like(shared), 1, temporal).logpdf(shared)
    marginal = temporal + shared.T @ shared
    weights = np.linalg.solve(marginal, np.ones(len(marginal)))
    for x, cov in zip(subjects, spatial, strict=True):
        mean = np.outer(x @ weights / weights.sum(), np.ones(len(marginal)))
        total += matrix_normal(mean, cov, marginal).logpdf(x)
    return total


@pytest.mark.parametrize("counts", [(14, 14, 14), (10, 30, 15)])
@pytest.mark.parametrize("time_name", ["identity", "isotropic", "diagonal", "ar1"])
@pytest.mark.parametrize("space_name", ["subject", "identity", "isotropic", "diagonal", "ar1"])
def test_objective_is_a_dense_gaussian_and_never_falls(counts, time_name, space_name):
    subjects = [x + 3 for x in draw_subjects(counts, n_timepoints=20)]
    cohort = training_cohort(subjects, 2, Ranks())
    time_cov = resolve_time_cov(time_name, 20, [0, 8])[0]
    is_shrunk = space_name == "subject"
    if is_shrunk:
        subjects = [x / np.sqrt(x.var(axis=1).mean()) for x in subjects]
        space = ShrunkNoise(WhitenedGram(training_set(cohort, has_anatomy=False), 0, 0.3))
    else:
        space = scaled_noise(cohort, space_name)
    marginal, trace = fit_ecm(space, time_cov, 2, Stopping(15, 1e-12), Ranks())
    if is_shrunk:
        spatial = [space._scale * shrunk(x, 0.3) for x in subjects]
    else:
        spatial = [space.noise_var[i] * space.covs[i].dense() for i in range(3)]
    temporal = time_cov.dense() / marginal.time.scale
    assert never_falls(trace.loglike)
    assert_allclose(
        trace.loglike[-1], dense_posterior(subjects, spatial, temporal, marginal.shared)
    )


def test_the_papers_model_ends_at_a_stationary_point():
    subjects = draw_subjects([30] * 3, n_timepoints=20)
    cohort = training_cohort(subjects, 3, Ranks())
    space, time_cov = scaled_noise(cohort, "diagonal"), resolve_time_cov("ar1", 20, None)[0]
    shared = fit_ecm(space, time_cov, 3, Stopping(500, 1e-14), Ranks())[0].shared

    def posterior(step):
        moved = copy.deepcopy(time_cov)
        moved.rho = time_cov.rho + step[0]
        temporal = moved.dense() / np.exp(moved.logdet / 20)
        variances = space.common.diag_var * np.exp(step[4:34])
        spatial = [np.diag(variances * space.noise_var[i] * np.exp(step[1 + i])) for i in range(3)]
        return dense_posterior(subjects, spatial, temporal, shared + step[34:].reshape(3, 20))

    assert_allclose(numeric_gradient(posterior, np.zeros(94)), 0, atol=2e-3)


def test_default_is_regularised_multiset_cca(subjects):
    model = MNSRM(features=3, shrinkage=(0.3, 0.6)).fit(subjects)
    total = sum(x.T @ np.linalg.solve(shrunk(x, 0.3), x) for x in subjects)
    assert subspace_angles(np.linalg.eigh(total)[1][:, -3:], model.s_.T).max() < 1e-6
    for x, w, loadings in zip(subjects, model.w_, model.loadings_, strict=True):
        assert_allclose(loadings, np.linalg.lstsq(model.s_.T, x.T)[0].T, atol=1e-9)
        direction = np.linalg.solve(shrunk(x, 0.6), loadings)
        scale = model.s_.std(axis=1) / (direction.T @ x).std(axis=1)
        assert_allclose(w, direction * scale, atol=1e-9)


def test_default_is_not_misled_by_private_signals(rng):
    subjects = draw_subjects([40] * 5, n_timepoints=300)
    subjects = [x + 4 * rng.normal(size=(40, 2)) @ rng.normal(size=(2, 300)) for x in subjects]
    train, test = [x[:, :200] for x in subjects], [x[:, 200:] for x in subjects]
    default, dual = MNSRM(features=3).fit(train), DPSRM(features=3).fit(train)
    assert time_segment_matching(default.transform(test)).mean() > 0.9
    assert time_segment_matching(dual.transform(test)).mean() < 0.5
    again = MNSRM(features=3, shrinkage=(default.shrinkage_, default.projection_shrinkage_))
    assert_allclose(again.fit(train).w_, default.w_)


def test_noise_is_recovered(rng):
    variances, levels = rng.uniform(0.3, 3, 200), np.array([1.0, 2.0, 4.0])
    noise = rng.normal(size=(3, 200, 150)) * np.sqrt(levels[:, None] * variances)[..., None]
    for t in range(1, 150):
        noise[..., t] += 0.6 * noise[..., t - 1]
    data = noise + draw_subjects([200] * 3, n_timepoints=150, noise=0)
    model = MNSRM(features=3, space_cov="diagonal", time_cov="ar1").fit(data)
    assert_allclose(model.time_cov_.rho, 0.6, atol=0.03)
    fitted = model.rho2_[:, None] * model.space_cov_.diag_var * model.time_cov_.sigma**2
    assert_allclose(fitted, levels[:, None] * variances, rtol=0.25)


@given(seed=st.integers(0, 999), space_cov=st.sampled_from(["subject", "identity", "diagonal"]))
def test_order_of_subjects_and_voxels_does_not_matter(seed, space_cov):
    subjects = draw_subjects([20] * 3, n_timepoints=30, seed=seed)
    order = np.random.default_rng(seed).permutation(20)
    model = MNSRM(features=3, space_cov=space_cov, shrinkage=0.5)
    expected = model.fit(subjects).s_
    assert_allclose(model.fit([x[order] for x in subjects[::-1]]).s_, expected, atol=1e-7)
