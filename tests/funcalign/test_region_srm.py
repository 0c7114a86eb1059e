"""Alignment region by region, and of subjects who lack runs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import eigh, subspace_angles
from scipy.stats import zscore

from brainiak_matnormal import load
from brainiak_matnormal.funcalign import DPSRM, MNSRM, RegionSRM, _region_srm
from brainiak_matnormal.funcalign._data import brains
from brainiak_matnormal.funcalign._solvers.sample import _samples
from brainiak_matnormal.metrics import time_segment_matching
from tests.funcalign.regions_on_ranks import REGIONS, RUNS, SUBJECTS
from tests.mpi import mpiexec

TRAIN, TEST = ([zscore(x[:, part], axis=1) for x in SUBJECTS] for part in np.s_[:160, 160:])
FIXED = {"shrinkage": (0.2, 0.4), "anatomy": 0.3}


@pytest.fixture(scope="module")
def model():
    return RegionSRM(REGIONS, 3, **FIXED).fit(TRAIN)


def test_each_region_is_mnsrm_with_the_same_settings(model):
    assert np.bincount(model.feature_regions_).tolist() == [3, 3, 3, 2]
    for place, region in enumerate(REGIONS):
        rows = model.feature_regions_ == place
        alone = MNSRM(features=int(rows.sum()), **FIXED).fit([x[region] for x in TRAIN])
        assert_allclose(model.s_[rows], alone.s_, atol=0.01)
        expected = alone.transform([x[region] for x in TEST])[1]
        assert_allclose(model.transform(TEST)[1][rows], expected, atol=0.02)
    assert_allclose(model.w_[2].T @ TEST[2], model.transform(TEST)[2])


def test_aligned_voxels_are_the_mean_over_regions_and_the_score_their_gain(model):
    features, counts = model.transform(TEST), np.bincount(np.concatenate(REGIONS), minlength=50)
    back = [x.toarray() / np.maximum(counts, 1)[:, None] for x in model.loadings_]
    assert_allclose(model.align(TEST, to=3)[0], back[3] @ features[0], atol=1e-9)
    assert_allclose(model.align(TEST)[0], np.mean(back, axis=0) @ features[0], atol=1e-9)
    assert model.align([x[:, :1] for x in TEST])[0].shape == (50, 1)

    def correlations(first, second):
        return np.mean(zscore(first[:48], axis=1) * zscore(second[:48], axis=1), axis=1)

    gains = [
        correlations(x, forward @ (sum(features) - own)) - correlations(x, sum(TEST) - x)
        for x, forward, own in zip(TEST, back, features, strict=True)
    ]
    assert_allclose(model.score(TEST), [*np.mean(gains, axis=0), np.nan, np.nan], atol=1e-9)
    assert model.score(TEST)[:20].mean() > 0.1


def test_voxels_in_no_region_may_hold_anything(model):
    train, test = ([np.vstack([x[:48], np.nan * x[48:]]) for x in own] for own in (TRAIN, TEST))
    other = RegionSRM(REGIONS, 3, **FIXED).fit(train).set_params(regions=None)
    assert_array_equal(other.align(test), model.align(TEST))
    assert_allclose(other.score([[x] for x in test]), model.score(TEST), atol=1e-9)
    test[2][30, 7] = np.inf
    with pytest.raises(ValueError, match=r"Subject 2 contains an inf.* at row 30, column 7"):
        other.transform(test)


def test_a_saved_model_takes_new_subjects_as_its_own(model, tmp_path):
    model.save(tmp_path / "model.npz")
    grown = load(tmp_path / "model.npz").add_subjects([TRAIN[0]])
    assert_allclose(grown.w_[-1].toarray(), model.w_[0].toarray(), atol=1e-4)
    assert_array_equal(grown.align([*TEST, None])[1], model.align(TEST)[1])


def test_files_are_read_once_however_many_the_regions(tmp_path, monkeypatch):
    paths, rows = [tmp_path / f"{i}.npy" for i in range(len(TRAIN))], []
    for index, (path, data) in enumerate(zip(paths, TRAIN, strict=True)):
        np.save(path, np.asfortranarray(data) if index % 2 else data)
    parcels, read = np.arange(48).reshape(12, 4), brains.Brains._read
    expected = RegionSRM(parcels, 2, **FIXED).fit(TRAIN).s_
    monkeypatch.setattr(brains, "_LOAD", 20_000)
    monkeypatch.setattr(brains.Brains, "_read", lambda *x: rows.append(len(x[2])) or read(*x))
    assert_allclose(RegionSRM(parcels, 2, **FIXED).fit(paths).s_, expected, atol=1e-9)
    assert (sum(rows), len(rows)) == (48 * len(paths), 3 * len(paths))


def test_a_checkpoint_spares_the_regions_whose_data_are_the_same(model, tmp_path, monkeypatch):
    resumed, fit, calls = (
        RegionSRM(REGIONS, 3, checkpoint=tmp_path, **FIXED).fit(TRAIN),
        _region_srm.fit_region,
        [],
    )
    monkeypatch.setattr(_region_srm, "fit_region", lambda *x: calls.append(1) or fit(*x))
    assert_array_equal(resumed.fit(TRAIN).s_, model.s_)
    resumed.fit([np.vstack([2 * x[:1], x[1:]]) for x in TRAIN])
    assert len(calls) == 1


def test_processes_and_ranks_give_one_result(tmp_path):
    alone = RegionSRM(REGIONS, 3, n_jobs=2).fit(RUNS)
    mpiexec(3, "-m", "tests.funcalign.regions_on_ranks", tmp_path / "ranks.npz")
    with np.load(tmp_path / "ranks.npz") as found:
        assert_allclose(found["shared"], alone.s_, atol=1e-5)
        assert_allclose(found["score"], alone.score(RUNS), atol=1e-5)
        assert_allclose(found["whole"], MNSRM(features=3, **FIXED).fit(RUNS).s_, atol=1e-5)


@pytest.mark.parametrize(("length", "expected"), [(120, 8), (300, 5), (900, 2)])
def test_a_shorter_scan_chooses_its_settings_on_more_regions(length, expected):
    first, *_ = _samples(list(np.arange(60).reshape(20, 3)), length)
    assert len({region[0] for region in first}) == expected


def test_a_blank_region_gets_no_features_and_a_blank_subject_no_map():
    data = [x * (np.arange(50) < 46)[:, None] for x in TRAIN]
    data[0][:20] = 0
    with (
        pytest.warns(UserWarning, match="Region 0 of subject 0"),
        pytest.warns(UserWarning, match="1 regions get no features. Region 3"),
    ):
        model = RegionSRM(REGIONS, 3).fit(data)
    assert list(model.problems_) == [3]
    assert not model.transform(TEST)[0][:3].any()


def test_with_lacking_runs_the_response_solves_the_generalised_eigenproblem():
    model, gram, counts = (
        MNSRM(features=3, shrinkage=0.3, anatomy=0).fit(RUNS),
        np.zeros((160, 160)),
        np.zeros(160),
    )
    for runs in RUNS:
        has = np.repeat([run is not None for run in runs], 80)
        data = np.hstack([zscore(run, axis=1) for run in runs if run is not None])
        cov = 0.7 * data @ data.T / has.sum() + 0.3 * np.eye(50)
        gram[np.ix_(has, has)] += data.T @ np.linalg.solve(cov, data) / has.sum()
        counts += has
    top = eigh(gram, np.diag(counts))[1][:, -3:]
    assert subspace_angles(model.s_.T, top - top.mean(axis=0)).max() < 1e-6


@pytest.mark.parametrize("make", [lambda: MNSRM(features=6), lambda: RegionSRM(REGIONS, 3)])
def test_runs_are_standardised_and_a_subject_may_lack_one(make):
    scaled = [
        [x if x is None else (3 + 5 * i) * x + 100 * i for i, x in enumerate(own)] for own in RUNS
    ]
    model = make().fit(scaled)
    assert_allclose(model.s_, make().fit(RUNS).s_, atol=1e-3)
    assert model.run_lengths_.tolist() == [80, 80]
    assert time_segment_matching(model.transform(TEST)).min() > 0.9
    assert model.transform(RUNS)[0][0] is None
    again = model.add_subjects([scaled[0]]).transform([*TEST, TEST[0]])
    assert_allclose(again[-1], again[0], atol=1e-3)
    assert np.nanmean(model.score([*scaled, None])) > 0.05
    again = model.add_subjects([np.hstack(scaled[2])]).transform([*TEST, None, TEST[2]])
    assert_allclose(again[-1], again[2], atol=1e-3)


def test_runs_go_back_to_voxels_run_by_run():
    model = MNSRM(features=3, **FIXED).fit(RUNS)
    (lacking, run), *_ = model.inverse_transform(shared := model.transform(RUNS))
    assert lacking is None
    assert_allclose(run, model.loadings_[0] @ shared[0][1], atol=1e-9)


def test_a_blank_region_is_named_and_does_not_shrink_the_common_space():
    blank = [x * (np.arange(50)[:, None] > 19) if i == 1 else x for i, x in enumerate(TRAIN)]
    with pytest.warns(UserWarning, match="Region 0 of subject 1"):
        model = RegionSRM(REGIONS[:1], 3, **FIXED).fit(blank)
    without = RegionSRM(REGIONS[:1], 3, **FIXED).fit(TRAIN[:1] + TRAIN[2:])
    assert_allclose(model.align(TEST)[0], without.align(TEST[:1] + TEST[2:])[0], atol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: [x[0], *TRAIN[1:]], "every subject as a list"),
        (lambda x: [[None, x[0][1][:, 1:]], *x[1:]], "Subject 0 has 79 time points in run 1"),
        (lambda x: [[None, None], *x[1:]], "Subject 0 has no run"),
        (lambda x: [[None, 0 * x[0][1]], *x[1:]], "Subject 0, run 1 is constant"),
        (lambda x: [x[0], x[2]], "Fewer than two subjects have run 0"),
        (lambda x: [x[0], x[0], x[1], x[1]], "No subject links"),
        (lambda x: [[None, np.nan * x[0][1]], *x[1:]], "Subject 0, run 1 .*NaN"),
    ],
)
def test_runs_that_do_not_line_up_are_refused(change, message):
    for model in (MNSRM(features=2), RegionSRM(REGIONS, 2)):
        with pytest.raises(ValueError, match=message):
            model.fit(change(RUNS))


def test_the_papers_model_takes_runs_only_if_none_is_lacking():
    assert DPSRM(features=2).fit(RUNS[2:]).s_.shape == (2, 160)
    with pytest.raises(ValueError, match="only with the default"):
        DPSRM(features=2).fit(RUNS)
