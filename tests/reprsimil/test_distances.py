"""Crossnobis distances and their tests: against sums that are written out, and calibrated."""

from itertools import combinations, permutations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import ttest_1samp

from benchmarks import distances as benchmark
from benchmarks.awkward import draw_subject, glm_patterns, pink
from brainiak_matnormal.io import to_rsatoolbox
from brainiak_matnormal.plotting import plot_embedding, plot_rdm
from brainiak_matnormal.reprsimil import (
    MNRSA,
    CrossValidation,
    PatternRSA,
    RegionPatternRSA,
    RegionRSA,
    RegionSummaries,
    compare_regions,
    group_distances,
)
from brainiak_matnormal.reprsimil._first_level.run_patterns import spectral_moments

NAMES = list("abcdef")
CONDITION, RUN = np.tile(NAMES, 4), np.repeat(range(4), 6)


def betas(seed, patterns=None, n_voxels=60):
    """Unless `patterns` are given, a and b are equal."""
    rng = np.random.default_rng(seed)
    if patterns is None:
        patterns = rng.normal(size=(5, n_voxels))[[0, 0, 1, 2, 3, 4]]
    return np.tile(patterns, (4, 1)) + rng.normal(size=(24, patterns.shape[1])), CONDITION, RUN


def summary_of(seed, patterns=None):
    return PatternRSA().crossvalidate(*betas(seed, patterns))


def test_the_distance_and_its_score_are_the_sums_over_runs():
    arrays = draw_subject("shuffled", 0, snr=0.3).arrays
    summary = MNRSA(lag=0).crossvalidate(*arrays)
    runs, contrast = summary._runs, np.eye(8)[1] - np.eye(8)[5]
    differences = runs.patterns[0].transpose(1, 0, 2) @ contrast
    weights = [1 / (contrast @ np.linalg.solve(j, contrast)) for j in runs.precision.values]
    weighted, pairs = differences * np.c_[weights], list(permutations(range(4), 2))
    total = sum(weighted[r] @ weighted[s] for r, s in pairs)
    found = summary.test_distances().loc[1, 5]
    assert_allclose(found["distance"], total / sum(weights[r] * weights[s] for r, s in pairs))
    along = runs.noise.along_pattern[0]
    spread = runs.noise.moments[0, 0] + max(along[[1, 5]].mean(), along.mean()) ** 2
    lengths = np.sum(weighted**2, axis=1)
    variance = 2 * spread * sum(lengths[r] * lengths[s] for r, s in pairs)
    assert_allclose(found["z"], total / np.sqrt(variance))
    assert_allclose(summary.rdm().loc[5, 1], found["distance"])
    assert_allclose(summary.test_distances(groups={"x": [1], "y": 5}).iloc[0, :4], found[:4])


def test_without_whitening_the_rdm_is_the_plain_cross_validated_distance():
    data, *labels = betas(0)
    by_run = data.reshape(4, 6, -1) - data.reshape(4, 6, -1).mean(axis=1, keepdims=True)
    by_run /= np.sqrt(np.sum(by_run**2, axis=(0, 1)) / 20)
    differences = by_run[:, :, None] - by_run[:, None]
    products = (
        np.mean(differences[r] * differences[s], axis=2) for r, s in permutations(range(4), 2)
    )
    summary = PatternRSA(n_nureg=0).crossvalidate(data, *labels)
    assert_allclose(summary.rdm(), expected := sum(products) / 12, atol=1e-5)
    assert_allclose(summary.rdm(metric="euclidean"), expected, atol=1e-5)
    assert list(summary.rdm().index) == list(summary.rdm().columns) == NAMES


def test_the_noises_moments_are_those_of_its_spectrum():
    variances = np.r_[4, 3, np.ones(60)]
    effects = np.random.default_rng(0).normal(size=(40, 62, 60)) * np.sqrt(variances)[:, None]
    expected = [np.sum((variances / variances.sum()) ** power) for power in (2, 3, 4)]
    assert_allclose(spectral_moments(effects, np.arange(60)).mean(axis=0), expected, rtol=0.25)


def test_equal_conditions_seldom_differ():
    """Of these 360 tests, a true rate of 15% would pass this bound one time in 10,000."""
    pvalues = []
    cases = [
        (design, n)
        for design in benchmark.DESIGNS
        for n in (4, 2, 1)
        if design != "by run" or n > 2
    ]
    for seed in range(360):
        (design, n_runs), snr = cases[seed % len(cases)], seed // len(cases) % 2
        arrays = benchmark.draw(design, seed, pink, snr, n_runs=n_runs)
        summary = MNRSA(lag=0).crossvalidate(*arrays)
        sets = benchmark.equal_sets(design, snr, arrays[1].shape[1])
        pvalues.append(summary.test_distances(groups=sets)["pvalue"].item())
    assert np.isfinite(pvalues).mean() > 0.95
    assert 0.01 < np.mean(np.less_equal(pvalues, 0.05)) < 0.085


@pytest.mark.parametrize("n_runs", [1, 2, 4])
def test_two_conditions_are_enough(n_runs):
    data, design, *rest = draw_subject(
        "shuffled",
        0,
        snr=0.8,
        share=0.9,
        n_runs=n_runs,
        hypothesis=np.kron(np.eye(2), np.ones((4, 4))),
    ).arrays
    two = pd.DataFrame({"left": design[:, :4].sum(axis=1), "right": design[:, 4:].sum(axis=1)})
    table = MNRSA(lag=0).crossvalidate(data, two, *rest).test_distances()
    assert table.loc[("left", "right"), "corrected_pvalue"] < 0.01
    if n_runs == 4:
        patterns = glm_patterns(data, two.to_numpy(), *rest)
        assert PatternRSA().crossvalidate(*patterns).test_distances()["pvalue"].item() < 0.05


def test_conditions_that_share_no_run_are_tested_on_time_series_alone():
    arrays = draw_subject("by run", 0, snr=0.8).arrays
    assert MNRSA(lag=0).crossvalidate(*arrays).test_distances().loc[(0, 1), "pvalue"] < 0.05
    table = PatternRSA().crossvalidate(*glm_patterns(*arrays)).test_distances()
    assert np.isnan(table.loc[(0, 1), "pvalue"]) > np.isnan(table.loc[(0, 2), "pvalue"])


def test_sets_of_single_trials_are_tested_though_their_pairs_cannot_be():
    arrays, _ = draw_subject("items", 0, snr=0.5, share=0.5)
    summary = MNRSA(lag=0).crossvalidate(*arrays)
    assert summary.test_distances()["pvalue"].isna().all()
    assert summary.test_distances(groups=np.arange(112) // 4 % 2)["pvalue"].item() < 0.001


def test_the_standard_error_is_the_spread_over_new_noise():
    patterns = 0.5 * np.random.default_rng(1).normal(size=(6, 100))
    tables = [summary_of(seed, patterns).test_distances() for seed in range(60)]
    distances, errors = (np.array([one[name] for one in tables]) for name in ("distance", "se"))
    assert_allclose(np.mean(distances.var(axis=0)), np.mean(errors**2), rtol=0.3)


def test_groups_may_be_sets_or_labels_and_are_checked():
    summary = summary_of(0)
    expected = summary.test_distances(groups={"x": ["a", "b"], "y": list("cdef")})
    labels = list("xxyyyy")
    for groups in (labels, dict(zip(NAMES, labels, strict=True)), pd.Series(labels, NAMES)):
        pd.testing.assert_frame_equal(summary.test_distances(groups=groups), expected)
    for groups, message in [
        ({"x": ["a"], "y": ["z"]}, r"names \['z'\]"),
        ({"x": ["a"], "y": ["a", "b"]}, "keep it in one"),
        ({"x": ["a", "b"]}, "two sets"),
        (["x", "y"], "each of the 6"),
    ]:
        with pytest.raises(ValueError, match=message):
            summary.test_distances(groups=groups)


def test_a_group_tests_its_subjects_scores_and_may_lack_conditions():
    summaries = [summary_of(seed) for seed in range(6)]
    data, *labels = betas(6)
    summaries.append(PatternRSA().crossvalidate(*(x[CONDITION != "c"] for x in (data, *labels))))
    table = group_distances(summaries)
    own = pd.DataFrame([one.test_distances()["z"] for one in summaries])
    expected = ttest_1samp(own, 0, nan_policy="omit", alternative="greater").pvalue
    assert_allclose(table.loc[own.columns, "pvalue"], expected)
    assert table.query("corrected_pvalue > 0.05").index.tolist() == [("a", "b")]
    assert list(table.index) == list(combinations(NAMES, 2))


def test_a_regions_summary_is_that_of_its_mask(tmp_path):
    arrays, regions = draw_subject("shuffled", 0, snr=0.3).arrays, [range(30), [], range(20, 80)]
    with pytest.warns(UserWarning, match="Region 1"):
        summaries = RegionRSA(regions, lag=0).crossvalidate(*arrays)
    summaries.save(tmp_path / "regions")
    [loaded] = RegionSummaries.load(tmp_path / "regions", names=[2])
    expected = MNRSA(lag=0).crossvalidate(arrays[0][:, 20:], *arrays[1:]).test_distances()
    assert summaries[1] is None
    assert_allclose(loaded.test_distances(), expected, rtol=1e-4)
    quick = RegionRSA(regions[::2], lag=0).contrast({"c": (0, [1])}, *arrays)["c"]
    assert_allclose(quick["z"][1], expected.loc[(0, 1), "z"], rtol=0.05)

    data, *labels = betas(0)
    model, expected = (
        RegionPatternRSA([range(30), range(30, 60)]),
        PatternRSA().crossvalidate(data[:, 30:], *labels),
    )
    assert_allclose(model.crossvalidate(data, *labels)[1].rdm(), expected.rdm(), atol=1e-6)
    quick = model.contrast({"c": ("a", "c")}, data, *labels)["c"]
    assert_allclose(quick["pvalue"][1], expected.test_distances().loc[("a", "c"), "pvalue"], 1e-3)


def test_regions_that_share_their_noise_are_not_taken_for_alike():
    rng, pairs = np.random.default_rng(0), np.triu_indices(6, 1)
    features = dict(zip("AB", rng.normal(size=(2, 6, 2)), strict=True))
    features |= {"A again": features["A"], "noise": np.zeros((6, 2))}
    regions = {
        name: [summary_of(seed, 0.4 * own @ rng.normal(size=(2, 60))) for seed in range(14)]
        for name, own in features.items()
    }
    with pytest.warns(UserWarning, match="do not agree significantly"):
        table = compare_regions(regions)
    truths = [np.sum((features[x][:, None] - features[x]) ** 2, axis=2)[pairs] for x in "AB"]
    assert_allclose(table.loc[("A", "B"), "similarity"], np.corrcoef(truths)[0, 1], atol=0.25)
    assert table.loc[("A", "B"), "upper"] < table.loc[("A", "A again"), "lower"]
    assert_allclose(table.loc[("A", "noise")], [np.nan, -1, 1])
    with pytest.raises(ValueError, match="same four or more"):
        compare_regions({"A": regions["A"], "B": regions["B"][:5]})


def test_rdms_go_to_rsatoolbox_with_their_descriptors():
    first, second = summary_of(0), summary_of(1)
    group = to_rsatoolbox({"s1": first, "s2": second})
    assert_allclose(group.get_matrices()[1], second.rdm())
    assert (group.rdm_descriptors["subject"], group.dissimilarity_measure) == (
        ["s1", "s2"],
        "crossnobis",
    )
    atlases = to_rsatoolbox([RegionSummaries([first, second], ["V1", "IT"])] * 2)
    assert atlases.rdm_descriptors["region"] == ["V1", "IT", "V1", "IT"]
    assert to_rsatoolbox(first.rdm(metric="euclidean")).dissimilarity_measure == "squared euclidean"


def test_the_plot_marks_the_significant_pairs_in_the_given_order():
    from matplotlib.figure import Figure

    summary = summary_of(0)
    ax = plot_rdm(summary, Figure().subplots(), order=["f", "b"])
    order = list("fbacde")
    assert [label.get_text() for label in ax.get_yticklabels()] == order
    assert_allclose(ax.images[0].get_array(), summary.rdm().loc[order, order])
    dots = {frozenset(order[int(i)] for i in dot) for dot in ax.collections[0].get_offsets()}
    assert dots == set(map(frozenset, combinations(NAMES, 2))) - {frozenset("ab")}
    points = (
        plot_embedding([summary, summary_of(1)], Figure().subplots()).collections[0].get_offsets()
    )
    assert np.linalg.norm(points[0] - points[1]) < 0.3 * np.ptp(points)


def test_a_saved_summary_gives_the_same_tests(tmp_path):
    (summary := summary_of(0)).save(tmp_path / "summary")
    loaded = CrossValidation.load(tmp_path / "summary")
    pd.testing.assert_frame_equal(loaded.test_distances(), summary.test_distances())


def test_a_condition_in_few_runs_leaves_the_other_pairs_tests_alone():
    rng, condition, run = np.random.default_rng(0), np.arange(40) % 5, np.arange(40) // 5
    patterns = rng.normal(size=(5, 300))[condition] + 2 * rng.normal(size=(40, 300))

    def summary(n_runs):
        kept = (condition < 4) | (run < n_runs)
        return PatternRSA().crossvalidate(patterns[kept], condition[kept], run[kept])

    errors = [summary(n_runs).test_distances().loc[(0, 1), "se"] for n_runs in (1, 2, 8)]
    assert_allclose(errors[:2], errors[2], rtol=0.2)
    named = [text.get_text() for text in plot_embedding(summary(1).rdm()).texts]
    assert named == ["0", "1", "2", "3"]


@pytest.mark.parametrize("n_runs", [3, 4])
def test_two_balanced_classes_of_trial_betas_have_their_level_and_their_power(n_runs):
    rng = np.random.default_rng(n_runs)
    condition, run = np.tile([0, 1], 12 * n_runs), np.repeat(np.arange(n_runs), 24)

    def pvalue(strength):
        noise = rng.normal(size=(len(run), 60)) + rng.normal(size=(len(run), 20)).repeat(3, axis=1)
        betas = noise + strength * rng.normal(size=(2, 60))[condition]
        return PatternRSA().crossvalidate(betas, condition, run).test_distances()["pvalue"].item()

    assert max(pvalue(0.5) for _ in range(5)) < 2e-3
    assert 0.01 <= np.mean([pvalue(0) <= 0.05 for _ in range(150)]) <= 0.09
