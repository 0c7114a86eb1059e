"""Each test holds its level on designs that confound a hypothesis, and still finds a true one."""

from itertools import count, product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks import validity
from benchmarks.awkward import DESIGNS, KIND, draw_subject, pink
from brainiak_matnormal.reprsimil import MNRSA, CrossValidation, RegionRSA, group_compare

pytestmark = pytest.mark.filterwarnings("ignore:The delay that fits best")


CONFOUNDED = "miniblocks", "oddball", "cycle"

#: Of 200 tests or more, a true rate of 15% exceeds this 98 times in 100, and one of 5% hardly ever.
MOST_PASSING = 0.095


def test_a_false_hypothesis_passes_in_subjects_by_chance_alone():
    cases = [
        (validity.of_series, 4),
        (validity.of_series, 1),
        (validity.of_patterns, 4),
        (validity.of_maps, 2),
    ]
    pvalues = [
        test(subjects)[0]
        for test, n_runs in cases
        for _, subjects in validity.null_groups([pink], n_runs, designs=CONFOUNDED)
    ]
    assert np.size(pvalues) == 240
    assert np.mean(np.less_equal(pvalues, 0.05)) <= MOST_PASSING


@pytest.mark.filterwarnings("ignore:The design cannot test")
def test_a_false_hypothesis_passes_in_groups_by_chance_alone():
    pvalues, seeds = [], count()
    for design, n_runs, snr, _ in product(CONFOUNDED, (1, 2), (0, 0.3), range(17)):
        options = {"snr": snr, "n_runs": n_runs, "order": next(seeds)}
        subjects = [draw_subject(design, next(seeds), **options) for _ in range(5)]
        group = [MNRSA(lag=0).crossvalidate(*one.arrays) for one in subjects]
        pvalues.append(group_compare({"h": subjects[0].hypothesis}, group).table["pvalue"].item())
    assert np.isfinite(pvalues).sum() >= 200
    assert np.mean(np.less_equal(pvalues, 0.05)) <= MOST_PASSING


@pytest.mark.parametrize("design", DESIGNS)
def test_a_strong_true_hypothesis_gets_the_least_pvalue(design):
    arrays, hypothesis = draw_subject(design, 0, snr=0.7, share=0.7)
    result = MNRSA(random_state=0).compare({"h": hypothesis}, *arrays, n_permutations=99)
    assert result.table["pvalue"].item() == pytest.approx(result.least_pvalue["h"])
    assert result.least_pvalue["h"] < 0.05


def test_evidence_and_ceiling_do_not_favour_the_order_of_trials():
    results = []
    for seed in range(12):
        arrays, hypothesis = draw_subject("cycle", seed, order=0)
        results.append(MNRSA().compare({"h": hypothesis}, *arrays, n_permutations=1))
    assert np.mean([one.log_bf["h"] for one in results]) < 0
    assert np.mean([one.ceiling["lower"] for one in results]) < 0.5


def test_a_pair_of_false_hypotheses_differs_by_chance_alone():
    pvalues = []
    for seed in range(200):
        arrays, ring = draw_subject("cycle", seed, snr=0.3, n_runs=2)
        given = {"ring": ring, "other": draw_subject("shuffled", seed).hypothesis}
        result = MNRSA(lag=0, random_state=0).compare(given, *arrays, n_permutations=99)
        pvalues.append(result.pairwise["pvalue"].item())
    assert np.mean(np.less_equal(pvalues, 0.05)) <= MOST_PASSING


def test_a_mask_and_a_region_give_one_answer():
    arrays, hypothesis = draw_subject("shuffled", 0, snr=0.15, share=0.3)
    given, whole = {"h": hypothesis}, RegionRSA([np.arange(80)], random_state=0)
    mask = MNRSA(random_state=0).compare(given, *arrays, n_permutations=199)
    region = whole.compare(given, *arrays)
    assert_allclose(region.log_bf["h"], mask.log_bf["h"], rtol=1e-4)
    assert_allclose(region.pvalue["h"], mask.table["pvalue"])
    assert_allclose(region.score["h"], MNRSA().crossvalidate(*arrays).score(hypothesis), rtol=1e-4)
    tests = [model.null_test(*arrays, 39) for model in (whole, MNRSA(random_state=0))]
    assert_allclose(tests[0].statistic, tests[1].statistic, rtol=1e-2)


def test_distances_in_noise_are_zero_on_average():
    subjects = (draw_subject("miniblocks", seed, order=0) for seed in range(30))
    distances = np.array([MNRSA().crossvalidate(*one.arrays).distances for one in subjects])
    pairs = distances[:, *np.triu_indices(8, 1)]
    assert np.abs(pairs.mean(axis=0) / pairs.std(axis=0)).max() * np.sqrt(30) < 3.5


def test_what_the_design_cannot_give_is_nan_with_a_reason():
    arrays, hypothesis = draw_subject("by run", 0, snr=0.5, n_runs=2)
    summary = MNRSA().crossvalidate(*arrays)
    assert_array_equal(np.isnan(summary.moment), KIND[:, None] == KIND)
    assert np.isnan(summary.distances[np.triu_indices(8, 1)]).all()
    with pytest.warns(UserWarning, match="The design cannot test 'h'"):
        result = MNRSA().compare({"h": hypothesis}, *arrays)
    assert result.table[["log_bf", "pvalue"]].isna().all(axis=None)
    assert result.best is None
    assert "cannot test 'h'" in result.verdict


def test_the_verdict_names_a_floor_under_p_and_the_split_of_a_lone_run():
    data, design, *rest = draw_subject("miniblocks", 0, snr=1, share=0.8, n_runs=1).arrays
    result = MNRSA().compare({"h": np.tile(np.eye(2), (2, 2))}, data, design[:, :4], *rest)
    assert "p cannot fall below 0.33" in result.verdict
    assert "split into halves, with 4 time points left out" in result.verdict


def test_a_summary_is_saved_whole(tmp_path):
    arrays, hypothesis = draw_subject("shuffled", 0, snr=0.3)
    (summary := MNRSA().crossvalidate(*arrays)).save(tmp_path / "summary")
    loaded = CrossValidation.load(tmp_path / "summary")
    assert_array_equal(loaded.moment, summary.moment)
    assert loaded.score(hypothesis) == summary.score(hypothesis)
    np.savez(tmp_path / "other.npz", x=1)
    with pytest.raises(ValueError, match="no CrossValidation"):
        CrossValidation.load(tmp_path / "other.npz")
