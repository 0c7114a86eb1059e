"""Controls, pairs, shares, differences between subjects, and items."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, stats
from sklearn.feature_extraction.image import grid_to_graph

from benchmarks.awkward import ITEMS, item_share_study, memory_study, pink
from brainiak_matnormal._core.linalg import psd_root
from brainiak_matnormal.io import make_design
from brainiak_matnormal.reprsimil import (
    MNRSA,
    CrossValidation,
    Hypothesis,
    PatternRSA,
    RegionPatternRSA,
    group_compare,
    group_map,
    group_share,
)
from brainiak_matnormal.reprsimil._data.subject import check_subject
from brainiak_matnormal.reprsimil._first_level.timing import ResponseSettings, timed

CONDITION, RUN = np.tile(np.arange(8), 5), np.repeat(np.arange(5), 8)
TASK, ITEM = (1.0 * np.equal.outer(x, x) for x in (np.arange(8) // 4, np.arange(8) % 4))
IMITATION = TASK[np.ix_(*[[0, 1, 2, 4, 3, 5, 6, 7]] * 2)]


def patterns(moment, seed, gain=1.0):
    rng = np.random.default_rng(seed)
    true = psd_root(moment) @ rng.normal(size=(8, 150))
    return gain * true[CONDITION] + rng.normal(size=(40, 150))


def group(moment, first=0, gain=1.0):
    drawn = (patterns(moment, seed, gain) for seed in range(first, first + 10))
    return [PatternRSA().crossvalidate(one, CONDITION, RUN) for one in drawn]


@pytest.fixture(scope="module")
def halves():
    return group(0.5 * np.eye(8) + 0.5 * TASK)


def test_an_imitation_passes_alone_but_not_beyond_the_truth(halves):
    table = group_compare({"truth": TASK, "imitation": IMITATION}, halves).table
    assert table["pvalue"].max() < 0.001
    assert table["unique_pvalue"].le(0.05).tolist() == [True, False]
    assert_allclose(table["unique_share"], [0.5, 0], atol=0.05)
    assert table.loc["truth", "share_lower"] < 0.5 < table.loc["truth", "share_upper"] < 0.6
    controlled = group_compare({"imitation": IMITATION}, halves, control={"truth": TASK})
    assert_allclose(
        controlled.table[["pvalue", "share"]].iloc[0],
        table[["unique_pvalue", "unique_share"]].iloc[1],
    )
    assert "not fit significantly better than the controls" in controlled.verdict


def test_a_strong_graded_truth_leaves_nothing_to_its_rivals(tmp_path):
    steps = np.abs(np.subtract.outer(*[np.arange(8)] * 2))
    truth, rivals = np.exp(-steps / 2), {"narrow": np.exp(-2 * steps), "wide": 1 - steps / 7}
    drawn = [patterns(truth, seed) for seed in range(100)]
    summaries = [PatternRSA().crossvalidate(one, CONDITION, RUN) for one in drawn]
    result = group_compare(rivals, summaries, control={"truth": truth})
    assert result.table["pvalue"].between(0.001, 0.999).all()

    summaries[0].save(tmp_path / "summary.npz")
    loaded = [CrossValidation.load(tmp_path / "summary.npz"), summaries[1]]
    again = group_compare(rivals, loaded, control={"truth": truth})
    whole = RegionPatternRSA([np.arange(150)])
    region = whole.compare(rivals, drawn[0], CONDITION, RUN, control={"truth": truth})
    for other in (again, region):
        assert_allclose(other.log_bf["wide"][0], result.log_bf["wide"][0], rtol=1e-4)


def test_a_strong_graded_truth_leaves_nothing_to_rivals_in_single_trials():
    rng, trials = np.random.default_rng(0), (np.arange(96), np.repeat(np.arange(4), 24))
    steps = np.abs(np.subtract.outer(*[rng.uniform(0, 8, 96)] * 2))
    truth, narrow = np.exp(-steps / 2), np.exp(-2 * steps)
    drawn = psd_root(0.3 * truth + np.eye(96)) @ rng.normal(size=(20, 96, 200))
    summaries = [PatternRSA().crossvalidate(one, *trials) for one in drawn]
    table = group_compare({"truth": truth, "narrow": narrow}, summaries).table
    assert table["unique_pvalue"].lt(0.001).tolist() == [True, False]


@pytest.mark.parametrize("form", [Hypothesis.from_categories, lambda x: np.equal.outer(x, x) + 2.0])
def test_single_trials_are_whitened_beyond_categories(form):
    rng, items = np.random.default_rng(0), np.tile(np.arange(47), 2)
    loud = 5 * rng.normal(size=(94, 3)) @ rng.normal(size=(3, 100))
    data = 0.4 * rng.normal(size=(47, 100))[items] + loud + rng.normal(size=(94, 100))
    given, trials = {"item": form(items)}, (np.arange(94), np.repeat(np.arange(2), 47))
    result = PatternRSA().compare(given, data, *trials, control={"kind": form(items % 3)})
    assert result.table["pvalue"].item() < 0.005


@pytest.mark.parametrize("of_item", [0, 0.3])
@pytest.mark.parametrize("n_changed", [0, 6])
def test_unequal_categories_are_not_taken_for_their_items(of_item, n_changed):
    rng, trials = np.random.default_rng(0), (np.arange(80), np.repeat(np.arange(4), 20))
    item = np.r_[np.arange(40), rng.permutation(40)]
    kind = rng.permutation(np.repeat(np.arange(4), [22, 10, 4, 4]))[item]
    kind[:n_changed] = (kind[:n_changed] + 1) % 4  # As when a response differs at test.
    for_kind, for_item, own = rng.normal(size=(3, 12, 80, 100))
    drawn = np.array([0.2, 0.4, 2, 2])[kind, None] * for_kind[:, kind] + own
    drawn += of_item * for_item[:, item]
    given = {"item": Hypothesis.from_categories(item), "kind": Hypothesis.from_categories(kind)}
    summaries = [PatternRSA().crossvalidate(one, *trials) for one in drawn]
    unique = group_compare(given, summaries).table["unique_pvalue"]
    assert unique.lt(0.01).tolist() == [of_item > 0, True]

    control = {"kind": given.pop("kind")}
    result = group_compare(given, summaries, control=control)
    assert_allclose(result.table["pvalue"], unique["item"], rtol=1e-4)
    region = RegionPatternRSA([range(100)]).compare(given, drawn[0], *trials, control=control)
    assert_allclose(region.log_bf["item"], result.log_bf["item"][:1], rtol=1e-4)


def test_true_categories_of_unequal_size_leave_nothing_to_rivals_in_single_trials():
    rng, trials = np.random.default_rng(0), (np.arange(80), np.repeat(np.arange(4), 20))
    kind = rng.permutation(np.repeat(np.arange(4), [44, 20, 8, 8]))
    drawn = 0.5 * rng.normal(size=(30, 4, 100))[:, kind] + rng.normal(size=(30, 80, 100))
    summaries = [PatternRSA().crossvalidate(one, *trials) for one in drawn]
    features = np.c_[np.diag([0.5, 1, 2, 2])[kind], rng.normal(size=(80, 3))]
    control = {"kind": Hypothesis.from_categories(kind)}
    for rival in (
        Hypothesis.from_features(features),
        Hypothesis.from_categories(np.maximum(kind, 1)),
    ):
        pvalue = group_compare({"h": rival}, summaries, control=control).table["pvalue"].item()
        assert 0.001 < pvalue < 0.999


def test_one_categorys_strength_can_be_tested_beyond_all_categories():
    kind = np.array([0, 0, 0, 1, 1, 1, 2, 2])
    first, kinds = np.outer(kind == 0, kind == 0) + np.diag(1.0 * (kind > 0)), kind[:, None] == kind
    subjects = group(2 * first + kinds + np.eye(8))
    table = group_compare({"first": first}, subjects, control={"kinds": 1.0 * kinds}).table
    assert table["pvalue"].item() < 0.001


def test_one_subjects_interval_allows_for_correlated_voxels():
    covers = []
    for seed in range(200):
        copied = np.repeat(patterns(np.eye(8) + TASK, seed, 0.7)[:, :15], 8, axis=1)
        data = copied + 0.3 * np.random.default_rng(seed).normal(size=copied.shape)
        table = PatternRSA().compare({"h": TASK}, data, CONDITION, RUN, n_permutations=1).table
        covers.append(table.loc["h", "share_lower"] < 0.5 < table.loc["h", "share_upper"])
    assert np.mean(covers) >= 0.9


def test_a_hypothesis_that_its_control_explains_cannot_be_tested(halves):
    with pytest.warns(UserWarning, match="beyond the null and its controls"):
        assert (
            group_compare({"h": TASK}, halves, control={"c": 2 * TASK + 1})
            .table["pvalue"]
            .isna()
            .all()
        )


def test_pairs_that_are_left_out_cannot_matter():
    across = np.eye(8, dtype=bool) | (TASK == 0)
    data, model = (
        patterns(
            np.eye(8)
            + 2 * np.diag([1, 1, 0, 0, 0, 0, 0, 0]) @ TASK @ np.diag([1, 1, 0, 0, 0, 0, 0, 0]),
            0,
        ),
        PatternRSA(random_state=0),
    )
    tables = [
        model.compare({"h": given}, data, CONDITION, RUN, pairs=pairs, n_permutations=99).table
        for given, pairs in [
            (ITEM, across),
            (ITEM + 0.3 * ~across, across),
            (np.where(across, ITEM, np.nan), None),
        ]
    ]
    for table in tables[1:]:
        assert_allclose(table[["log_bf", "pvalue"]], tables[0][["log_bf", "pvalue"]], 1e-5)


def test_each_hypothesis_has_its_own_gaps(halves):
    given = {"a": np.where((TASK > 0) & ~np.eye(8, dtype=bool), np.nan, ITEM), "b": TASK}
    both, alone = group_compare(given, halves).table, group_compare({"b": TASK}, halves).table
    assert_allclose(both.loc["b", ["log_bf", "share"]], alone.loc["b", ["log_bf", "share"]])


def test_amplitude_removes_a_difference_in_the_mean_response(tmp_path):
    data = [patterns(np.eye(8), seed) + (CONDITION < 4)[:, None] for seed in range(8)]
    for index, one in enumerate(data):
        PatternRSA().crossvalidate(one, CONDITION, RUN).save(tmp_path / f"{index}.npz")
    subjects = [CrossValidation.load(path) for path in sorted(tmp_path.iterdir())]
    plain, controlled = (
        group_compare({"h": TASK}, subjects, control=x) for x in (None, "amplitude")
    )
    assert plain.table["pvalue"].item() < 0.001 < 0.05 < controlled.table["pvalue"].item()
    by_region = RegionPatternRSA([range(150)]).compare(
        {"h": TASK}, data[0], CONDITION, RUN, control="amplitude"
    )
    assert_allclose(by_region.log_bf["h"], controlled.log_bf["h"][:1], rtol=1e-4)
    assert_allclose(by_region.explained["h"], controlled.explained["h"][:1], rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"control": TASK}, "control must be a dict"),
        ({"control": "pixels"}, "The only control that can be given as a string"),
        ({"control": {"c": TASK[:7, :7]}}, "Control 'c': It has 7 conditions"),
        ({"pairs": 0.5 * TASK}, "must be a boolean matrix"),
        ({"pairs": np.eye(8, dtype=bool)}, "leaves out every pair"),
    ],
)
def test_bad_questions_are_refused(halves, options, message):
    with pytest.raises(ValueError, match=message):
        group_compare({"h": TASK}, halves, **options)


def test_shares_differ_with_the_geometry_and_not_with_the_gain(halves):
    labels = ["a"] * 10 + ["b"] * 10
    others = group(0.5 * np.eye(8) + 0.5 * TASK, 10, 0.4), group(0.9 * np.eye(8) + 0.1 * TASK, 10)
    weaker, flatter = (
        group_compare({"h": TASK}, halves + x).test_share(labels).loc["h"] for x in others
    )
    assert weaker["pvalue"] > 0.05 > 1e-4 > flatter["pvalue"]
    assert_allclose(flatter["estimate"], -0.4, atol=0.06)


@pytest.mark.parametrize("snr", [0.5, 1.5])
def test_the_share_of_mistimed_single_trials_hardly_depends_on_their_strength(snr):
    given, control = ({"h": Hypothesis.from_categories(x)} for x in (ITEMS, ITEMS % 2))
    drawn = (item_share_study(seed, pink, 0.5, snr=snr, late=0.7) for seed in range(12))
    summaries = [MNRSA(lag=0).crossvalidate(*arrays) for arrays in drawn]
    share = group_compare(given, summaries, control=control).table["share"].item()
    assert_allclose(share, 0.5, atol=0.1)


def test_the_jackknife_is_the_loop_over_subjects():
    rng, subject = np.random.default_rng(0), np.tile(np.arange(9), 2)
    total, later, age = rng.uniform(1, 3, 18), np.repeat([0.0, 1], 9), rng.normal(size=9)[subject]
    explained, design = total * rng.normal(0.4, 0.1, 18), np.c_[np.ones(18), later, age]

    def change(rows):
        return np.linalg.solve(
            design[rows].T * total[rows] @ design[rows], design[rows].T @ explained[rows]
        )[1]

    session = pd.Categorical(np.where(later, "post", "pre"), ["pre", "post"])
    test = group_share(explained[:, None], total[:, None], session, age, subject)
    without = np.array([change(subject != one) for one in range(9)]) - change(subject >= 0)
    assert_allclose(
        [test.estimate[0], test.se[0]], [change(subject >= 0), np.sqrt(8 / 9 * without @ without)]
    )


@pytest.mark.parametrize("variable", [[0] * 4 + [1] * 16, np.arange(20.0) ** 2, list("abcd") * 5])
def test_a_test_of_shares_holds_its_level(variable):
    rng = np.random.default_rng(0)
    total = rng.gamma(6, 1 / 6, (20, 2000))
    explained = 0.4 * total + rng.normal(size=total.shape) * np.r_[[0.3] * 4, [0.1] * 16][:, None]
    assert 0.01 < np.mean(group_share(explained, total, variable).pvalue <= 0.05) < 0.075


def test_a_group_of_one_or_a_wrong_length_is_refused(halves):
    result = group_compare({"h": TASK}, halves)
    for variable, message in [(["a"] + ["b"] * 9, "needs two subjects"), ([1, 2], "10 subjects")]:
        with pytest.raises(ValueError, match=message):
            result.test_share(variable)


@pytest.mark.parametrize("n_runs", [1, 4])
def test_items_that_are_reinstated_score_higher(n_runs):
    rng = np.random.default_rng(0)
    items, is_remembered = np.r_[np.arange(40), rng.permutation(40)], np.arange(40) < 20
    data = (0.7 * is_remembered[:, None] * rng.normal(size=(40, 200)))[items] + rng.normal(
        size=(80, 200)
    )
    given, runs = {"item": Hypothesis.from_categories(items)}, np.arange(80) * n_runs // 80
    result = PatternRSA().compare(given, data, np.arange(80), runs, n_permutations=99)
    scores = result.item_scores["item"]
    assert result.table["pvalue"].item() == 0.01
    assert scores[is_remembered[items]].mean() > 3 > 1 > abs(scores[~is_remembered[items]].mean())


def test_single_trials_in_time_series_are_timed_by_their_sum():
    (data, design, *rest), items = memory_study("same", 0, pink, 0.4)
    early = np.vstack([np.roll(run, -1, axis=0) for run in np.split(design, 4)])
    given = {"item": Hypothesis.from_categories(items)}
    learned, fixed = (
        MNRSA(lag=x).crossvalidate(data, early, *rest).score(given["item"]) for x in ("auto", 0)
    )
    assert learned > max(fixed, 4)


def test_noise_alone_is_about_one_standard_error_in_the_centred_view():
    assert 0.6 < np.std([one.centred for one in group(np.eye(8), gain=0)]) < 1.6


def test_a_trial_that_is_cut_short_does_not_swamp_the_centred_view():
    (data, design, *rest), _ = memory_study("same", 0, pink, 0)
    design = np.array(design)
    design[:, 0] *= 1e-3
    centred = MNRSA(lag=0).crossvalidate(data, design, *rest).centred
    assert abs(np.nanmean(centred)) < 0.1
    assert 0.7 < np.nanstd(centred) < 1.3


def test_a_lone_run_of_single_trials_is_timed_by_their_sum():
    rng = np.random.default_rng(0)
    events = pd.DataFrame(
        {"onset": 6 + 5.0 * np.arange(60), "duration": 1, "trial_type": range(60)}
    )
    events["onset"] += 8 * np.cumsum(rng.random(60) < 0.3)
    design = make_design([events], [260], 2.0).to_numpy()
    late = np.roll(design.sum(axis=1, keepdims=True), 1, axis=0)
    data = 0.15 * late / late.std() * rng.normal(size=40) + rng.normal(size=(260, 40))
    response = timed(
        data, check_subject(data, design, None, None).regressors, ResponseSettings(None)
    )
    assert_allclose(response.response.lag, 1, atol=0.3)


@pytest.mark.parametrize("lag", [0, 0.5])
def test_a_trial_that_reaches_over_the_cut_of_a_lone_run_is_no_repeat(lag):
    rng = np.random.default_rng(0)
    item = np.r_[np.arange(30), rng.permutation(30)]
    events = pd.DataFrame(
        {"onset": 4 + 6.0 * np.arange(60), "duration": 1, "trial_type": range(60)}
    )
    design = make_design([events], [190], 2.0).to_numpy()
    of_item, of_kind, own = rng.normal(size=(3, 60, 200))
    data = design / design.max() @ (of_item[item] + of_kind[item % 3] + own)
    given, control = ({"": Hypothesis.from_categories(x)} for x in (item, item % 3))
    data += rng.normal(size=data.shape)
    result = MNRSA(lag=lag).compare(given, data, design, control=control, n_permutations=1)
    assert np.isnan(result.ceiling["upper"])
    assert_allclose(result.table["share"], 0.5, atol=0.1)


def test_nan_in_a_hypothesis_gives_the_table_that_pairs_give(halves):
    counts = (ITEM == 0) | np.eye(8, dtype=bool)
    by_nan = group_compare({"h": np.where(counts, TASK, np.nan)}, halves)
    assert_allclose(by_nan.table, group_compare({"h": TASK}, halves, pairs=counts).table)


def test_a_pattern_that_is_alone_in_its_run_is_not_lost_in_silence():
    data, mistyped = patterns(TASK, 0), np.where(np.arange(40) == 5, 11, RUN)
    with pytest.warns(UserWarning, match=r"The runs \[11\] have one pattern each"):
        found = PatternRSA().crossvalidate(data, CONDITION, mistyped)
    without = PatternRSA().crossvalidate(*(np.delete(x, 5, 0) for x in (data, CONDITION, RUN)))
    assert_allclose(found.distances, without.distances, atol=1e-3)


def test_regions_of_patterns_are_fitted_as_masks_are():
    data = patterns(np.eye(8) + TASK, 0)
    fitted = RegionPatternRSA([range(150), range(60)]).fit(data, CONDITION, RUN)
    assert_allclose(fitted.C_[0], PatternRSA().fit(data, CONDITION, RUN).C_, atol=0.01)


def test_cluster_enhancement_is_the_sum_over_thresholds():
    scores = ndimage.gaussian_filter(
        np.random.default_rng(0).normal(0.15, 1, (7, 6, 5, 4)), (0, 1, 1, 1)
    )
    test = group_map(scores.reshape(7, -1), neighbours=grid_to_graph(6, 5, 4))
    z, expected = stats.norm.isf(stats.t.sf(test.t, 6)).reshape(6, 5, 4), 0
    for height in np.arange(1, 101) / 10:
        clusters = ndimage.label(z > height)[0]
        expected += (z > height) * np.bincount(clusters.ravel())[clusters] ** 0.5 * height**2 / 10
    assert_allclose(test.tfce, expected.ravel())
    students = stats.ttest_1samp(scores, 0, alternative="greater").pvalue.ravel()
    assert_allclose(test.fdr_pvalue, stats.false_discovery_control(students))
    assert np.sum(test.tfce_pvalue <= 0.05) > np.sum(test.corrected_pvalue <= 0.05)


def test_one_question_has_one_answer_however_it_is_put(halves):
    across = np.not_equal.outer(*[np.arange(8) % 2] * 2)
    tables = [
        group_compare({"h": hypothesis}, halves, pairs=pairs).table[["pvalue", "share"]]
        for hypothesis, pairs in [
            (TASK, across),
            (0.9 + 0.1 * TASK, across | np.eye(8, dtype=bool)),
            (np.where(across, TASK, np.nan), None),
        ]
    ]
    assert_allclose(tables, [tables[0]] * 3, 1e-5, equal_nan=False)


def test_a_variable_may_have_any_unit_but_no_other_order(halves):
    result, size = group_compare({"h": TASK}, halves), pd.Series(np.arange(10.0) ** 2)
    assert_allclose(result.test_share(1e6 * size) * ([1e6, 1e6, 1] * 2), result.test_share(size))
    with pytest.raises(ValueError, match="rows in different orders"):
        result.test_share(size, np.sqrt(size)[::-1])
    with pytest.raises(ValueError, match="only one is 'left' in 'hand'"):
        result.test_share(size, {"hand": ["left"] + ["right"] * 9})
