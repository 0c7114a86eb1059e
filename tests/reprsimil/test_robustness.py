"""The two metrics, the checks of a verdict, and differences in share between groups."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from scipy.stats import t as student

from benchmarks.awkward import KIND, draw_subject, memory_study, pink
from benchmarks.verdicts import SAME_KIND, TWO_AND_SIX, of_patterns, of_smooth_categories
from brainiak_matnormal.reprsimil import MNRSA, Hypothesis, group_compare, group_share

KINDS = np.eye(2)[KIND]
HALVES = 1.0 * np.equal.outer(np.arange(8) // 4, np.arange(8) // 4)


def group_of(loadings, count=12, seed=0):
    rng = np.random.default_rng(seed)
    return [of_patterns(loadings, rng) for _ in range(count)]


@pytest.fixture(scope="module")
def categories():
    return group_of(np.c_[np.eye(8), KINDS])


def test_the_other_metrics_pvalue_is_that_of_asking_for_it(categories):
    given = {"kind": SAME_KIND, "halves": HALVES}
    usual = group_compare(given, categories)
    euclidean = group_compare(given, categories, metric="euclidean")
    assert_allclose(usual.robustness["other_metric"], euclidean.table["pvalue"])
    assert_allclose(euclidean.robustness["other_metric"], usual.table["pvalue"])
    assert_allclose(usual.table["share"], euclidean.table["share"])
    assert not np.allclose(usual.table["log_bf"], euclidean.table["log_bf"])
    assert "Euclidean metric" in euclidean.verdict
    with pytest.raises(ValueError, match="mahalanobis"):
        group_compare(given, categories, metric="cosine")


def test_a_pvalue_does_not_depend_on_the_other_hypotheses():
    arrays, items = memory_study("random", 0, pink, 0.05)
    item = {"item": Hypothesis.from_categories(items)}
    rival = {"rival": Hypothesis.from_features(np.sin(items)[:, None])}
    options = {"control": {"kind": Hypothesis.from_categories(items % 2)}, "n_permutations": 49}
    alone, beside = (
        MNRSA(lag=0, random_state=0).compare(given, *arrays, **options).table.loc["item"]
        for given in (item, item | rival)
    )
    assert_allclose(alone[["log_bf", "pvalue"]], beside[["log_bf", "pvalue"]])


def test_a_real_category_survives_free_variances_and_one_strong_condition_does_not(categories):
    real = group_compare({"h": SAME_KIND}, categories)
    assert (real.robustness <= 0.05).all(axis=None)
    assert real.caveats == []
    false = group_compare({"h": TWO_AND_SIX}, group_of(np.diag([2.0, *[1] * 7])))
    assert false.table["pvalue"].item() < 0.01
    assert false.robustness["unequal_variances"].item() > 0.05
    assert "when the conditions' patterns are allowed to differ in strength" in false.verdict


def test_an_unrelated_model_passes_for_these_stimuli_but_seldom_for_new_ones():
    passes = []
    for rng in map(np.random.default_rng, range(40)):
        features = rng.normal(size=(12, 6))
        group = group_of(np.c_[np.eye(12), features], count=5, seed=rng)
        given = {x: Hypothesis.from_features(rng.normal(size=(12, 3))) for x in range(5)}
        given["true"] = Hypothesis.from_features(features)
        result = group_compare(given, group)
        passes.append(np.c_[result.table["pvalue"], result.robustness["new_stimuli"]] <= 0.05)
    over_subjects, for_new_stimuli = np.mean(passes, axis=0)[:-1].mean(axis=0)
    assert over_subjects > 0.2
    assert for_new_stimuli <= 0.095
    assert np.array(passes)[:, -1].all()


def test_three_conditions_support_no_check_of_variances_or_stimuli():
    result = group_compare({"h": HALVES[2:5, 2:5]}, group_of(np.c_[np.eye(3), [1, 1, 0]]))
    assert result.robustness[["unequal_variances", "new_stimuli"]].isna().all(axis=None)
    assert all("too few conditions" in note for note in result.robustness.attrs["notes"])
    assert len(result.robustness.attrs["notes"]) == 2


def test_a_share_of_smooth_categories_does_not_follow_the_snr():
    def share(snr):
        group = [of_smooth_categories(seed, pink, snr, 2.5) for seed in range(16)]
        return group_compare({"h": SAME_KIND}, group).table["share"].item()

    assert share(0.2) == pytest.approx(share(0.8), abs=0.05)


def test_an_absent_rival_differs_in_its_share_but_not_in_its_unique_share():
    given = {"kind": SAME_KIND, "rival": SAME_KIND + HALVES}
    group = group_of(np.c_[np.eye(8), 0.2 * KINDS]) + group_of(np.c_[np.eye(8), KINDS], seed=1)
    test = group_compare(given, group).test_share(np.repeat(["a", "b"], 12))
    assert (test["pvalue"] < 0.01).all()
    assert test["unique_pvalue"]["kind"] < 0.01 < 0.05 < test["unique_pvalue"]["rival"]


def test_three_groups_get_their_shares_and_pairs(categories):
    group = categories + group_of(np.eye(8), 6, seed=1)
    result, labels = group_compare({"h": SAME_KIND}, group), np.repeat(["a", "b", "c"], 6)
    explained, total = (x["h"].reshape(3, 6).sum(axis=1) for x in (result.explained, result.total))
    shares = result.test_share(labels).loc["h", ["share_a", "share_b", "share_c"]]
    assert_allclose(shares, explained / total)
    pairs = result.test_share(labels, pairwise=True).loc["h"]
    assert pairs.loc[("a", "c"), "estimate"] == pytest.approx(shares.iloc[2] - shares.iloc[0])
    assert (pairs["pvalue"] <= 0.05).tolist() == [False, True, True]


@pytest.mark.parametrize("n_groups", [3, 5])
def test_groups_of_four_differ_by_chance_alone(n_groups):
    rng = np.random.default_rng(0)
    total = rng.gamma(9, size=(4 * n_groups, 2000))
    explained = 0.4 * total + rng.normal(size=total.shape)
    test = group_share(explained, total, np.repeat(list("abcde")[:n_groups], 4))
    assert 0.002 < np.mean(test.pvalue <= 0.05) <= 0.06


def test_a_group_with_almost_no_response_differs_by_chance_alone():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(2, 24, 4000))
    strength = np.repeat([0.2, 2.0], 12)[:, None]
    explained, total = 0.5 * strength + noise[0], strength + noise[0] + 0.1 * noise[1]
    pvalues = group_share(explained, total, np.repeat(["a", "b"], 12)).pvalue
    assert 0.02 < np.mean(pvalues[np.isfinite(pvalues)] <= 0.05) < 0.07


def test_the_pvalue_of_two_groups_is_a_t_test_of_the_residuals_from_their_pooled_share():
    rng = np.random.default_rng(0)
    total = 1 + rng.gamma(4, size=(2, 10))
    explained = [[0.2], [0.6]] * total + rng.normal(size=(2, 10))
    residuals = explained - total * explained.sum() / total.sum()
    variances = residuals.var(axis=1, ddof=1) / 9 * (19 / 20) / total.mean(axis=1) ** 2
    difference = np.diff(explained.sum(axis=1) / total.sum(axis=1))
    weights = np.repeat(total.mean(axis=1) ** -2, 10)
    dof = min(weights.sum() ** 2 / np.sum(weights**2), 18)
    test = group_share(explained.reshape(-1, 1), total.reshape(-1, 1), np.repeat(["a", "b"], 10))
    se = np.sqrt(variances.sum())
    assert se > test.se.item()
    assert_allclose(test.pvalue, 2 * student.sf(abs(difference) / se, dof))


def test_a_test_without_a_share_has_a_correlation_and_evidence_that_follows_its_pvalue():
    studies = [memory_study("same", seed, pink, 0.2) for seed in range(8)]
    group = [MNRSA(lag=0).crossvalidate(*arrays) for arrays, _ in studies]
    row = group_compare({"h": Hypothesis.from_categories(studies[0][1])}, group).table.loc["h"]
    assert np.isnan(row["share"])
    assert 0 < row["correlation_lower"] < row["correlation"] < row["correlation_upper"] < 0.3
    assert row["pvalue"] < 0.01
    assert 0 < row["group_log_bf"] < norm.isf(row["pvalue"]) ** 2 / 2


def test_one_subject_has_no_check_for_new_stimuli():
    arrays, hypothesis = draw_subject("shuffled", 0, snr=0.5, share=0.7)
    result = MNRSA(lag=0, random_state=0).compare({"h": hypothesis}, *arrays, n_permutations=99)
    assert result.robustness.columns.tolist() == ["other_metric", "unequal_variances"]
    assert (result.robustness <= 0.05).all(axis=None)
