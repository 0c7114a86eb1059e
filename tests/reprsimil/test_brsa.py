"""BRSA and GBRSA beside BrainIAK's, which are slow: the data are tiny, and most fits cut short."""

import inspect
import warnings

import numpy as np
import pandas as pd
import pytest
from brainiak.reprsimil import brsa as theirs
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from sklearn.base import clone

from brainiak_matnormal import load
from brainiak_matnormal.metrics import correlation_rmse
from brainiak_matnormal.reprsimil import brsa as ours
from brainiak_matnormal.reprsimil._drop_ins import gp_snr, grids
from tests.dense import numeric_gradient

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("name", ["BRSA", "GBRSA"])
@pytest.mark.parametrize("method", ["__init__", "fit", "transform", "score"])
def test_signatures_are_brainiaks(name, method):
    mine, peer = (
        inspect.signature(getattr(getattr(m, name), method)).parameters for m in (ours, theirs)
    )
    assert list(mine) == list(peer)
    assert all(
        mine[k].default == peer[k].default for k in peer.keys() - {"tau2_prior", "minimize_options"}
    )


def correlation(a, b):
    return np.corrcoef(np.ravel(a), np.ravel(b))[0, 1]


def brainiaks(method, *arguments):
    """Call BrainIAK without its warnings. Any of ours is an error."""
    with warnings.catch_warnings(action="ignore"):
        return method(*arguments)


def draw(rng, design, n_voxels=30):
    """Return data around a baseline of 50, and their patterns, of which two are alike."""
    patterns = rng.normal(size=(design.shape[1], n_voxels))
    patterns[1] += patterns[0]
    return 50 + design @ patterns + 0.5 * rng.normal(size=(len(design), n_voxels)), patterns


IN_RUN = np.repeat(np.eye(2), 24, axis=0)
NUISANCES = {
    "none": lambda motion: None,
    "motion": lambda motion: motion,
    "constant last": lambda motion: np.c_[motion, np.ones(48)],
    "scaled constant within": lambda motion: np.insert(motion, 1, -2.0, axis=1),
    "the runs' baselines": lambda motion: np.c_[motion[:, 0], IN_RUN, motion[:, 1]],
    "censored volumes": lambda motion: np.eye(48, dtype=int)[:, [0, 7, 8]],
}
ONSETS = [[0, 24], [0, 24, 48], [0, 0, 24], np.uint8([0, 24]), np.linspace(0, 48, 3)]


@pytest.mark.parametrize("name", ["BRSA", "GBRSA"])
@pytest.mark.parametrize("kind", NUISANCES)
def test_odd_but_legal_calls_give_brainiaks_layout(name, kind):
    rng = np.random.default_rng(list(f"{name} {kind}".encode()))

    def pick(*options):
        return options[rng.integers(len(options))]

    design = (rng.random((48, 3)) < 0.4).astype(pick(float, np.float32, int))
    data = (10 * draw(rng, design)[0]).astype(pick(float, np.float32, np.int32), pick("C", "F"))
    nuisance, onsets = NUISANCES[kind](rng.normal(size=(48, 2))), np.array(pick(*ONSETS))
    whole, real = pick(np.int16, np.int64, np.array), pick(int, np.float32, np.array)
    options = {"n_iter": 2, "rank": pick(whole(3), None), "n_nureg": 1, "tol": real(1) / 1000}
    options["auto_nuisance"] = pick(np.True_, 0)
    if name == "GBRSA":
        options |= {"SNR_bins": whole(13), "rho_bins": whole(10), "logS_range": real(1)}
        options["SNR_prior"] = pick("exp", "lognorm")
    mine = getattr(ours, name)(**options).fit(data, design, nuisance, onsets)
    peer = brainiaks(getattr(theirs, name)(**options).fit, data, design, nuisance, onsets)

    for attribute in (a for a in vars(peer) if a.endswith("_") and a[0] != "_"):
        assert np.shape(getattr(mine, attribute)) == np.shape(getattr(peer, attribute)), attribute
    known = np.shape(peer.X0_)[-1] - bool(options["auto_nuisance"])
    for attribute in ("X0_", "X0_null_"):
        assert_allclose(*(np.array(getattr(m, attribute))[..., :known] for m in (mine, peer)))
    assert_allclose(*(np.mean(m.beta0_, axis=-1)[..., :known] for m in (mine, peer)), atol=5)
    assert_allclose(np.mean(mine.sigma_), np.mean(peer.sigma_), rtol=0.2)

    for part, at in [(slice(None), onsets), (slice(20, 24), None), (slice(21, 22), None)]:
        decoded = mine.transform(data[part], None, at)
        expected = brainiaks(peer.transform, data[part], None, at)
        assert list(map(np.shape, decoded)) == list(map(np.shape, expected))
        errors = [np.abs(np.squeeze(ts) - design[part]).mean() for ts, _ in (decoded, expected)]
        assert errors[0] < errors[1] + 0.08
    assert np.shape(mine.score(data, design, onsets)) == np.shape(
        brainiaks(peer.score, data, design, onsets)
    )


@pytest.mark.parametrize("name", ["BRSA", "GBRSA"])
def test_the_similarity_is_near_brainiaks(name):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(60, 3))
    data, patterns = draw(rng, design, 60)
    mine = getattr(ours, name)(auto_nuisance=False).fit(data, design)
    peer = getattr(theirs, name)(n_iter=10, auto_nuisance=False, random_state=0)
    brainiaks(peer.fit, data, design)
    assert correlation_rmse(mine.U_, patterns @ patterns.T) < 0.1
    assert peer.C_[0, 1] > 0.5
    assert_allclose(mine.C_, peer.C_, atol=0.15)
    assert correlation(mine.beta_, peer.beta_) > 0.999


@pytest.mark.parametrize("name", ["BRSA", "GBRSA"])
@pytest.mark.parametrize("n_runs", [1, 2])
def test_a_design_without_rest_gives_the_patterns_differences(name, n_runs):
    """In two runs, each has two of the four conditions."""
    rng = np.random.default_rng(0)
    design = np.repeat(np.eye(4), 20, axis=0)
    data, patterns = draw(rng, design, 100)
    with pytest.warns(UserWarning, match="without rest"):
        model = getattr(ours, name)().fit(data, design, None, [0, 80 // n_runs])
    by_run = patterns.reshape(n_runs, -1, 100)
    differences = (by_run - by_run.mean(axis=1, keepdims=True)).reshape(4, 100)
    assert_allclose(np.squeeze(model.beta_), differences, atol=0.5)
    assert_allclose(model.C_, np.corrcoef(differences), atol=0.15)
    assert_allclose(np.squeeze(model.design_), design)
    assert model.L_.shape == (4, 4)
    assert np.subtract(*model.score(data, design, [0, 80 // n_runs])) > 0


def test_what_one_subjects_design_hides_is_left_out_for_all():
    rng = np.random.default_rng(0)
    designs = [np.tile(np.eye(n)[:, :3], (20, 1)) for n in (3, 4)]
    data, patterns = zip(*(draw(rng, design) for design in designs), strict=True)
    with pytest.warns(UserWarning, match="without rest"):
        model = ours.GBRSA().fit(data, designs)
    assert_allclose(model.beta_, patterns - np.mean(patterns, axis=1, keepdims=True), atol=0.4)
    assert_allclose(model.sigma_, 0.5, atol=0.2)


def test_a_constant_in_the_design_is_refused(tiny):
    with pytest.raises(ValueError, match=r"Condition 3 .* leave constant columns out"):
        ours.BRSA().fit(tiny.data, np.c_[tiny.design, np.ones(40)])


def test_onsets_between_volumes_are_rounded_down_with_a_warning(tiny):
    with pytest.warns(UserWarning, match="scan_onsets count volumes"):
        model = ours.BRSA().fit(tiny.data, tiny.design, None, np.linspace(0, 40, 4))
    assert model.model_.scan_onsets_.tolist() == [0, 13, 26]


def test_no_design_scores_the_null_model(tiny):
    model = ours.BRSA().fit(*tiny.args)
    assert model.score(tiny.data, None) == (model.score(tiny.data, tiny.design)[1],) * 2


def test_labelled_voxels_and_conditions_are_followed(tiny):
    data, design = pd.DataFrame(tiny.data).add_prefix("v"), pd.DataFrame(tiny.design)
    coords = pd.DataFrame({"x": range(60)}, index=data.columns)
    model = ours.BRSA(GP_space=True, tau_range=np.array(5), eta=np.array(1e-4))
    model.fit(data, design, coords=coords)
    assert_allclose(model.score(data.iloc[:, ::-1], design[[2, 0, 1]]), model.score(data, design))
    for shuffled in (coords.sort_index(), coords["x"].sort_index()):
        assert_allclose(clone(model).fit(data, design, coords=shuffled).nSNR_, model.nSNR_)


def test_functions_give_brainiaks_values(tiny):
    for name in ("prior_GP_var_inv_gamma", "prior_GP_var_half_cauchy"):
        assert_allclose(*(getattr(m, name)(37.0, 20, 2.5) for m in (ours, theirs)))
    for zscore in (True, False):
        assert_allclose(*(m.Ncomp_SVHT_MG_DLD_approx(tiny.data, zscore) for m in (ours, theirs)))


@pytest.mark.parametrize("prior", ["exp", "lognorm", "unif", "equal"])
def test_snr_priors(prior, experiment):
    grid, weights = theirs.GBRSA(SNR_prior=prior, logS_range=0.8)._set_SNR_grids()
    mine = grids.fixed_snr_prior(prior, 21, 0.8)
    assert_allclose([np.sqrt(mine.gains), *mine.distributions], [grid, weights], rtol=1e-4)
    model = ours.GBRSA(SNR_prior=prior, logS_range=0.8, rho_bins=12)
    model.fit(
        [experiment.data[:, :150], experiment.data[:, 150:]], experiment.design, None, [0, 186]
    )
    assert correlation_rmse(model.C_, experiment.C) < 0.12
    assert grid[0] - 1e-9 <= model.nSNR_[1].min() <= model.nSNR_[1].max() <= grid[-1] + 1e-3
    scores, null = model.score([None, experiment.data[:, 150:]], experiment.design)
    assert scores[0] is None
    assert scores[1] > null[1]


def test_options_change_the_model(tiny):
    data, design, nuisance, _ = tiny.args
    stepped = data + 5 * (np.arange(40) >= 23)[:, None]
    each, single = (
        ours.BRSA(rank=2, auto_nuisance=False, baseline_single=flag).fit(
            stepped, design, nuisance, [23, 0, 40]
        )
        for flag in (False, True)
    )
    assert (each.L_.shape, each.X0_.shape) == ((3, 2), (40, 2))
    assert single.rho_.mean() > each.rho_.mean() + 0.05
    assert each.sigma_null_.mean() > each.sigma_.mean()
    assert_allclose(
        np.mean(stepped - design @ single.beta_ - single.X0_ @ single.beta0_), 0, atol=0.1
    )


def test_score_prefers_the_truth(experiment):
    model = ours.BRSA().fit(experiment.data[:186], experiment.design[:186])
    data, design = experiment.data[186:], experiment.design[186:]
    assert np.subtract(*model.score(data, design)) > 0
    assert np.subtract(*model.score(data - design @ experiment.beta, design)) < 0


@pytest.mark.parametrize("prior", [ours.prior_GP_var_inv_gamma, ours.prior_GP_var_half_cauchy])
def test_gaussian_process_sharpens_the_snr_map(experiment, prior, tmp_path):
    arrays = experiment.data, experiment.design, None, experiment.scan_onsets
    model = ours.BRSA(GP_space=True, GP_inten=True, tau2_prior=prior)
    model.fit(*arrays, experiment.coords, experiment.intensity)
    plain = ours.BRSA().fit(*arrays)
    agreement = [np.corrcoef(m.nSNR_, experiment.voxel_snr)[0, 1] for m in (model, plain)]
    assert agreement[0] > agreement[1]
    assert 1 < model.lGPspace_ < 6
    assert 1 < model.lGPinten_ < 8
    assert correlation_rmse(model.C_, experiment.C) < 0.075
    model.save(tmp_path / "model")
    assert clone(load(tmp_path / "model")).tau2_prior is prior
    with pytest.raises(ValueError, match="needs inten"):
        model.fit(*arrays, experiment.coords)


def test_kernel_gradient():
    rng = np.random.default_rng(0)
    distances = [cdist(x, x, "sqeuclidean") for x in rng.normal(size=(2, 15, 2))]
    prior = gp_snr.GPPrior(
        distances, np.ones(2), lambda y: ours.prior_GP_var_inv_gamma(y, 15, 2), 0.1
    )
    field = gp_snr._Field(prior)
    field.update_sites(-((gp_snr._LOG_SNR[:, None] - rng.normal(size=15)) ** 2))
    free = rng.normal(size=3)
    assert_allclose(
        field.evidence(free)[1], numeric_gradient(lambda x: field.evidence(x)[0], free), rtol=1e-5
    )


@pytest.mark.parametrize("setting", [{"tau_range": -1}, {"random_state": "seed"}])
def test_a_failed_refit_leaves_the_last_fit(tiny, setting):
    model = ours.BRSA(GP_space=True).fit(*tiny.args, coords=np.arange(60))
    before = {name: value for name, value in vars(model).items() if name.endswith("_")}
    with pytest.raises(ValueError, match=r"tau_range|seed"):
        model.set_params(**setting).fit(*tiny.args, coords=np.arange(60))
    assert all(getattr(model, name) is value for name, value in before.items())


def test_the_inner_model_takes_other_data(tiny):
    group = ours.GBRSA()
    assert group.fit_transform([tiny.data], tiny.design)[0][0].shape == tiny.design.shape
    for inner in (ours.BRSA().fit(*tiny.args).model_, group.subjects_[0]):
        inner.set_params(random_state=0)  # A surrogate may leave half of so short a run in place.
        assert inner.null_test(tiny.data[:30], tiny.design[:30], n_surrogates=9).pvalue == 0.1


def test_the_inner_models_have_the_fits_trace(tiny):
    single, group = ours.BRSA().fit(*tiny.args), ours.GBRSA().fit([tiny.data] * 2, tiny.design)
    for outer, inner in [(single, single.model_), *((group, one) for one in group.subjects_)]:
        assert_allclose(inner.loglike_, outer.loglike_)
        assert (inner.n_iter_, inner.converged_) == (outer.n_iter_, True)
