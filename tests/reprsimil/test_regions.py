"""Many regions at once: against one fit each, in parallel, interrupted, and under the null."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from brainiak_matnormal import load
from brainiak_matnormal.metrics import correlation_rmse
from brainiak_matnormal.reprsimil import MNRSA, Hypothesis, RegionRSA, _by_region
from brainiak_matnormal.simulate import random_covariance, simulate_rsa

TRUTH, RIVAL = (random_covariance(6, 2, seed) for seed in (0, 1))
REGIONS = [np.arange(start, start + 30 + start // 20) for start in range(0, 350, 25)]


def arrays_of(sim):
    return sim.data, sim.design, None, sim.scan_onsets


@pytest.fixture(scope="module")
def late():
    return simulate_rsa(400, 2, 0.4, U=TRUTH, delay=2.4, trial_spread=0.3, random_state=0)


@pytest.fixture(scope="module")
def model(late):
    return RegionRSA(REGIONS, random_state=0).fit(*arrays_of(late))


@pytest.fixture(scope="module")
def local():
    """Only the first 40 of 3,000 voxels respond."""
    sim = simulate_rsa(3000, 2, 0.4, U=TRUTH, delay=2.4, random_state=1)
    sim.data[:, 40:] -= sim.response[:, 40:]
    return arrays_of(sim)


def test_stacks_are_as_good_as_a_fit_to_each_region(late, model):
    alone = [MNRSA().fit(late.data[:, voxels], *arrays_of(late)[1:]) for voxels in REGIONS]
    errors = [
        [correlation_rmse(C, TRUTH) for C in one] for one in (model.C_, [m.C_ for m in alone])
    ]
    assert np.mean(errors[0]) < 1.05 * np.mean(errors[1])
    assert_allclose(model.signal_fraction_, [m.signal_fraction_ for m in alone], rtol=0.35)
    assert model.lag_ == pytest.approx(1, abs=0.15)
    assert np.linalg.eigvalsh(model.U_).min() > 0


@pytest.mark.parametrize(("size", "tol"), [(30, 0.05), (120, 0.02), (400, 1e-3)])
def test_a_region_of_any_size_gets_mnrsas_estimate(late, size, tol):
    arrays = late.data[:, :size], *arrays_of(late)[1:]
    region, mask = RegionRSA([np.arange(size)], rank=4).fit(*arrays), MNRSA(rank=4).fit(*arrays)
    assert_allclose(region.U_[0], mask.U_, atol=tol * mask.U_.max())
    assert_allclose(region.signal_fraction_, mask.signal_fraction_, rtol=tol)
    assert np.linalg.matrix_rank(region.U_[0]) == 4
    assert region.solver_.tolist() == [mask.solver_] == ["dense"]


def test_a_region_does_not_depend_on_the_others_on_units_or_on_precision(late, model):
    data = (late.data * np.linspace(1, 50, 400)).astype(np.float32)
    mask = np.isin(np.arange(400), REGIONS[3])
    again = RegionRSA([mask, REGIONS[3][::-1]], lag=model.lag_, shape=model.shape_).fit(
        data, *arrays_of(late)[1:]
    )
    assert_allclose(again.C_, model.C_[[3, 3]], atol=1e-3)


def test_more_voxels_than_time_points_and_copies_of_voxels():
    design = np.random.default_rng(0).normal(size=(60, 6))
    sim = simulate_rsa(200, 1, 1.0, U=TRUTH, design=design, random_state=0)
    data = np.hstack([sim.data, np.repeat(sim.data[:, :10], 3, axis=1)])
    for n_nureg in ("auto", 15):
        model = RegionRSA([np.arange(200), np.arange(200, 230)], n_nureg=n_nureg).fit(data, design)
        assert correlation_rmse(model.C_[0], TRUTH) < 0.12
        assert np.isfinite(model.C_).all()


def test_the_delay_is_found_where_little_of_the_brain_responds(local):
    assert RegionRSA([np.arange(40)]).fit(*local).lag_ == pytest.approx(1, abs=0.25)


def test_null_test_finds_the_response_and_corrects_for_the_rest(local):
    regions = [np.arange(start, start + 40) for start in range(0, 3000, 40)]
    result = RegionRSA(regions, random_state=0).null_test(*local, n_surrogates=39)
    assert np.flatnonzero(result.corrected_pvalue <= 0.05).tolist() == [0]
    assert np.all(result.corrected_pvalue >= result.pvalue)
    assert np.mean(result.pvalue[1:] <= 0.05) < 0.2  # The regions share their noise.
    assert len(result.null_distribution) == 39


def test_evidence_by_region(late, model):
    both = Hypothesis.components([TRUTH, RIVAL])
    result = model.compare({"truth": TRUTH, "rival": RIVAL, "both": both}, *arrays_of(late))
    assert result.table.shape == (len(REGIONS), 3)
    assert np.all(result.log_bf["truth"] > result.log_bf["rival"])
    assert np.all(result.log_bf["both"] > result.log_bf["rival"])
    assert np.mean(result.best == "truth") > 0.7
    alone = [
        MNRSA(lag=model.lag_).compare({0: TRUTH}, late.data[:, voxels], *arrays_of(late)[1:])
        for voxels in REGIONS
    ]
    assert_allclose(result.log_bf["truth"].mean(), np.mean([one.log_bf[0] for one in alone]), 0.25)


def test_regions_that_cannot_be_fitted_are_nan_with_one_warning(late, tmp_path):
    data, rest = late.data.copy(), arrays_of(late)[1:]
    data[:, :10], data[:, 399] = 7, late.design[:, 0]
    model = RegionRSA([np.arange(10), np.arange(40), [], [398, 399], np.arange(10, 40)], lag=0)
    with pytest.warns(UserWarning, match="3 of 5 regions") as caught:
        model.fit(data, *rest)
    assert [warning.filename for warning in caught] == [__file__]
    assert np.isnan(model.C_).all(axis=(1, 2)).tolist() == [True, False, True, True, False]
    assert_allclose(model.U_[1], model.U_[4])
    model.save(tmp_path / "model")
    assert "Voxel 399 has no noise" in load(tmp_path / "model").problems_[3]
    with pytest.warns(UserWarning, match="3 of 5 regions"):
        assert model.compare({"truth": TRUTH}, data, *rest).best[0] is None
    with pytest.warns(UserWarning, match="3 of 5 regions"):
        assert np.isnan(model.null_test(data, *rest, n_surrogates=3).corrected_pvalue[0])
    with pytest.raises(ValueError, match="No region could be fitted"):
        RegionRSA([np.arange(10)], lag=0).fit(data, *rest)


@pytest.mark.parametrize(
    ("regions", "message"),
    [
        ([], "empty"),
        (iter(REGIONS), "list of arrays of voxel indices, got a list_iterator"),
        ({"V1": [0, 1]}, "got a dict"),
        (np.arange(400), "Region 0 must be a 1-D array"),
        ([[0, 1], [0.5, 2]], "Region 1 must be .* whole numbers"),
        ([[0, 400]], "voxel 400, but X has voxels 0 to 399"),
        ([[-1, 3]], "voxel -1"),
        ([[3, 4, 3]], "voxel 3 twice"),
    ],
)
def test_bad_regions_name_the_cause(late, regions, message):
    with pytest.raises(ValueError, match=message):
        clone(RegionRSA(regions)).fit(*arrays_of(late))


def test_processes_give_the_same_result(late, model):
    assert_allclose(RegionRSA(REGIONS, n_jobs=2).fit(*arrays_of(late)).U_, model.U_, rtol=1e-5)


def test_an_interrupted_map_goes_on_from_where_it_stopped(
    late, model, tmp_path, monkeypatch, capsys
):
    solve, calls = _by_region.fit_stack, []

    def interrupted_once(*arguments):
        calls.append(None)
        if len(calls) == 6:
            raise KeyboardInterrupt
        return solve(*arguments)

    monkeypatch.setattr(_by_region, "fit_stack", interrupted_once)
    resumed = RegionRSA(REGIONS, checkpoint=tmp_path / "work", verbose=True)
    with pytest.raises(KeyboardInterrupt):
        resumed.fit(*arrays_of(late))
    assert_array_equal(resumed.fit(*arrays_of(late)).U_, model.U_)
    assert len(calls) == len(REGIONS) + 1
    assert "Fitting regions: ended at step 14 of 14" in capsys.readouterr().err
    resumed.fit(late.data[:, ::-1], *arrays_of(late)[1:])
    assert len(calls) == 2 * len(REGIONS) + 1


def test_a_searchlight_is_saved_whole(late, tmp_path):
    spheres = [np.arange(start, start + 5 + start % 3) for start in range(150)]
    model = RegionRSA(spheres, checkpoint=tmp_path / "work").fit(*arrays_of(late))
    model.save(tmp_path / "model")
    loaded = load(tmp_path / "model")
    assert_array_equal(loaded.C_, model.C_)
    assert [one.tolist() for one in loaded.regions] == [one.tolist() for one in spheres]
    assert loaded.lag_ == model.lag_


def test_an_unseeded_test_is_resumed_and_a_damaged_file_done_again(late, tmp_path):
    model = RegionRSA(REGIONS[:3], lag=0, checkpoint=tmp_path)
    first = model.null_test(*arrays_of(late), n_surrogates=5)
    kept = sorted(tmp_path.iterdir())
    kept[0].write_bytes(kept[0].read_bytes()[:100])
    again = model.null_test(*arrays_of(late), n_surrogates=5)
    assert_array_equal(again.statistic, first.statistic)
    assert sorted(tmp_path.iterdir()) == kept


@pytest.mark.parametrize(
    "setting", [{"n_jobs": 0}, {"n_jobs": "all"}, {"checkpoint": True}, {"checkpoint": __file__}]
)
def test_bad_settings_are_named(late, setting):
    with pytest.raises(ValueError, match=f"{next(iter(setting))} must be"):
        RegionRSA(REGIONS, **setting).fit(*arrays_of(late))


def test_blank_voxels_around_the_brain_change_nothing(late):
    volume, brain = np.zeros((len(late.data), 6000), np.float32), np.arange(1, 120, 3)
    volume[:, brain] = late.data[:, :40]
    rest = arrays_of(late)[1:]
    masked = RegionRSA([np.arange(40)], lag=1).fit(volume[:, brain], *rest)
    assert_allclose(RegionRSA([brain], lag=1).fit(volume, *rest).U_, masked.U_, rtol=1e-4)
