"""The solvers against dense Gaussians and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from brainiak_matnormal._core.linalg import count_components
from brainiak_matnormal._core.mpi import Ranks
from brainiak_matnormal.matnormal._algebra.runs import Runs
from brainiak_matnormal.reprsimil import MNRSA
from brainiak_matnormal.reprsimil._data.subject import check_subject
from brainiak_matnormal.reprsimil._decode.ar1 import AR1, LatentModel
from brainiak_matnormal.reprsimil._first_level.timing import ResponseSettings
from brainiak_matnormal.reprsimil._fit.fit import one_region
from brainiak_matnormal.reprsimil._fit.likelihood import VOXEL_GAINS
from brainiak_matnormal.reprsimil._fit.maximise import Objective
from brainiak_matnormal.reprsimil._fit.noise import NoiseModel
from brainiak_matnormal.reprsimil._fit.separable import voxels as _voxels
from brainiak_matnormal.reprsimil._fit.separable.fast import Preconditioner
from brainiak_matnormal.reprsimil._fit.separable.likelihood import SeparablePosterior
from brainiak_matnormal.reprsimil._fit.separable.start import separable_start
from brainiak_matnormal.simulate import event_design, random_covariance, simulate_rsa
from tests.dense import ar1_cov, never_falls, numeric_gradient, restricted_loglike
from tests.reprsimil.dense_fit import dense_fit


@pytest.mark.parametrize("seed", range(3))
def test_the_default_fit_is_the_manuals_method(seed):
    design, truth = event_design(3, 1, 100, random_state=seed), random_covariance(3, 1, seed)
    sim = simulate_rsa(
        40, 2, 0.3 + 0.4 * seed, U=truth, design=design, smoothness=1, random_state=seed
    )
    model = MNRSA(n_nureg=4, lag=0, tol=1e-12).fit(sim.data, sim.design, None, sim.scan_onsets)
    moment, beta = dense_fit(sim.data, sim.design, [100, 100], 4)
    assert_allclose(model.U_ / model.U_.max(), moment / moment.max(), atol=1e-4)
    assert_allclose(model.beta_, beta, atol=1e-4 * np.abs(beta).max())
    assert never_falls(model.loglike_)


def test_the_default_fits_score(tiny):
    subject = check_subject(*tiny.args)
    effects = one_region(subject.data, subject.regressors, True, 2).effects(VOXEL_GAINS)
    objective = Objective({0: effects, 1: effects}, np.array([1.0, 2, 3]), Ranks())
    factor = np.random.default_rng(0).normal(size=(3, 3))

    def at(step):
        root = np.linalg.cholesky(np.eye(3) + (step + step.T) / 2)
        return objective((factor @ root)[None], np.arange(1))

    numeric = numeric_gradient(lambda step: at(step).value[0], np.zeros((3, 3)))
    assert_allclose(at(np.zeros((3, 3))).score[0], numeric, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("time_cov", ["ar1", "isotropic", "identity"])
@pytest.mark.parametrize("space_cov", ["diagonal", "isotropic", "identity"])
def test_paper_model_is_a_dense_gaussian(tiny, time_cov, space_cov):
    model = MNRSA(time_cov, space_cov, 2, voxelwise=False, lag=0).fit(*tiny.args)
    components = model.X0_[:, :2]
    noise = ar1_cov(model.rho_[0], tiny.lengths)
    cov = noise + tiny.design @ model.U_ @ tiny.design.T + components @ components.T
    voxelwise = zip(tiny.data.T, model.sigma_, strict=True)
    dense = sum(restricted_loglike(y, sigma**2 * cov, tiny.fixed) for y, sigma in voxelwise)
    assert_allclose(model.loglike_[-1], dense, rtol=1e-10)
    assert never_falls(model.loglike_)

    inverse = np.linalg.inv(cov)
    offsets = np.linalg.solve(tiny.fixed.T @ inverse @ tiny.fixed, tiny.fixed.T @ inverse)
    solved = inverse @ (tiny.data - tiny.fixed @ offsets @ tiny.data)
    assert_allclose(model.beta_, model.U_ @ tiny.design.T @ solved, atol=1e-8)
    assert_allclose(
        model.beta0_, np.vstack([components.T @ solved, offsets @ tiny.data]), atol=1e-8
    )
    for voxel in (0, 7):
        recorded = model.time_cov_.dense() * model.space_cov_.dense()[voxel, voxel]
        assert_allclose(recorded, noise * model.sigma_[voxel] ** 2, atol=1e-9)


@pytest.mark.parametrize("variances", ["each", "one", "none"])
def test_paper_models_gradient(tiny, variances):
    noise = NoiseModel(True, variances)
    voxels, start = separable_start(check_subject(*tiny.args), noise, 2, 2, ResponseSettings())
    preconditioner = Preconditioner(voxels.regressors, start, learns_rho=True)
    x = 0.1 * np.random.default_rng(0).normal(size=preconditioner.size)
    numeric = numeric_gradient(
        lambda x: SeparablePosterior(voxels, noise, preconditioner.params(x)).loglike, x
    )
    analytic = preconditioner.chain_rule(
        x, SeparablePosterior(voxels, noise, preconditioner.params(x)).gradient()
    )
    assert_allclose(analytic, numeric, rtol=1e-5, atol=1e-5)


def test_decoding_is_a_dense_gaussian():
    rng = np.random.default_rng(0)
    lengths, maps, data = [60, 1, 2], rng.normal(size=(2, 4)), rng.normal(size=(63, 4))
    prior, noise = (AR1(rng.uniform(-0.3, 0.8, n), rng.uniform(0.5, 2, n)) for n in (2, 4))
    runs = Runs(np.array([0, 60, 61]), 63)
    latents, loglike = LatentModel(maps, prior, noise).infer(data, runs)

    prior_cov, noise_cov = (
        block_diag(*[var * ar1_cov(rho, lengths) for rho, var in zip(p.rho, p.var, strict=True)])
        for p in (prior, noise)
    )
    mixing = np.kron(maps.T, np.eye(63))
    cov, y = mixing @ prior_cov @ mixing.T + noise_cov, runs.center(data).T.ravel()
    assert_allclose(loglike, multivariate_normal(cov=cov).logpdf(y))
    assert_allclose(latents.T.ravel(), prior_cov @ mixing.T @ np.linalg.solve(cov, y), atol=1e-8)


@pytest.mark.parametrize("shape", [(100, 2000), (300, 300), (1000, 60)])
@pytest.mark.parametrize("rank", [0, 4])
def test_planted_components_are_counted(shape, rank):
    rng = np.random.default_rng(0)
    planted = rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1]))
    spectrum = np.linalg.svd(planted + rng.normal(size=shape), compute_uv=False) ** 2
    assert count_components(spectrum, *shape) == rank


@pytest.mark.parametrize("voxelwise", [True, False])
def test_blocks_read_afresh_give_the_same_fit(experiment, monkeypatch, voxelwise):
    data = experiment.data.copy()
    data[:, 256:] = data[:, 256:] * (np.arange(144) % 7 > 0)
    whole = MNRSA(n_nureg=5, voxelwise=voxelwise).fit(data, experiment.design)
    monkeypatch.setattr("brainiak_matnormal._core.linalg._BLOCK_ENTRIES", 1)
    monkeypatch.setattr(_voxels, "_CACHE_BYTES", 0)
    blocked = MNRSA(n_nureg=5, voxelwise=voxelwise).fit(data, experiment.design)
    assert_allclose(blocked.beta_, whole.beta_, atol=1e-5)
