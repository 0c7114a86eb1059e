"""The p-values of hypotheses: by permuting one subject's labels, or over subjects."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..._core.statistics.permutations import least_pvalues, rank_pvalues
from ..._core.typing import Array
from .._first_level.products import Products
from .group.second_level import t_pvalues
from .score.evidence import Evidence, pooled_weights
from .score.permuted import permuted_scores, studentised
from .score.relabelling import distinct, relabelled_codes
from .score.terms import Term
from .subject_scores import Regressed, SubjectScores


class Tests(NamedTuple):
    """`scores` are hypotheses x subjects, and give the evidence; pairs' p-values are two-sided."""

    flat: Array
    scores: Array
    pvalues: Array
    unique_pvalues: Array
    least_pvalues: Array
    of_pairs: Array


def subject_tests(subject: Regressed, scores: SubjectScores, orders: Array) -> Tests:
    """Permute the labels. A pair's test is that of the difference between its two structures."""
    terms, products, flat = subject.terms, subject.products, scores.flat
    fitted = np.where(flat, 0, [one.fitted()[1][0] for one in scores.alone])
    singles, pairs = _permuted_statistics(products, terms.alone, scores.alone, orders)
    codes = [relabelled_codes(term.mixture(), orders) for term in terms.alone]
    singles = [row[distinct(own)] for row, own in zip(singles, codes, strict=True)]
    is_testable = [np.isfinite(one.tested()[0]) for one in scores.alone] | flat
    of_pairs = [
        rank_pvalues(abs(row[distinct(codes[a] + 3 * codes[b])])) + 0 * (fitted[a] + fitted[b])
        for row, (a, b) in zip(pairs, combinations(range(len(flat)), 2), strict=True)
    ]
    unique = pvalues = np.where(is_testable, list(map(rank_pvalues, singles)), np.nan)
    if len(flat) > 1:
        each = zip(subject.for_unique, terms.unique, scores.unique, codes, strict=True)
        unique = np.array([_pvalue(x, y, own, orders[distinct(c)]) for x, y, own, c in each])
    least = np.where(flat | ~is_testable, 0, list(map(least_pvalues, singles)))
    return Tests(flat, fitted[:, None], pvalues, unique, least, np.array(of_pairs))


def group_tests(subjects: list[SubjectScores]) -> Tests:
    """Test the subjects' scores by Student's t. Weights are fitted to the other subjects."""
    flat, evidence = (
        np.all([x.flat for x in subjects], 0),
        list(zip(*(x.alone for x in subjects), strict=True)),
    )
    tested = np.array([[one.tested()[0] for one in own] for own in evidence])
    unique = np.transpose([[one.tested()[0] for one in subject.unique] for subject in subjects])
    scores = np.array([_held_out_scores(own) for own in evidence])
    tested[flat] = scores[flat] = 0
    first, second = np.triu_indices(len(evidence), 1)
    differences = scores[first] - scores[second]
    of_pairs = np.minimum(2 * np.minimum(t_pvalues(differences), t_pvalues(-differences)), 1)
    return Tests(flat, scores, t_pvalues(tested), t_pvalues(unique), np.zeros(len(flat)), of_pairs)


def _pvalue(products: Products, term: Term, evidence: Evidence, orders: Array) -> float:
    if np.isnan(evidence.tested()[0]):
        return np.nan
    scores = permuted_scores(products, [term], [evidence.equal_weights], orders)
    return float(rank_pvalues(studentised(*scores, np.eye(1))[0, :, 0]))


def _permuted_statistics(
    products: Products, terms: list[Term], evidence: list[Evidence], orders: Array
) -> tuple[list[Array], Array]:
    """Return each hypothesis's statistics, and those of each pair's fitted structures."""
    count, weights = len(evidence), [one.standardised(one.equal_weights) for one in evidence]
    terms, as_fitted, shrinkage = list(terms), np.arange(count), np.ones(count)
    for index, one in enumerate(evidence):
        (best,), (score,) = one.fitted()
        if len(best) > 1:
            as_fitted[index] = len(terms)
            terms.append(terms[index])
            weights.append(one.standardised(best))
            shrinkage = np.append(shrinkage, score / (one.score(best)[0] or 1))
    (raw_scores,), (covariance,) = permuted_scores(products, terms, weights, orders)
    raw_scores[0] *= np.nan_to_num(shrinkage)
    rows, (first, second) = np.eye(len(terms)), as_fitted[np.array(np.triu_indices(count, 1))]
    contrasts = rows[:count], rows[first] - rows[second]
    singles, pairs = (studentised(raw_scores, covariance, some).T for some in contrasts)
    return list(singles), pairs


def _held_out_scores(subjects: Sequence[Evidence]) -> list[float]:
    if len(subjects[0].gram) == 1:
        return [one.score(np.ones(1))[0] for one in subjects]
    others = ([*subjects[:index], *subjects[index + 1 :]] for index in range(len(subjects)))
    return [one.score(pooled_weights(rest))[0] for one, rest in zip(subjects, others, strict=True)]
