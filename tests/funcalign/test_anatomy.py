"""The common map: against dense formulas, and in use."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import orth, subspace_angles
from scipy.ndimage import gaussian_filter1d
from scipy.stats import matrix_normal

from brainiak_matnormal import load
from brainiak_matnormal._core.convergence import Stopping
from brainiak_matnormal._core.mpi import Ranks
from brainiak_matnormal.funcalign import MNSRM
from brainiak_matnormal.funcalign._data.cohort import training_cohort
from brainiak_matnormal.funcalign._solvers import multiset
from brainiak_matnormal.funcalign._solvers.folds import Fold, Regularisation
from brainiak_matnormal.funcalign._solvers.paper.ecm import fit_ecm
from brainiak_matnormal.funcalign._solvers.template import training_set
from brainiak_matnormal.matnormal.covs import CovIdentity
from brainiak_matnormal.metrics import time_segment_matching
from tests.dense import never_falls
from tests.funcalign.samples import draw_aligned, draw_subjects

SHAPES = pytest.mark.parametrize("n_voxels", [12, 70], ids=["narrow", "wide"])


def dense_model(subjects, anatomy, shrinkage):
    """Return the scaled subjects, their mean, each one's O, and the mean's."""
    scaled = [(c := x - x.mean(axis=1, keepdims=True)) / c.std() for x in subjects]
    mean, covs = np.mean(scaled, axis=0), [np.cov(z, bias=True) for z in scaled]
    pooled, eye, span = np.mean(covs, axis=0), np.eye(len(mean)), orth(mean, 1e-6)
    if len(mean) > mean.shape[1]:
        inside = span @ span.T
        rest = np.trace(pooled @ (eye - inside)) / (len(mean) - span.shape[1])
        pooled = inside @ pooled @ inside + rest * (eye - inside)
    blends = [(1 - anatomy) * cov + anatomy * pooled for cov in covs] + [pooled]
    *own, common = ((1 - shrinkage) * cov + shrinkage * eye for cov in blends)
    return scaled, mean, own, common


def training_of(subjects):
    return training_set(training_cohort(subjects, 3, Ranks()), has_anatomy=True)


def matching(model, subjects):
    return time_segment_matching(model.transform(subjects)).mean()


def split(subjects, n_train):
    return [x[:, :n_train] for x in subjects], [x[:, n_train:] for x in subjects]


@SHAPES
@pytest.mark.parametrize("anatomy", [0.4, 1])
def test_response_and_maps_are_the_dense_ones(n_voxels, anatomy):
    subjects = [(i + 1) * x + i for i, x in enumerate(draw_aligned(n_voxels, 30))]
    model = MNSRM(features=3, anatomy=anatomy, shrinkage=(0.3, 0.6)).fit(subjects)
    scaled, mean, own, common = dense_model(subjects, anatomy, 0.3)
    gram = (1 - anatomy) * sum(
        z.T @ np.linalg.solve(o, z) for z, o in zip(scaled, own, strict=True)
    )
    gram += anatomy * len(subjects) * mean.T @ np.linalg.solve(common, mean)
    assert subspace_angles(np.linalg.eigh(gram)[1][:, -3:], model.s_.T).max() < 1e-6

    own, common = dense_model(subjects, anatomy, 0.6)[2:]
    units = [np.sqrt(x.var(axis=1).mean()) for x in subjects]
    cases = [*zip(scaled, own, units, model.w_, strict=True)]
    for i, (z, cov, unit, w) in enumerate(
        [*cases, (mean, common, np.mean(units), model.common_w_)]
    ):
        loadings = unit * ((1 - anatomy) * z + anatomy * mean) @ np.linalg.pinv(model.s_)
        direction = np.linalg.solve(cov, loadings)
        # A subject without data is taken to have the pooled covariance.
        of_data = (
            np.cov(z, bias=True) if i < len(subjects) else (common - 0.6 * np.eye(len(z))) / 0.4
        )
        variances = unit**2 * np.sum(direction * (of_data @ direction), axis=0)
        assert_allclose(w, direction * model.s_.std(axis=1) / np.sqrt(variances), atol=1e-8)
        if i < len(subjects):
            assert_allclose(model.loadings_[i], loadings, atol=1e-8)
            assert_allclose(model.transform_subject(subjects[i]), w, atol=1e-8)


@SHAPES
def test_objective_is_the_weighted_dense_likelihood(n_voxels):
    subjects, stopping = draw_aligned(n_voxels, 30), Stopping(12, 1e-14)
    gram = multiset.WhitenedGram(training_of(subjects), 0.4, 0.3)
    noise = multiset.ShrunkNoise(gram)
    marginal, trace = fit_ecm(noise, CovIdentity(30), 3, stopping, Ranks())
    scaled, mean, own, common = dense_model(subjects, 0.4, 0.3)

    def logp(data, cov):
        time_cov = np.eye(30) + marginal.shared.T @ marginal.shared
        return matrix_normal(0 * data, noise._scale * cov, time_cov).logpdf(data)

    expected = 0.6 * sum(map(logp, scaled, own)) + 0.4 * logp(len(subjects) ** 0.5 * mean, common)
    expected += matrix_normal(0 * marginal.shared).logpdf(marginal.shared)
    assert never_falls(trace.loglike)
    assert_allclose(trace.loglike[-1], expected)
    shared, spectral = multiset.fit_white(gram, 3, stopping)
    assert_allclose(shared, marginal.shared, atol=1e-6)
    assert_allclose(spectral.loglike[:3], trace.loglike[:3])


@SHAPES
@pytest.mark.parametrize("anatomy", [0, 0.5, 1])
def test_a_fold_scores_what_a_fit_to_its_training_part_would(n_voxels, anatomy):
    # Each part has unit variance, because a fold keeps the scale of the whole.
    parts = [split(draw_aligned(n_voxels, 66, noise=3), 36)[i] for i in (0, 1)]
    train, test = ([(c := x - x.mean(axis=1, keepdims=True)) / c.std() for x in p] for p in parts)
    whole = training_of([np.hstack(pair) for pair in zip(train, test, strict=True)])
    fold = Fold(whole, slice(36, 66), slice(36, 66), [3])
    fold._training_fraction = 1
    fold._responses = {}
    model = MNSRM(features=3, anatomy=anatomy, shrinkage=(0.3, 0.6)).fit(train)
    assert fold.score(Regularisation(anatomy, 0.3, 0.6))[0, 0] == pytest.approx(
        matching(model, test), abs=0.03
    )


@pytest.mark.parametrize(("n_voxels", "features"), [(12, 3), (12, 20), (200, 3)])
@pytest.mark.parametrize("anatomy", [0, 0.5, 1])
def test_long_scans_get_the_same_fit_without_a_full_eigensolver(
    monkeypatch, n_voxels, features, anatomy
):
    subjects = draw_aligned(max(n_voxels, features + 5), 160 if n_voxels > 100 else 400)
    model = MNSRM(features=features, anatomy=anatomy, shrinkage=0.3)
    direct = copy.deepcopy(model.fit(subjects))
    monkeypatch.setattr(multiset, "_LARGEST_DIRECT", 0)
    monkeypatch.setattr(multiset, "top_eigenpairs", None)
    assert_allclose(model.fit(subjects).s_, direct.s_, atol=1e-3)
    assert_allclose(model.loglike_, direct.loglike_)


@SHAPES
def test_auto_follows_how_far_the_voxels_correspond(n_voxels, rng):
    train, test = split(draw_aligned(n_voxels, 260, spread=0.1, noise=n_voxels**0.5), 60)
    auto, apart = MNSRM(features=3).fit(train), MNSRM(features=3, anatomy=0).fit(train)
    assert auto.anatomy_ >= 0.6
    assert matching(auto, test) > matching(apart, test) + 0.05
    assert MNSRM(features=3).fit([rng.permutation(x) for x in train]).anatomy_ == 0
    assert MNSRM(features=3).fit([train[0][1:], *train[1:]]).anatomy_ == 0

    train, test = split(draw_aligned(n_voxels, 500, 10, spread=2, noise=2.5 * n_voxels**0.5), 300)
    auto, one_map = MNSRM(features=3).fit(train), MNSRM(features=3, anatomy=1).fit(train)
    assert matching(auto, test) > matching(one_map, test) + 0.05


def test_a_signal_in_all_voxels_is_no_sign_that_they_correspond(rng):
    overall = 3 * rng.normal(size=48)
    assert MNSRM(features=3).fit([x + overall for x in draw_subjects([60] * 6)]).anatomy_ == 0


def test_smooth_time_series_do_not_flatter_memorised_maps():
    drawn = draw_aligned(80, 300, n_subjects=8, spread=0.1, noise=4)
    train, test = split([gaussian_filter1d(x, 2.5) for x in drawn], 100)
    auto, one_map = (MNSRM(features=10, anatomy=a).fit(train) for a in ("auto", 1))
    assert matching(auto, test) > matching(one_map, test) - 0.03


@SHAPES
def test_a_new_subject_needs_less_data_or_none(n_voxels, tmp_path):
    *known, new = draw_aligned(n_voxels, 200, n_subjects=7, spread=0.2, noise=n_voxels**0.5 / 3)

    def agreement(model, w):
        return np.mean(np.diag(np.corrcoef(w.T @ new, model.s_[1:]), 2))

    def from_a_glimpse(model):
        sliced = copy.copy(model)
        sliced.s_ = model.s_[1:, 5:13]
        return agreement(model, sliced.transform_subject(new[:, 5:13]))

    MNSRM(features=3, anatomy=0.5).fit(known).save(tmp_path / "model")
    model, apart = load(tmp_path / "model"), MNSRM(features=3, anatomy=0).fit(known)
    assert agreement(model, model.common_w_[:, 1:]) > 0.8
    assert from_a_glimpse(model) > max(0.8, from_a_glimpse(apart) + 0.05)


def test_the_prior_is_dropped_with_a_warning_where_it_cannot_apply():
    subjects = draw_aligned(20, 40)
    model = MNSRM(features=3, anatomy=0.5, shrinkage=0.5).fit(subjects)
    with pytest.warns(UserWarning, match="19 voxels and the others 20"):
        assert model.transform_subject(subjects[0][1:]).shape == (19, 3)
    model.s_ = -model.s_
    with pytest.warns(UserWarning, match="no longer the fitted response"):
        flipped = model.transform_subject(subjects[0])
    assert np.corrcoef(flipped[:, 0] @ subjects[0], model.s_[0])[0, 1] > 0.9


@SHAPES
def test_files_units_and_missing_voxels(n_voxels, tmp_path):
    subjects = draw_aligned(n_voxels, 48, spread=0.05, noise=n_voxels**0.5 / 2)
    subjects[1][3] = 5
    model = MNSRM(features=3).fit(subjects)
    assert model.anatomy_ > 0
    assert_allclose([model.w_[1][3], model.loadings_[1][3]], 0, atol=1e-12)
    for i, x in enumerate(subjects):
        np.save(tmp_path / f"{i}.npy", 1e3 * np.insert(x, 2, 0, axis=0))
    on_disk = MNSRM(features=3).fit(sorted(tmp_path.glob("*.npy")))
    assert_allclose(on_disk.s_, 1e3 * model.s_, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "counts", "message"),
    [
        ({"anatomy": 1.5}, (20, 20), r"in \[0, 1\]"),
        ({"anatomy": "yes"}, (20, 20), r"in \[0, 1\]"),
        ({"anatomy": 0.5}, (20, 21), "equal voxel counts"),
        ({"anatomy": 0.5, "space_cov": "diagonal"}, (20, 20), "space_cov='subject'"),
    ],
)
def test_an_impossible_anatomy_is_refused(options, counts, message):
    with pytest.raises(ValueError, match=message):
        MNSRM(features=3, **options).fit(draw_subjects(counts))


@SHAPES
def test_with_the_common_map_a_glimpse_may_be_shorter_than_the_features(n_voxels):
    *known, new = draw_aligned(n_voxels, 200, n_subjects=7, spread=0.2)
    model = MNSRM(features=10, anatomy=0.5).fit(known)
    whole, model.s_ = model.s_, model.s_[:, :6]
    w = model.transform_subject(new[:, :6])
    assert np.diag(np.corrcoef(w[:, :3].T @ new, whole[:3]), 3).min() > 0.8
    assert_allclose(model.add_subjects([new[:, :6]]).w_[-1], w)
    without_prior = pytest.warns(UserWarning, match="without the common map")
    with without_prior, pytest.raises(ValueError, match="6 time points: not enough samples"):
        model.transform_subject(new[1:, :6])
