"""Statistics over subjects who were summarised one by one."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks.awkward import draw_subject
from brainiak_matnormal._core.statistics.descriptive import GroupMean, outliers
from brainiak_matnormal.reprsimil import (
    MNRSA,
    GroupMNRSA,
    group_compare,
    group_interval,
    group_map,
    group_share,
)


@pytest.fixture(scope="module")
def subjects():
    return [draw_subject("cycle", seed, snr=0.4, share=0.5) for seed in range(6)]


@pytest.fixture(scope="module")
def summaries(subjects):
    return [MNRSA().crossvalidate(*one.arrays) for one in subjects]


def test_flips_agree_with_scipys():
    values = np.random.default_rng(0).normal(size=(8, 5)) + np.linspace(0, 2, 5)
    test = group_map(values)

    def t(sample, axis):
        return stats.ttest_1samp(sample, 0, axis=axis).statistic

    expected = stats.permutation_test(
        (values,), t, permutation_type="samples", alternative="greater"
    )
    assert_allclose(test.t, expected.statistic)
    assert_allclose(test.pvalue, expected.pvalue)
    highest = expected.null_distribution.max(axis=1)[:, None]
    assert_allclose(test.corrected_pvalue, np.mean(highest >= test.t - 1e-9, axis=0))


def test_the_correction_holds_its_level_in_smooth_noise():
    noise = np.random.default_rng(0).normal(size=(200, 14, 30)).cumsum(axis=2)
    passes = [group_map(one, random_state=0).corrected_pvalue.min() <= 0.05 for one in noise]
    assert 0.02 <= np.mean(passes) <= 0.08


def test_missing_subjects_do_not_count():
    values = np.array([[0.1, np.nan, np.nan], [0.2, 0.5, np.nan], [0.4, 0.7, 0.3]])
    assert_allclose(GroupMean.of(values).se, [stats.sem(values[:, 0]), 0.1, np.nan])
    assert_allclose(group_map(values).pvalue, [1 / 8, 1 / 4, np.nan])


@pytest.mark.parametrize("scores", [np.ones(5), np.ones((1, 5)), np.full((3, 2), np.inf)])
def test_bad_scores_are_named(scores):
    with pytest.raises(ValueError, match="scores"):
        group_map(scores)


def test_an_outlier_is_far_in_both_senses():
    assert outliers(np.array([0, 0, 0, 1, 4, np.nan]), 2).nonzero()[0].tolist() == [4]
    assert not outliers(np.array([-6.0, -3, 0, 3, 6]), 2).any()


def test_summaries_give_the_groups_own_test(subjects, summaries):
    given, lists = {"ring": subjects[0].hypothesis}, zip(*(x.arrays for x in subjects), strict=True)
    result = group_compare(given, summaries)
    assert_allclose(result.table, GroupMNRSA().compare(given, *map(list, lists)).table)
    scores = [one.score(given["ring"]) for one in summaries]
    expected = stats.ttest_1samp(scores, 0, alternative="greater").pvalue
    assert_allclose(result.table["pvalue"], expected)


def test_a_subject_who_lacks_a_condition_scores_the_others(subjects, summaries):
    (data, design, *rest), ring = subjects[0]
    kept = [4, 0, 3, 1, 7, 6, 2]
    fewer = MNRSA().crossvalidate(data, pd.DataFrame(design[:, kept], columns=kept), *rest)
    result = group_compare({"ring": ring}, [*summaries[1:], fewer])
    alone = MNRSA().compare({"ring": ring[np.ix_(kept, kept)]}, data, design[:, kept], *rest)
    assert_allclose(result.log_bf["ring"][-1], alone.log_bf["ring"][0])


def test_one_outlying_subject_does_not_decide_the_best(subjects, summaries):
    result = group_compare({"a": subjects[0].hypothesis, "b": np.eye(8)}, summaries)
    log_bf = {"a": np.array([3.0, 3, 3, 3, 3, 0]), "b": np.array([1.0, 1, 1, 1, 1, 500])}
    assert replace(result, log_bf=log_bf).best == "a"


def test_intervals_cover_the_truth_and_claim_nothing_in_noise(subjects, summaries):
    truth = (0.3 + 0.5 * np.eye(8) + 0.5 * subjects[0].hypothesis) / 1.3
    lower, upper = group_interval(summaries)
    assert np.mean((lower <= truth + 1e-9) & (truth - 1e-9 <= upper)) > 0.9
    assert np.mean(upper - lower) < 0.5
    noise = [draw_subject("cycle", seed, order=0).arrays for seed in range(6)]
    lower, upper = group_interval([MNRSA().crossvalidate(*arrays) for arrays in noise])
    assert np.all((lower * upper <= 0) | np.eye(8, dtype=bool))


def test_shares_are_tested_in_blocks_of_regions():
    rng = np.random.default_rng(0)
    explained, covariates = rng.normal(1, 0.3, (40, 4000)), rng.normal(size=(40, 3))
    tracemalloc.start()
    whole = group_share(explained, explained + 2, np.arange(40) % 2, covariates)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 80 * explained.nbytes
    last = group_share(explained[:, -1:], explained[:, -1:] + 2, np.arange(40) % 2, covariates)
    assert_allclose(whole.pvalue[-1], last.pvalue[0])
