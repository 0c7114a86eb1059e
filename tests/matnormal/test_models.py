"""Regression, factor analysis, and the drop-in MNRSA."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import matrix_normal
from sklearn.base import clone
from sklearn.decomposition import PCA, FactorAnalysis
from sklearn.exceptions import ConvergenceWarning

from brainiak_matnormal import load
from brainiak_matnormal.matnormal import MatnormalFactorAnalysis, MatnormalRegression, covs
from brainiak_matnormal.matnormal.mnrsa import MNRSA
from brainiak_matnormal.matnormal.utils import rmn
from tests.dense import ar1_cov, never_falls

RNG = np.random.default_rng(0)
DESIGN, BETA = RNG.normal(size=(120, 3)), RNG.normal(size=(3, 12))
DATA = DESIGN @ BETA + rmn(ar1_cov(0.5, [60, 60]), np.diag(RNG.uniform(0.2, 1, 12)), RNG)


@pytest.mark.parametrize("space_cov", ["identity", "diagonal", "full"])
def test_regression_engines_agree_with_a_dense_gaussian(space_cov):
    fast, slow = (
        MatnormalRegression("ar1", space_cov, engine=engine).fit(DESIGN, DATA, scan_onsets=[0, 60])
        for engine in ("auto", "gradient")
    )
    assert (fast.engine_, slow.engine_) == ("fast", "gradient")
    assert never_falls(fast.loglike_)
    dense = matrix_normal(fast.predict(DESIGN), fast.time_cov_.dense(), fast.space_cov_.dense())
    values = [
        fast.loglike_[-1],
        slow.loglike_[-1],
        fast.score(DESIGN, DATA),
        fast.logp(DESIGN, DATA),
    ]
    assert_allclose(values, dense.logpdf(DATA), atol=1e-3)
    assert_allclose(fast.beta_, slow.beta_, atol=1e-3)
    assert_allclose(fast.time_cov_.rho, 0.5, atol=0.06)
    assert np.corrcoef(fast.calibrate(DATA).ravel(), DESIGN.ravel())[0, 1] > 0.9


def test_held_out_likelihood_picks_the_true_noise():
    scores = [
        MatnormalRegression(name).fit(DESIGN[:60], DATA[:60]).score(DESIGN[70:], DATA[70:])
        for name in ("identity", "ar1")
    ]
    assert scores[1] > scores[0] + 30
    with pytest.raises(ValueError, match="belongs to 120 time points"):
        MatnormalRegression(covs.CovDiagonal().fix()).fit(DESIGN, DATA).score(DESIGN[:9], DATA[:9])


def test_regression_errors():
    with pytest.raises(ValueError, match="Voxel 12 is constant"):
        MatnormalRegression().fit(DESIGN, np.c_[DATA, np.zeros(120)])
    with pytest.raises(ValueError, match="collinear"):
        MatnormalRegression().fit(DESIGN[:, [0, 0]], DATA)
    with pytest.raises(ValueError, match="unbounded"):
        MatnormalRegression("ar1", "full").fit(DESIGN[:10], DATA[:10])
    with pytest.raises(ValueError, match="no closed form"):
        MatnormalRegression(covs.CovAR(), engine="fast").fit(DESIGN, DATA)
    with pytest.raises(RuntimeError, match="too few"):
        MatnormalRegression().fit(DESIGN, DATA[:, :2]).calibrate(DATA[:, :2])


def test_factor_analysis_gives_scikit_learns():
    ours = MatnormalFactorAnalysis(3, tol=1e-12).fit(DATA)
    peer = FactorAnalysis(3, tol=1e-9, svd_method="lapack").fit(DATA)
    signs = np.sign(np.sum(ours.components_ * peer.components_, axis=1))
    assert_allclose(ours.components_ * signs[:, None], peer.components_, atol=1e-3)
    assert_allclose(ours.space_cov_.diag_var, peer.noise_variance_, atol=1e-3)
    assert_allclose(ours.transform(DATA) * signs, peer.transform(DATA), atol=1e-3)
    assert_allclose(ours.score(DATA[:50]), peer.score(DATA[:50]), atol=1e-3)
    assert np.var(ours.inverse_transform(ours.transform(DATA)) - DATA) < 0.25 * DATA.var()


def test_factor_analysis_gives_probabilistic_pca():
    ours = MatnormalFactorAnalysis(3, "identity", "isotropic", tol=1e-13).fit(DATA)
    cov = ours.components_.T @ ours.components_ + ours.space_cov_.dense()
    # scikit-learn divides by n - 1, and maximum likelihood by n.
    assert_allclose(cov, PCA(3).fit(DATA).get_covariance() * 119 / 120, atol=1e-5)


@pytest.mark.parametrize("data", [DATA, np.tile(DATA[:20], 3) + RNG.normal(size=(20, 36))])
def test_factor_analysis_with_temporal_noise(data):
    fast, slow = (
        MatnormalFactorAnalysis(2, "ar1", "isotropic", engine=e).fit(data)
        for e in ("fast", "gradient")
    )
    spatial = fast.space_cov_.dense() + fast.components_.T @ fast.components_
    dense = matrix_normal(fast.mean_ + 0 * data, fast.time_cov_.dense(), spatial).logpdf(data)
    assert never_falls(fast.loglike_)
    assert_allclose([fast.loglike_[-1], slow.loglike_[-1]], dense, atol=1e-3)


@pytest.fixture(scope="module")
def rsa_data():
    rng = np.random.default_rng(0)
    cov = np.array([[1, 0.6, 0], [0.6, 1, -0.3], [0, -0.3, 1]])
    noise = rmn(ar1_cov(0.4, [40]), np.eye(300), rng) + rmn(
        np.eye(40), np.eye(1), rng
    ) * rng.normal(size=300)
    return DESIGN[:40] @ rmn(cov, np.eye(300), rng) + noise, DESIGN[:40], cov


@pytest.mark.parametrize("naive_init", [True, False])
def test_drop_in_mnrsa(rsa_data, naive_init):
    data, design, cov = rsa_data
    model = MNRSA(covs.CovAR1(size=40), covs.CovDiagonal(size=300), 1).fit(data, design, naive_init)
    assert_allclose(model.C_, cov, atol=0.15)
    temporal = model.time_cov_.dense() + design @ model.U_ @ design.T + model.X_0 @ model.X_0.T
    dense = matrix_normal(0 * data, temporal, model.space_cov_.dense()).logpdf(data)
    assert_allclose([model.loglike_[-1], model.logp(design, data).numpy()], dense)
    assert_allclose(model.L.numpy() @ model.L.numpy().T, model.U_)


def test_optimizer_and_its_controls(rsa_data):
    data, design, _ = rsa_data
    with pytest.warns(ConvergenceWarning):
        model = MNRSA("ar1", "isotropic", 1, optCtrl={"options": {"maxiter": 2}}).fit(data, design)
    assert model.n_iter_ == 2
    plain, other = (MNRSA("ar1", "isotropic", 1, m).fit(data, design) for m in ("L-BFGS-B", "BFGS"))
    assert_allclose(other.C_, plain.C_, atol=1e-3)
    assert other.n_iter_ != plain.n_iter_


@pytest.mark.parametrize(
    ("model", "arrays"),
    [
        (MatnormalRegression(), (DESIGN, DATA)),
        (MatnormalFactorAnalysis(3), (DATA,)),
        (MNRSA("ar1", covs.CovKroneckerFactored([3, 4]), 0), (DATA, DESIGN)),
    ],
)
def test_clone_and_save(model, arrays, tmp_path):
    fitted = clone(model).fit(*arrays)
    fitted.save(tmp_path / "model")
    loaded = load(tmp_path / "model")
    assert (type(loaded), vars(loaded).keys()) == (type(fitted), vars(fitted).keys())
    assert_allclose(loaded.space_cov_.dense(), fitted.space_cov_.dense())


def test_regression_matches_conditions_by_name_and_takes_a_lone_one():
    design = pd.DataFrame(DESIGN, columns=list("abc"))
    model = MatnormalRegression().fit(design, DATA)
    assert model.score(design[list("cab")], DATA) == model.score(DESIGN, DATA)
    with pytest.raises(ValueError, match="has conditions"):
        model.predict(design.rename(columns={"a": "z"}))
    assert model.fit(DESIGN[:, 0], DATA).predict(DESIGN[:, 0]).shape == DATA.shape


def test_onsets_in_another_arguments_place_are_refused():
    with pytest.raises(ValueError, match="naive_init, the third"):
        MatnormalRegression().fit(DESIGN, DATA, [0, 60])
    with pytest.raises(ValueError, match="as scan_onsets"):
        MatnormalFactorAnalysis().fit(DATA, [0, 60])


def test_voxels_are_matched_by_label_and_rows_must_agree(tmp_path):
    design, data = pd.DataFrame(DESIGN, columns=list("abc")), pd.DataFrame(DATA).add_prefix("v")
    mixed_design, mixed = design.iloc[:, ::-1], data.iloc[:, ::-1]
    MatnormalFactorAnalysis().fit(data).save(tmp_path / "factors")
    factors, regression = load(tmp_path / "factors"), MatnormalRegression().fit(design, data)
    rsa = MNRSA("identity", "isotropic", 0).fit(data, design)
    for method in (factors.transform, factors.score, regression.calibrate):
        assert_allclose(method(mixed), method(DATA))
        with pytest.raises(ValueError, match="Lacking: 'v3'"):
            method(data.rename(columns={"v3": "other"}))
    for method in (regression.score, regression.logp, rsa.logp):
        assert_allclose(method(mixed_design, mixed), method(DESIGN, DATA))
    for method in (regression.fit, regression.score, regression.logp, rsa.logp):
        with pytest.raises(ValueError, match="rows in different orders"):
            method(design[::-1], data)
    with pytest.raises(ValueError, match="rows in different orders"):
        rsa.fit(data, design[::-1])


@pytest.mark.filterwarnings("error::UserWarning")
def test_runs_with_baselines_of_their_own_give_a_warning():
    runs = np.repeat(np.eye(2), 60, axis=0)
    shifted, onsets = DATA + runs @ np.random.default_rng(0).normal(0, 3, (2, 12)), [0, 60, 120]
    with pytest.warns(UserWarning, match="runs of X differ"):
        MatnormalFactorAnalysis(tol=1e-3).fit(shifted, scan_onsets=onsets)
    with pytest.warns(UserWarning, match="runs of X differ"):
        MatnormalFactorAnalysis(2, covs.CovAR1(scan_onsets=[0, 60]), tol=1e-3).fit(shifted)
    with pytest.warns(UserWarning, match="runs of y differ"):
        MatnormalRegression().fit(DESIGN, shifted, scan_onsets=onsets)
    MatnormalFactorAnalysis(tol=1e-3).fit(DATA, scan_onsets=onsets)
    MatnormalRegression().fit(np.c_[DESIGN, runs], shifted, scan_onsets=onsets)


@pytest.mark.parametrize("prior", ["CovDiagonalGammaPrior", "CovUnconstrainedCholeskyWishartReg"])
def test_a_weak_prior_does_not_move_the_scale_that_the_likelihood_leaves_free(prior):
    rng = np.random.default_rng(0)
    design, noise = rng.normal(size=(50, 3)), rng.normal(size=(50, 6))
    model = MatnormalRegression(covs.CovAR1(), getattr(covs, prior)()).fit(design, noise)
    variances = [np.diag(cov.dense()) for cov in (model.time_cov_, model.space_cov_)]
    assert np.abs(np.log(np.concatenate(variances))).max() < 1
