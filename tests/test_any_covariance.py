"""The models on the gradient engine, with every covariance and with a user's own."""

import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

from brainiak_matnormal import load
from brainiak_matnormal.funcalign import DPSRM, MNSRM
from brainiak_matnormal.isc import MNISFC
from brainiak_matnormal.matnormal import MatnormalRegression, covs
from brainiak_matnormal.reprsimil import MNRSA
from examples.own_covariance import CovExchangeable
from tests.dense import never_falls, restricted_loglike
from tests.funcalign.samples import draw_subjects

RNG = np.random.default_rng(0)
DESIGN = RNG.normal(size=(24, 2))
DATA = DESIGN @ RNG.normal(size=(2, 36)) + draw_subjects([36], n_timepoints=24, noise=1.5)[0].T
BASELINES = np.repeat(np.eye(2), 12, axis=0)


class CovInBrainiaksStyle(covs.CovBase):
    def __init__(self, size=None):
        super().__init__(size)
        self.log_var = tf.Variable(np.float64(0))

    def get_optimize_vars(self):
        return [self.log_var]

    def solve(self, X):
        return X / tf.exp(self.log_var)

    @property
    def logdet(self):
        return self.size * self.log_var


PAIRS = [
    (covs.CovAR(order=2), covs.CovDiagonalGammaPrior()),
    (covs.CovScaled(covs.CovAR1(rho=0.3).fix()), covs.CovSquaredExponential()),
    ("diagonal", covs.CovLowRank(covs.CovIsotropic())),
    (
        "ar1",
        covs.CovKroneckerFactored([covs.CovAR1(8), covs.CovAR1(5)], mask=np.arange(40) % 10 > 0),
    ),
    (covs.CovSquaredExponential(), CovExchangeable()),
    (CovInBrainiaksStyle(), "ar1"),
    ("full", "isotropic"),
]
stopped_early = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@stopped_early
@pytest.mark.parametrize(("time_cov", "space_cov"), PAIRS)
def test_mnrsa_is_a_dense_gaussian(time_cov, space_cov):
    model = MNRSA(time_cov, space_cov, 1, max_iter=40).fit(DATA, DESIGN, scan_onsets=[0, 12])
    assert model.engine_ == "gradient"
    assert never_falls(model.loglike_)
    temporal, spatial = (np.asarray(cov.dense()) for cov in (model.time_cov_, model.space_cov_))
    # U_ and X0_ are relative to the innovations of time_cov_.
    unit = np.exp((np.linalg.slogdet(temporal)[1] + 2 * np.log(1 - model.rho_[0] ** 2)) / 24)
    temporal = temporal + unit * (
        model.design_ @ model.U_ @ model.design_.T + model.X0_[:, :1] @ model.X0_[:, :1].T
    )
    dense = restricted_loglike(
        DATA.T.ravel(), np.kron(spatial, temporal), np.kron(np.eye(36), BASELINES)
    )
    assert_allclose(model.loglike_[-1], dense + model.space_cov_.logp, rtol=1e-5)
    assert model.score(DATA, DESIGN, [0, 12]) > model.score(DATA, 0 * DESIGN, [0, 12])
    assert np.corrcoef(model.transform(DATA)[0].ravel(), DESIGN.ravel())[0, 1] > 0.6


@pytest.mark.parametrize("space_cov", ["diagonal", "isotropic", "identity"])
def test_mnrsa_engines_agree(space_cov):
    data = np.insert(50 * DATA + 1e4, 3, 7.0, axis=1)
    fast, slow = (
        MNRSA("ar1", space_cov, 3, voxelwise=False, engine=e, tol=1e-10).fit(
            data, DESIGN, None, [12]
        )
        for e in ("fast", "gradient")
    )
    assert_allclose(slow.loglike_[-1], fast.loglike_[-1], atol=1e-3)
    assert_allclose(slow.U_, fast.U_, atol=2e-3 * fast.U_.max())
    assert_allclose(slow.rho_, fast.rho_, atol=1e-3)
    assert_allclose(slow.sigma_, fast.sigma_, rtol=5e-3)
    assert_allclose(slow.score(data, DESIGN), fast.score(data, DESIGN), atol=0.1)


def test_constant_voxel_in_a_structured_covariance():
    with pytest.raises(ValueError, match="Voxel 0 is constant"):
        MNRSA(space_cov="ar1").fit(np.insert(DATA, 0, 1.0, axis=1), DESIGN)


@stopped_early
@pytest.mark.parametrize(("time_cov", "space_cov"), [*PAIRS, ("identity", "full")])
def test_mnsrm_never_falls(time_cov, space_cov):
    subjects = draw_subjects([36] * 3, n_timepoints=24)
    model = MNSRM(4, 3, time_cov=time_cov, space_cov=space_cov).fit(subjects)
    assert never_falls(model.loglike_)
    assert model.loglike_[-1] > model.loglike_[0]
    assert model.score(subjects) > 0.5


@pytest.mark.parametrize("counts", [(30, 30), (30, 20)])
def test_mnsrm_engines_agree(counts):
    fast, slow = (
        MNSRM(features=3, time_cov="ar1", space_cov="diagonal", engine=e).fit(draw_subjects(counts))
        for e in ("auto", "gradient")
    )
    assert (fast.engine_, slow.engine_) == ("fast", "gradient")
    assert_allclose(slow.loglike_[-1], fast.loglike_[-1], atol=0.02)


def test_a_users_covariance_is_handed_back_at_load(tmp_path):
    model = MNRSA("ar1", CovExchangeable(), 1).fit(DATA, DESIGN)
    model.save(tmp_path / "model")
    with pytest.raises(ValueError, match=r"classes=\[CovExchangeable\]"):
        load(tmp_path / "model")
    loaded = load(tmp_path / "model", classes=[CovExchangeable])
    assert loaded.score(DATA[:20], DESIGN[:20]) == model.score(DATA[:20], DESIGN[:20])


def test_a_covariance_with_tensors_is_saved_whole(tmp_path):
    design, data = np.split(np.random.default_rng(0).normal(0, 3, size=(24, 7)), [2], axis=1)
    cov = CovInBrainiaksStyle()
    cov.table, cov.frozen = tf.constant([1, 2]), tf.Variable(1.0, trainable=False)
    model = MatnormalRegression("identity", cov).fit(design, data)
    model.save(tmp_path / "model")
    loaded = load(tmp_path / "model", classes=[CovInBrainiaksStyle])
    assert loaded.score(design, data) == model.score(design, data)
    assert loaded.space_cov.table.dtype == tf.int32
    assert not loaded.space_cov.frozen.trainable
    assert_allclose(loaded.fit(design, data).space_cov_.log_var, model.space_cov_.log_var)

    model.space_cov.table = {1, 2}
    with pytest.raises(ValueError, match=r"space_cov\.table: a set would need pickle"):
        model.save(tmp_path / "model")


@pytest.mark.parametrize("time_cov", [pair[0] for pair in PAIRS[:-1]])
@stopped_early
def test_mnisfc_never_falls(time_cov):
    model = MNISFC(time_cov, max_iter=4).fit([x.T for x in draw_subjects([30] * 3, 24)])
    assert never_falls(model.loglike_)


@pytest.mark.parametrize(
    "cov", [covs.CovDiagonal(diag_var=np.geomspace(1, 100, 12)), covs.CovIsotropic(12, var=4)]
)
def test_mnsrm_keeps_a_fixed_spatial_covariance(cov):
    subjects = draw_subjects([12] * 3)
    model = MNSRM(features=3, space_cov=cov.fix()).fit(subjects)
    assert_allclose(model.space_cov_.dense(), cov.dense())
    whitened = DPSRM(features=3).fit([x / np.sqrt(np.diag(cov.dense()))[:, None] for x in subjects])
    assert_allclose(model.rho2_, whitened.rho2_, rtol=1e-3)


def test_mnsrm_leaves_out_or_refuses_constant_voxels_on_the_gradient_engine():
    subjects = draw_subjects([12] * 3)
    padded = [np.pad(x, [(0, 3), (0, 0)]) for x in subjects]
    model = MNSRM(features=3, space_cov="isotropic", engine="gradient")
    assert_allclose(model.fit(padded).rho2_, DPSRM(features=3).fit(subjects).rho2_)
    for space_cov in ("diagonal", "full"):
        with pytest.raises(ValueError, match="Subject 0: Voxel 12 is constant"):
            model.set_params(space_cov=space_cov).fit(padded)


def test_what_is_tied_is_still_tied_after_loading(tmp_path):
    axis, scale = covs.CovAR1(6), CovInBrainiaksStyle()
    scale.listed = [scale.log_var]
    model = MatnormalRegression(scale, covs.CovKroneckerFactored([axis, axis]))
    model.fit(DESIGN, DATA).save(tmp_path / "model")
    loaded = load(tmp_path / "model", classes=[CovInBrainiaksStyle])
    assert loaded.space_cov.factors[0] is loaded.space_cov.factors[1]
    assert loaded.space_cov.factors[0] is not loaded.space_cov_.factors[0]
    assert loaded.time_cov.listed[0] is loaded.time_cov.log_var
