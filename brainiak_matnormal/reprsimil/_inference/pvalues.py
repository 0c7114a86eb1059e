"""The p-values of hypotheses: by permuting one subject's labels, or over subjects."""

from collections.abc import Sequence
from itertools import combinations, combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.stats import t as student

from ..._core.statistics.descriptive import GroupMean
from ..._core.statistics.permutations import least_pvalues, rank_pvalues
from ..._core.typing import Array
from .._first_level.products import Products
from .group.second_level import t_pvalues
from .score.evidence import Evidence, best_weights
from .score.permuted import permuted_scores, studentised
from .score.relabelling import distinct, relabelled_codes
from .score.terms import Term
from .subject_scores import Regressed, SubjectScores


class PermutationTests(NamedTuple):
    """`scores` are hypotheses x subjects, and give the evidence; pairs' p-values are two-sided."""

    flat: Array
    scores: Array
    pvalues: Array
    unique_pvalues: Array
    least_pvalues: Array
    of_pairs: Array


def subject_tests(subject: Regressed, scores: SubjectScores, orders: Array) -> PermutationTests:
    """Permute the labels. A pair's test is that of the difference between its two structures."""
    terms = subject.terms
    products = subject.products
    flat = scores.flat
    fitted = np.where(flat, 0, [one.fitted()[1][0] for one in scores.alone])
    codes = [relabelled_codes(term.mixture(), orders) for term in terms.alone]
    own_orders = [orders[distinct(own)] for own in codes]
    # Each is permuted on its own, so that its p-value cannot depend on the others.
    alone = list(map(_statistics, [products] * len(flat), terms.alone, scores.alone, own_orders))
    unique = pvalues = np.where(flat, 1, list(map(rank_pvalues, alone)))
    least = np.where(flat, 0, np.nan_to_num(list(map(least_pvalues, alone))))
    of_pairs = []
    if len(flat) > 1:
        each = zip(terms.unique, scores.unique, own_orders, strict=True)
        unique = np.array([rank_pvalues(_statistics(products, *one)) for one in each])
        differences = _pair_statistics(products, terms.alone, scores.alone, orders)
        for row, (a, b) in zip(differences, combinations(range(len(flat)), 2), strict=True):
            pvalue = rank_pvalues(abs(row[distinct(codes[a] + 3 * codes[b])]))
            of_pairs.append(np.nan if np.isnan(fitted[a] + fitted[b]) else pvalue)
    return PermutationTests(flat, fitted[:, None], pvalues, unique, least, np.array(of_pairs))


def permutation_test(products: Products, term: Term, orders: Array) -> tuple[float, float]:
    """Return one term's p-value, and the least that it could be; NaN if it cannot be tested."""
    [evidence] = Evidence.each([term], products)
    own_orders = orders[distinct(relabelled_codes(term.mixture(), orders))]
    statistics = _statistics(products, term, evidence, own_orders)
    return float(rank_pvalues(statistics)), float(least_pvalues(statistics))


def group_tests(subjects: list[SubjectScores]) -> PermutationTests:
    """Test the subjects' scores by Student's t. Weights are fitted to the other subjects."""
    flat = np.all([one.flat for one in subjects], axis=0)
    evidence = list(zip(*(one.alone for one in subjects), strict=True))
    tested = np.array([[one.tested()[0] for one in own] for own in evidence])
    unique = np.transpose([[one.tested()[0] for one in subject.unique] for subject in subjects])
    held_out = np.array([_held_out_scores(own) for own in evidence])
    tested[flat] = held_out[flat] = 0
    pairs = combinations(held_out, 2)
    of_pairs = np.array([_jackknife_pvalue(first - second) for first, second in pairs])
    scores = np.diagonal(held_out, 0, 1, 2)
    return PermutationTests(
        flat, scores, t_pvalues(tested), t_pvalues(unique), np.zeros(len(flat)), of_pairs
    )


def _statistics(products: Products, term: Term, evidence: Evidence, orders: Array) -> Array:
    if np.isnan(evidence.tested()[0]):
        return np.full(1, np.nan)
    scores = permuted_scores(products, [term], [evidence.equal_weights], orders)
    return studentised(*scores, np.eye(1))[0, :, 0]


def _pair_statistics(
    products: Products, terms: list[Term], evidence: list[Evidence], orders: Array
) -> Array:
    """Return pairs x orders: the differences between the hypotheses' fitted structures."""
    weights = []
    shrinkage = np.ones(len(terms))
    for index, one in enumerate(evidence):
        (best,), (score,) = one.fitted()
        weights.append(one.standardised(best))
        if len(best) > 1:
            shrinkage[index] = score / (one.score(best)[0] or 1)
    (raw_scores,), (covariance,) = permuted_scores(products, terms, weights, orders)
    raw_scores[0] *= np.nan_to_num(shrinkage)
    rows = np.eye(len(terms))
    (first, second) = np.triu_indices(len(terms), 1)
    return studentised(raw_scores, covariance, rows[first] - rows[second]).T


def _held_out_scores(subjects: Sequence[Evidence]) -> Array:
    """Return in entry (j, i) subject i's score, under weights fitted without subjects i and j."""
    count = len(subjects)
    if len(subjects[0].gram) == 1:
        return np.tile([one.score(np.ones(1))[0] for one in subjects], (count, 1))
    raw_scores = np.array([one.raw_scores for one in subjects])
    grams = np.array([one.gram for one in subjects])
    scores = np.empty((count, count))
    for first, second in combinations_with_replacement(range(count), 2):
        is_kept = ~np.isin(np.arange(count), [first, second])
        weights = best_weights(raw_scores[is_kept].sum(axis=0), grams[is_kept].sum(axis=0))[0]
        scores[first, second] = subjects[second].score(weights)[0]
        scores[second, first] = subjects[first].score(weights)[0]
    return scores


def _jackknife_pvalue(differences: Array) -> float:
    """Test the mean difference of `_held_out_scores`, two-sided.

    Fitted weights link the subjects' scores, so the whole fit is repeated without each subject.
    Without fitted weights, this is the paired t-test.
    """
    has_score = np.isfinite(np.diag(differences))
    differences = differences[np.ix_(has_score, has_score)]
    if (count := len(differences)) < 2:
        return np.nan
    mean = np.diag(differences).mean()
    means_without = GroupMean.of(np.where(np.eye(count), np.nan, differences).T).mean
    se = np.sqrt((count - 1) * np.var(means_without))
    return (
        1.0 if max(abs(mean), se) <= 1e-9 else 2 * student.sf(abs(mean) / max(se, 1e-9), count - 1)
    )
