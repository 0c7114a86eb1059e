"""The products between runs and their statistic, against sums that are written out."""

from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import halfnorm, norm

from benchmarks.awkward import draw_subject
from brainiak_matnormal._core.statistics.corrections import holm
from brainiak_matnormal._core.statistics.permutations import step_down
from brainiak_matnormal.reprsimil import MNRSA
from brainiak_matnormal.reprsimil._data.subject import check_subject
from brainiak_matnormal.reprsimil._first_level.blocks import Blocks
from brainiak_matnormal.reprsimil._first_level.effects import RunEffects
from brainiak_matnormal.reprsimil._first_level.noise import NoiseSettings
from brainiak_matnormal.reprsimil._first_level.products import Products
from brainiak_matnormal.reprsimil._inference.score import permuted, relabelling
from brainiak_matnormal.reprsimil._inference.score.categories import Categories
from brainiak_matnormal.reprsimil._inference.score.evidence import log_bayes_factor
from brainiak_matnormal.reprsimil._inference.score.regression import MomentRegression
from brainiak_matnormal.reprsimil._inference.score.terms import Terms
from brainiak_matnormal.reprsimil._inference.subject_scores import variances
from brainiak_matnormal.simulate import random_covariance

PAIRS = list(permutations(range(3), 2))
STRUCTURE, CONTROL = (random_covariance(7, 2, random_state=seed) for seed in (8, 9))
NONE = np.zeros((7, 7), bool)
SOME = np.abs(np.subtract.outer(range(7), range(7))) == 2
LAYOUTS = {
    "every condition in each run": np.tile(np.arange(7), (3, 1)),
    "some in each": np.array([[0, 1, 2, 3, 4], [2, 3, 4, 5, 6], [0, 1, 3, 5, 6]]),
}


def blocks_of(present):
    values = [random_covariance(present.shape[1], random_state=seed) for seed in range(3)]
    return Blocks(np.array(values), present, 7)


def expected(blocks, moment):
    whole = list(map(blocks.total, np.eye(3)))
    return sum(whole[r] @ moment @ whole[s] for r, s in PAIRS)


def null_of(controls, left_out):
    identity = np.eye(len(left_out))
    units = [np.outer(*identity[pair]) for pair in np.argwhere(np.triu(left_out))]
    shared = (np.add.outer(row, row) for row in identity)
    return [identity, *controls, *shared, *(unit + unit.T for unit in units)]


def dense_weights(blocks, structures, between):
    gram = [[np.vdot(a, expected(blocks, b)) for b in structures] for a in structures]
    return np.linalg.lstsq(gram, [np.vdot(a, between) for a in structures], 1e-12)[0]


def dense_residual(blocks, structure, null):
    return structure - np.tensordot(
        dense_weights(blocks, null, expected(blocks, structure)), null, 1
    )


@pytest.mark.parametrize("present", LAYOUTS.values(), ids=LAYOUTS)
@pytest.mark.parametrize("left_out", [NONE, SOME], ids=["all pairs", "some pairs"])
@pytest.mark.parametrize("controls", [np.empty((0, 7, 7)), CONTROL[None]], ids=["", "control"])
def test_statistics_and_shares_are_the_dense_ones(present, left_out, controls, monkeypatch):
    blocks, rng = blocks_of(present), np.random.default_rng(0)
    effects, u = rng.normal(size=(20, *present.shape)), np.zeros((3, 7, 20))
    u[np.arange(3)[:, None], present] = effects.transpose(1, 2, 0)
    between, null = sum(u[r] @ u[s].T for r, s in PAIRS), null_of(controls, left_out)
    products = Products.of(blocks, effects[None], np.ones(1))
    assert_allclose(products.traces[0], np.einsum("rkv,skv->rs", u, u))
    [term] = Terms(blocks, [STRUCTURE[None]], controls, left_out).alone

    weights = dense_weights(blocks, [STRUCTURE, *null], between)
    parts = [
        x * np.trace(one) / 7
        for x, one in zip(weights, [STRUCTURE, null[0], *controls], strict=False)
    ]
    assert_allclose(variances([term], products)[0, 0], [parts[0], sum(parts)], rtol=1e-5)

    orders = relabelling.relabellings(7, 9, rng)
    raw, covariance = permuted.permuted_scores(products, [term], [np.ones(1)], orders)
    for order, found in zip(
        orders, permuted.studentised(raw, covariance, np.eye(1)).flat, strict=True
    ):
        H = dense_residual(blocks, term.structure(np.ones(1))[np.ix_(order, order)], null)
        variance = sum(np.trace(H @ u[r] @ u[r].T @ H @ u[s] @ u[s].T) for r, s in PAIRS)
        assert_allclose(found, np.vdot(H, between) / np.sqrt(variance), rtol=1e-5)
    monkeypatch.setattr(permuted, "_MOST_OPERATIONS", 0)
    assert_allclose(permuted.permuted_scores(products, [term], [np.ones(1)], orders)[0], raw, 1e-3)


@pytest.mark.parametrize("is_disjoint", [False, True], ids=["repeats", "single trials"])
@pytest.mark.parametrize("n_controls", [1, 2])
@pytest.mark.parametrize("n_left_out", [0, 9])
def test_items_are_orthogonal_to_any_patterns_of_their_categories(
    is_disjoint, n_controls, n_left_out
):
    rng, item = np.random.default_rng(0), np.tile(np.arange(15), 2)
    kinds = [np.repeat([0, 1, 2, 3], [7, 4, 2, 2])[item], np.arange(30) % 4][:n_controls]
    present = np.arange(30).reshape(3, 10) if is_disjoint else np.tile(np.arange(30), (3, 1))
    values = [random_covariance(present.shape[1], random_state=seed) for seed in range(3)]
    blocks, left_out = Blocks(np.array(values), present, 30), np.zeros((30, 30), bool)
    left_out[np.arange(n_left_out), np.arange(n_left_out) + 12] = True
    left_out |= left_out.T
    items, *controls = (1.0 * np.equal.outer(x, x) for x in (item, *kinds))
    [term] = Terms(blocks, [items[None]], np.array(controls), left_out).alone

    indicators = [1.0 * (kind == label) for kind in kinds for label in np.unique(kind)]
    moments = [np.outer(a, b) + np.outer(b, a) for a in indicators for b in indicators]
    dense = dense_residual(blocks, items, null_of(moments, left_out))
    found = term.residual(np.ones(1))
    assert_allclose(expected(blocks, found), expected(blocks, dense), atol=1e-4)
    patterns = rng.normal(size=(len(indicators), 5)).T @ indicators
    between = expected(blocks, patterns.T @ patterns + 0.3 * items)
    assert_allclose(term.share_weights()[0] @ term.basis.scores(between[None])[0], 0.3, 1e-3)


@pytest.mark.parametrize(
    ("structure", "labels"),
    [
        (np.equal.outer(*[[0, 1, 0, 2, 1]] * 2) + 2.0, [0, 1, 0, 2, 1]),
        (np.eye(5) + 0.3 * (np.eye(5, k=1) + np.eye(5, k=-1)), None),
        (STRUCTURE[:5, :5], None),
    ],
    ids=["categories", "neighbours", "graded"],
)
def test_only_categories_are_taken_for_categories(structure, labels):
    found = Categories.of(structure, ~np.eye(5, dtype=bool))
    assert (None if found.is_graded else found.labels.tolist()) == labels


def test_the_free_moment_is_recovered():
    regression = MomentRegression(blocks := blocks_of(np.tile(np.arange(7), (3, 1))))
    assert_allclose(regression.solve(expected(blocks, STRUCTURE)), STRUCTURE, atol=1e-6)


@pytest.mark.parametrize("kind", ["sparse", "of low rank", "dense"])
def test_each_route_to_relabelled_products_is_exact(kind):
    rng, labels = np.random.default_rng(0), np.arange(150) % {"sparse": 75}.get(kind, 3)
    structure = (
        np.cov(rng.normal(size=(150, 200)))
        if kind == "dense"
        else 1.0 * (labels[:, None] == labels)
    )
    matrices = np.array([np.cov(rng.normal(size=(150, 9))) for _ in range(2)])
    matrices -= matrices.mean(axis=(1, 2), keepdims=True)
    orders = relabelling.relabellings(150, 5, rng)
    sums = [np.tensordot(matrices, structure[np.ix_(order, order)]) for order in orders]
    assert_allclose(permuted.relabelled_products(structure, matrices, orders).T, sums, rtol=1e-4)


def test_with_many_trials_the_mean_variance_gives_nearly_the_same_pvalue(monkeypatch):
    arrays, structure = draw_subject("items", 1, snr=0.3, share=0.01)
    found = []
    for most in (np.finfo("f4").max, 0):
        monkeypatch.setattr(permuted, "_MOST_OPERATIONS", most)
        result = MNRSA(lag=0, random_state=0).compare({"h": structure}, *arrays, n_permutations=499)
        found.append(result.table["pvalue"].item())
    assert 0.01 < found[0] < 0.99
    assert_allclose(*found, atol=0.02)


@pytest.mark.parametrize("design", ["miniblocks", "items"])
def test_over_the_signs_of_the_runs_the_products_cancel_and_nothing_else_changes(design):
    data, *rest = draw_subject(design, 0, snr=0.5, n_runs=3).arrays
    found = []
    for signs in ([1, 1, 1], [1, 1, -1], [1, -1, 1], [-1, 1, 1]):
        subject = check_subject(
            data * np.repeat(signs, len(data) // 3)[:, None], *rest, covs=("ar1", "diagonal")
        )
        effects = RunEffects.of(subject.data, subject.regressors, NoiseSettings())
        voxels = np.arange(80)[None]
        found.append(effects.mahalanobis(voxels, effects.whitening(voxels, None)).products())
        assert_allclose(found[-1].within, found[0].within, atol=1e-4 * found[0].within.max())
    assert np.abs(sum(one.between for one in found)).max() < 1e-4 * found[0].between.max()


@pytest.mark.parametrize("score", [-2.0, 0.5, 4.0])
def test_the_bayes_factor_is_its_integral(score):
    average = quad(lambda mean: norm.pdf(score - mean) * halfnorm.pdf(mean, scale=5), 0, 30)[0]
    assert_allclose(log_bayes_factor(score, 25), np.log(average / norm.pdf(score)), rtol=1e-6)


def test_each_relabelling_of_categories_counts_once():
    kinds, rng = np.arange(8) % 2, np.random.default_rng(0)
    orders = relabelling.relabellings(8, 999, rng)
    codes = relabelling.relabelled_codes(1.0 * (kinds[:, None] == kinds), orders)
    kept = relabelling.distinct(codes)
    assert (len(kept), kept[0]) == (35, 0)


def test_the_step_down_correction_is_the_loop():
    statistics = np.random.default_rng(0).normal(size=(6, 50))
    statistics[:, 0] += np.arange(6) * 0.7
    left, highest, corrected = list(np.argsort(-statistics[:, 0])), 0, np.empty(6)
    while left:
        highest = max(highest, np.mean(statistics[left].max(axis=0) >= statistics[left[0], 0]))
        corrected[left.pop(0)] = highest
    assert_allclose(step_down(statistics), corrected)


@given(st.lists(st.floats(0, 1), min_size=1, max_size=8))
def test_holm_is_the_step_down_rule(pvalues):
    ordered = sorted(pvalues)
    passes = [p * (len(ordered) - i) <= 0.05 for i, p in enumerate(ordered)]
    corrected = holm(np.array(pvalues))
    assert sorted(np.array(pvalues)[corrected <= 0.05]) == ordered[: [*passes, False].index(False)]
