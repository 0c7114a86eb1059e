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
from brainiak_matnormal.reprsimil._data.subject import check_subject
from brainiak_matnormal.reprsimil._first_level.effects import Products, RunEffects
from brainiak_matnormal.reprsimil._first_level.noise import NoiseSettings
from brainiak_matnormal.reprsimil._inference.score import relabelling
from brainiak_matnormal.reprsimil._inference.score.evidence import log_bayes_factor
from brainiak_matnormal.reprsimil._inference.score.regression import MomentRegression
from brainiak_matnormal.simulate import random_covariance

PAIRS = list(permutations(range(3), 2))
INFORMATION = np.array([random_covariance(5, random_state=seed) for seed in range(3)])
STRUCTURE = random_covariance(5, 2, random_state=9)


def expected(moment):
    return sum(INFORMATION[r] @ moment @ INFORMATION[s] for r, s in PAIRS)


def dense_residual(structure):
    null = [np.eye(5), *(np.add.outer(row, row) for row in np.eye(5))]
    gram = [[np.vdot(a, expected(b)) for b in null] for a in null]
    weights = np.linalg.solve(gram, [np.vdot(a, expected(structure)) for a in null])
    return structure - np.tensordot(weights, null, 1)


def test_the_regression_is_the_dense_one():
    regression = MomentRegression(INFORMATION)
    assert_allclose(regression.expected(STRUCTURE), expected(STRUCTURE))
    assert_allclose(regression.residuals(STRUCTURE), dense_residual(STRUCTURE), atol=1e-9)
    assert_allclose(regression.solve(expected(STRUCTURE)), STRUCTURE, atol=1e-6)


def test_the_studentised_statistic_is_the_dense_one():
    effects = np.random.default_rng(0).normal(size=(20, 3, 5))
    u, orders = effects.transpose(1, 2, 0), np.array([[0, 1, 2, 3, 4], [3, 1, 4, 0, 2]])
    products = Products.of(INFORMATION, effects[None], np.ones(1))
    [block] = relabelling.permuted_scores(
        products, MomentRegression(INFORMATION), STRUCTURE[None], orders
    )
    for order, found in zip(orders, relabelling.studentised(*block, np.eye(1)).flat, strict=True):
        H = dense_residual(STRUCTURE[np.ix_(order, order)])
        slope = sum(np.vdot(H, u[r] @ u[s].T) for r, s in PAIRS)
        variance = sum(np.trace(H @ u[r] @ u[r].T @ H @ u[s] @ u[s].T) for r, s in PAIRS)
        assert_allclose(found, slope / np.sqrt(variance))


@pytest.mark.parametrize("design", ["miniblocks", "items"])
def test_over_the_signs_of_the_runs_the_products_cancel_and_nothing_else_changes(design):
    data, *rest = draw_subject(design, 0, snr=0.5, n_runs=3).arrays
    found = []
    for signs in ([1, 1, 1], [1, 1, -1], [1, -1, 1], [-1, 1, 1]):
        subject = check_subject(
            data * np.repeat(signs, len(data) // 3)[:, None], *rest, covs=("ar1", "diagonal")
        )
        effects = RunEffects.of(subject.data, subject.regressors, NoiseSettings())
        found.append(effects.products(np.arange(80)[None], None))
        assert_allclose(found[-1].within, found[0].within, atol=1e-4 * found[0].within.max())
    assert np.abs(sum(one.between for one in found)).max() < 1e-4 * found[0].between.max()


@pytest.mark.parametrize("score", [-2.0, 0.5, 4.0])
def test_the_bayes_factor_is_its_integral(score):
    average = quad(lambda mean: norm.pdf(score - mean) * halfnorm.pdf(mean, scale=5), 0, 30)[0]
    assert_allclose(log_bayes_factor(score, 25), np.log(average / norm.pdf(score)), rtol=1e-6)


def test_each_relabelling_of_categories_counts_once():
    kinds, rng = np.arange(8) % 2, np.random.default_rng(0)
    orders = relabelling.relabellings(8, 999, rng)
    codes = relabelling.relabelled_codes(1.0 * (kinds[:, None] == kinds)[None], orders)
    kept = relabelling.distinct(codes)
    assert (len(kept), kept[0]) == (35, 0)


def test_the_step_down_correction_is_the_loop():
    statistics = np.random.default_rng(0).normal(size=(6, 50))
    statistics[:, 0] += np.arange(6) * 0.7
    left, highest, corrected = list(np.argsort(-statistics[:, 0])), 0, np.empty(6)
    while left:
        highest = max(highest, np.mean(statistics[left].max(axis=0) >= statistics[left[0], 0]))
        corrected[left.pop(0)] = highest
    assert_allclose(relabelling.step_down(statistics), corrected)


@given(st.lists(st.floats(0, 1), min_size=1, max_size=8))
def test_holm_is_the_step_down_rule(pvalues):
    ordered = sorted(pvalues)
    passes = [p * (len(ordered) - i) <= 0.05 for i, p in enumerate(ordered)]
    corrected = relabelling.holm(np.array(pvalues))
    assert sorted(np.array(pvalues)[corrected <= 0.05]) == ordered[: [*passes, False].index(False)]
