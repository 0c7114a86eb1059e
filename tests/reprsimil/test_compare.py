"""Hypotheses in their many forms, and what `compare` says of them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from rsatoolbox.rdm import RDMs
from scipy.spatial.distance import pdist, squareform

from brainiak_matnormal import load
from brainiak_matnormal._core.linalg import psd_root
from brainiak_matnormal.reprsimil import MNRSA, GroupMNRSA, Hypothesis, PatternRSA
from brainiak_matnormal.simulate import random_covariance, simulate_rsa

NAMES = list("abcdefgh")
HALVES, PARITY, PAIRS = (
    1.0 * (kind[:, None] == kind)
    for kind in (np.arange(8) // 4, np.arange(8) % 2, np.arange(8) // 2 % 2)
)
RIVALS = {"parity": PARITY, "halves": HALVES, "pairs": PAIRS}
TRUTH = HALVES + 0.5 * np.eye(8)


def arrays(U=TRUTH, seed=0, snr=0.3, n_runs=2, **options):
    sim = simulate_rsa(150, n_runs, snr, U=U, random_state=seed, **options)
    return sim.data, pd.DataFrame(sim.design, columns=NAMES), None, sim.scan_onsets


def patterns(U=TRUTH, seed=0, n_voxels=120, n_runs=5):
    rng = np.random.default_rng(seed)
    condition, run = np.tile(np.arange(8), n_runs), np.repeat(np.arange(n_runs), 8)
    true = psd_root(U) @ rng.normal(size=(8, n_voxels))
    noise = rng.normal(size=(len(run), n_voxels)) + rng.normal(size=(len(run), 1))
    data = true[condition] + 5 * rng.normal(size=(n_runs, n_voxels))[run] + noise
    return data, np.array(NAMES)[condition], run


@pytest.fixture(scope="module")
def result():
    hypotheses = RIVALS | {"identity": np.eye(8), "flat": np.ones((8, 8)), "big": 9 * HALVES + 4}
    return MNRSA(random_state=0).compare(hypotheses, *arrays(delay=2.0))


def test_the_planted_hypothesis_wins_and_reaches_the_ceiling(result):
    table = result.table
    assert result.best in ("halves", "big")
    assert list(table.index) == list(result.log_bf)
    assert table.loc["halves", "pvalue"] < 0.05 < table.loc[["parity", "pairs"], "pvalue"].min()
    assert table.loc["halves", "log_bf"] > 3 * table.loc["halves", "se"] > 0
    assert 0.7 < table.loc["halves", "ceiling_share"] <= 1
    assert 0 < result.ceiling["lower"][0] < result.ceiling["upper"][0]
    assert len(result.pairwise) == 15
    assert "has the most evidence" in result.summary()


def test_neither_a_response_nor_a_scale_nor_a_common_pattern_earns_anything(result):
    assert_allclose([result.log_bf["identity"], result.log_bf["flat"]], 0, atol=1e-6)
    assert_array_equal(result.table.loc[["identity", "flat"], "pvalue"], 1)
    assert_allclose(result.log_bf["big"], result.log_bf["halves"])


def test_a_strong_uneven_response_is_not_whitened_away():
    for seed in range(4):
        hypotheses = {i: random_covariance(8, 2, 10 * seed + i) for i in range(4)}
        data = arrays(hypotheses[seed], seed, snr=1.0, trial_spread=0.5)
        assert MNRSA().compare(hypotheses, *data, n_permutations=1).best == seed


def test_every_form_of_a_hypothesis_is_the_same():
    features, order = np.eye(2)[np.arange(8) // 4], np.random.default_rng(0).permutation(8)
    labelled = pd.DataFrame(HALVES, NAMES, NAMES)
    distances, shuffled = pdist(features, "sqeuclidean"), [NAMES[i] for i in order]
    rdms = RDMs(
        squareform(distances)[np.ix_(order, order)][None], pattern_descriptors={"c": shuffled}
    )
    forms = [
        HALVES.tolist(),
        pd.DataFrame(HALVES).iloc[order],
        labelled.iloc[order, order[::-1]],
        labelled.iloc[order, order].reset_index(drop=True),
        labelled.reindex([*NAMES, "z"], columns=["z", *NAMES], fill_value=0),
        Hypothesis.from_rdm(distances),
        Hypothesis.from_rdm(1 - labelled.iloc[order, order]),
        Hypothesis.from_features(pd.DataFrame(features, NAMES).iloc[order]),
        Hypothesis.from_features(features[:, 0]),
        Hypothesis.from_features({NAMES[i]: features[i] for i in order}),
        Hypothesis.from_rdm(distances[None]),
        Hypothesis.from_categories(list("xxxxyyyy")),
        Hypothesis.from_categories({name: name < "e" for name in shuffled}),
        Hypothesis.components([HALVES]),
        rdms,
    ]
    log_bf = PatternRSA().compare(dict(enumerate(forms)), *patterns()).table["log_bf"]
    assert log_bf[0] > 20
    assert_allclose(log_bf, log_bf[0])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: 1 - HALVES, "'mine'.*zero diagonal.*from_rdm"),
        (lambda: 2 - HALVES, "less like themselves.*from_rdm"),
        (lambda: np.triu(HALVES), "not symmetric"),
        (lambda: HALVES[:, :3], "square.*from_features"),
        (lambda: HALVES[1:, 1:], "7 conditions but the data have 8"),
        (lambda: HALVES * np.nan, "NaN"),
        (
            lambda: pd.DataFrame(HALVES[1:, 1:], NAMES[1:], NAMES[1:]),
            r"lacks the conditions \['a'\]",
        ),
        (lambda: Hypothesis.from_rdm(HALVES), "has a zero diagonal"),
        (lambda: Hypothesis.from_rdm(np.ones(5)), "one for each pair"),
        (lambda: Hypothesis.from_categories([1, None, 2]), "no category"),
        (lambda: Hypothesis.components([]), "at least one"),
        (lambda: Hypothesis.components(Hypothesis(HALVES)), "takes a list"),
        (lambda: [Hypothesis(HALVES), PARITY], "pass that to Hypothesis.components"),
        (lambda: pdist(HALVES), "vector.*from_rdm"),
        (lambda: Hypothesis.from_features(3), "conditions x features"),
        (lambda: Hypothesis.from_features([]), "conditions x features"),
        (lambda: Hypothesis.from_categories({}), "empty"),
    ],
)
def test_a_bad_hypothesis_says_what_to_do(make, message):
    with pytest.raises(ValueError, match=message):
        PatternRSA().compare({"mine": make()}, *patterns())


def test_an_unrelated_hypothesis_passes_by_chance_alone():
    pvalues = []
    for seed in range(200):
        unrelated = {
            "fixed": random_covariance(8, 2, seed),
            "fitted": Hypothesis.components(RIVALS),
        }
        data = patterns(np.eye(8) + 1, seed, n_voxels=20)
        copied = np.repeat(data[0], 5, axis=1) + np.random.default_rng(seed).normal(size=(40, 100))
        compared = PatternRSA(random_state=0).compare(
            unrelated, copied, *data[1:], n_permutations=99
        )
        pvalues.append(compared.table["pvalue"])
    assert np.all(np.mean(np.array(pvalues) <= 0.05, axis=0) <= 0.095)
    assert_allclose(np.mean(pvalues, axis=0), 0.5, atol=0.12)


@pytest.mark.parametrize("n_subjects", [1, 4])
def test_weights_are_recovered_and_scored_on_held_out_data(n_subjects):
    truth = 0.75 * HALVES + 0.25 * PARITY + 0.3 * np.eye(8)
    group = zip(*(patterns(truth, seed, 400) for seed in range(n_subjects)), strict=True)
    hypotheses = {"fitted": Hypothesis.components(RIVALS), "halves": HALVES, "truth": truth}
    result = PatternRSA().compare(hypotheses, *map(list, group))
    assert_allclose(result.weights["fitted"], [0.25, 0.75, 0], atol=0.08)
    assert list(result.weights) == ["fitted"]
    assert result.log_bf["fitted"].shape == result.ceiling["lower"].shape == (n_subjects,)
    means = result.table["log_bf"]
    assert means["halves"] < means["fitted"] == pytest.approx(means["truth"], rel=0.1)


def test_fitting_noise_earns_nothing_on_new_data():
    many = {"many": Hypothesis.components([random_covariance(8, 1, seed) for seed in range(25)])}
    results = [PatternRSA().compare(many, *patterns(np.eye(8), seed)) for seed in range(12)]
    assert np.mean([one.log_bf["many"] for one in results]) < 1
    lower, upper = (np.mean([one.ceiling[side] for one in results]) for side in ("lower", "upper"))
    assert lower < 0 < 3 < upper


def test_a_group_is_tested_by_its_spread():
    subjects = [arrays(seed=seed, n_runs=1) for seed in range(5)]
    data, designs = [one[0] for one in subjects], [one[1] for one in subjects]
    designs[2] = designs[2].iloc[:, ::-1]
    result = GroupMNRSA(random_state=0).compare(RIVALS, data, designs)
    alone = MNRSA().compare(RIVALS, *subjects[2])
    assert_allclose(result.log_bf["halves"][2], alone.log_bf["halves"], rtol=0.05)
    assert_allclose(result.table["se"], pd.DataFrame(result.log_bf).sem())
    assert result.table["pvalue"].lt(0.01).tolist() == [False, True, False]
    assert result.pairwise["pvalue"].lt(0.05).tolist() == [True, False, True]
    assert np.all(result.ceiling["lower"] <= result.ceiling["upper"])


def test_runs_that_lack_conditions_can_still_be_compared():
    data, condition, run = patterns(n_runs=4)
    kept = ~(np.isin(run, [1, 2]) & np.isin(condition, ["a", "h"]))
    result = PatternRSA().compare(RIVALS, data[kept], condition[kept], run[kept])
    assert result.best == "halves"
    assert 0 < result.ceiling["lower"] <= result.ceiling["upper"]


def test_patterns_give_the_centred_second_moment_in_any_order_and_balance(tmp_path):
    data, condition, run = patterns(n_voxels=1500, n_runs=6)
    centred = (np.eye(8) - 1 / 8) @ TRUTH @ (np.eye(8) - 1 / 8)
    model = PatternRSA().fit(data, condition, run)
    assert model.conditions_.tolist() == NAMES
    assert_allclose(model.C_, centred / centred[0, 0], atol=0.08)

    order = np.random.default_rng(0).permutation(len(run))
    frame = pd.DataFrame(data[order]), pd.Series(condition[order]), [f"r{r}" for r in run[order]]
    assert_allclose(PatternRSA().fit(*frame).U_, model.U_)
    some = order[:36]
    unbalanced = PatternRSA().fit(data[some], condition[some], run[some])
    assert_allclose(unbalanced.C_, model.C_, atol=0.1)
    group = PatternRSA().fit([data[:, :500], data[:, 500:]], condition, [run, run])
    assert_allclose(group.C_, model.C_, atol=0.03)

    model.save(tmp_path / "model")
    assert_array_equal(load(tmp_path / "model").U_, model.U_)
    assert load(tmp_path / "model").conditions_.tolist() == NAMES


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda y, c, r: (y.T, c, r), "label for each of the 120 rows"),
        (lambda y, c, r: (y[:8], c[:8], r[:8]), "not their average"),
        (lambda y, c, r: (y, c, c < "e"), "share no run"),
        (lambda y, c, r: (y, c, np.where(r == 1, np.nan, r)), "Row 8 has no run"),
        (lambda y, c, r: ([y, y], [None, *c[1:]], r), "Subject 0: Row 0 has no condition"),
        (lambda y, c, r: ([y, y], [c], r), "condition has 1 subjects"),
        (lambda y, c, r: ([y, y], [c, np.char.upper(c)], r), "Subject 1 has conditions"),
    ],
)
def test_bad_patterns_name_the_cause(spoil, message):
    with pytest.raises(ValueError, match=message):
        PatternRSA().fit(*spoil(*patterns()))


def test_numbered_conditions_are_matched_by_their_numbers():
    data, condition, run = patterns()
    number = np.searchsorted(NAMES, condition)

    def log_bf(categories, labels):
        hypothesis = {"kinds": Hypothesis.from_categories(categories)}
        return PatternRSA().compare(hypothesis, data, labels, run, n_permutations=1).log_bf["kinds"]

    expected = log_bf(list("xxxxyyyy"), condition)
    assert_allclose(log_bf(dict(enumerate("zxxxxyyyyz")), number + 1.0), expected)
    assert_allclose(log_bf(dict(enumerate("xxxxyyyyz")), number), expected)
    assert_allclose(log_bf(dict(enumerate("xxxxyyyy", 1)), number), expected)
    as_bytes = condition.astype(bytes)
    assert_allclose(log_bf(dict(zip(NAMES, "xxxxyyyy", strict=True)), as_bytes), expected)
    with pytest.raises(ValueError, match=r"lacks the conditions \['8'\]"):
        log_bf(dict(enumerate("xxxxyyyy")), number + 1)
    with pytest.raises(ValueError, match=r"lacks the conditions \['0'\]"):
        log_bf({i: i < 5 for i in (1, 5, 2, 6, 3, 7, 4, 8)}, number)


def test_both_halves_of_a_lone_run_hold_every_condition():
    data, condition, run = patterns(n_runs=6)
    by_condition = np.argsort(condition, kind="stable")[1:]
    lone_run = data[by_condition], condition[by_condition], 0 * run[1:]
    result = PatternRSA(random_state=0).compare(RIVALS, *lone_run)
    assert result.table["pvalue"].lt(0.05).tolist() == [False, True, False]
    assert "split into earlier and later repeats" in result.verdict


def test_patterns_as_matlab_holds_them():
    data, condition, run = patterns()
    subjects, cells = [data, data[:, :30]], np.empty(2, object)
    cells[:] = subjects
    model = PatternRSA().fit(cells, [condition[:, None]] * 2, [run[None]] * 2)
    assert_array_equal(model.U_, PatternRSA().fit(subjects, condition, run).U_)


def test_an_imbalance_that_all_subjects_share_is_not_taken_for_structure():
    def pvalue(U):
        group = []
        for seed in range(40):
            data, condition, run = patterns(U, seed, n_voxels=80, n_runs=6)
            rng = np.random.default_rng(100 + seed)
            data += rng.normal(size=(48, 3)) @ rng.normal(size=(3, 80))
            kept = (condition < "e") | (run < 2)
            group.append(data[kept])
        result = PatternRSA(random_state=0).compare(
            {"halves": HALVES}, group, condition[kept], run[kept], n_permutations=99
        )
        return result.table["pvalue"].item()

    assert pvalue(0 * HALVES) > 0.05
    assert pvalue(0.2 * np.eye(8) + 0.05 * HALVES) < 0.02
