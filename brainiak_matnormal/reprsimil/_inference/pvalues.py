"""The p-values of hypotheses: permutation tests for one subject, and t-tests for a group."""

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
from .subject_scores import SubjectRegression, SubjectScores


class ComparisonTests(NamedTuple):
    """The tests of all hypotheses, in one subject or in a group.

    Attributes
    ----------
    flat : ndarray of bool, shape (n_hypotheses,)
        As in `HypothesisSet`.
    scores : ndarray of shape (n_hypotheses, n_subjects)
        The standard scores from which the Bayes factors are computed.
    pvalues, unique_pvalues, least_pvalues : ndarray of shape (n_hypotheses,)
        As in `Comparison`.
    pairwise_pvalues : ndarray of shape (n_pairs,)
        Two-sided and uncorrected, for each pair of hypotheses.
    """

    flat: Array
    scores: Array
    pvalues: Array
    unique_pvalues: Array
    least_pvalues: Array
    pairwise_pvalues: Array


def subject_tests(
    subject: SubjectRegression, scores: SubjectScores, permutations: Array
) -> ComparisonTests:
    """Test each hypothesis, and each difference between two, by permuting the condition labels."""
    terms = subject.terms
    products = subject.products
    flat = scores.flat
    n_hypotheses = len(flat)
    fitted_scores = np.where(flat, 0, [evidence.fitted()[1][0] for evidence in scores.alone])
    codes = [relabelled_codes(term.mixture(), permutations) for term in terms.alone]
    distinct_permutations = [permutations[distinct(term_codes)] for term_codes in codes]

    def distributions(tested_terms: list[Term], evidences: list[Evidence]) -> list[Array]:
        # Each hypothesis is permuted separately, so that its p-value cannot depend on the others.
        return [
            _permuted_statistics(products, term, evidence, term_permutations)
            for term, evidence, term_permutations in zip(
                tested_terms, evidences, distinct_permutations, strict=True
            )
        ]

    alone = distributions(terms.alone, scores.alone)
    pvalues = np.where(flat, 1, [rank_pvalues(statistics) for statistics in alone])
    floors = np.nan_to_num([least_pvalues(statistics) for statistics in alone])
    unique_pvalues = pvalues
    pairwise_pvalues = []
    if n_hypotheses > 1:
        unique = distributions(terms.unique, scores.unique)
        unique_pvalues = np.array([rank_pvalues(statistics) for statistics in unique])
        differences = _pair_statistics(products, terms.alone, scores.alone, permutations)
        pairs = combinations(range(n_hypotheses), 2)
        for statistics, (first, second) in zip(differences, pairs, strict=True):
            # The factor keeps a permutation that swaps the two hypotheses distinct.
            pair_codes = codes[first] + 3 * codes[second]
            pvalue = rank_pvalues(abs(statistics[distinct(pair_codes)]))
            is_untestable = np.isnan(fitted_scores[first] + fitted_scores[second])
            pairwise_pvalues.append(np.nan if is_untestable else pvalue)
    return ComparisonTests(
        flat=flat,
        scores=fitted_scores[:, None],
        pvalues=pvalues,
        unique_pvalues=unique_pvalues,
        least_pvalues=np.where(flat, 0, floors),
        pairwise_pvalues=np.array(pairwise_pvalues),
    )


def permutation_test(products: Products, term: Term, permutations: Array) -> tuple[float, float]:
    """Return one term's p-value and its smallest possible p-value; NaN if it cannot be tested."""
    [evidence] = Evidence.of_terms([term], products)
    codes = relabelled_codes(term.mixture(), permutations)
    statistics = _permuted_statistics(products, term, evidence, permutations[distinct(codes)])
    return float(rank_pvalues(statistics)), float(least_pvalues(statistics))


def group_tests(subjects: list[SubjectScores]) -> ComparisonTests:
    """Test the subjects' standard scores by t-tests.

    For the Bayes factors and the pairwise tests, each subject is scored with component weights
    that were fitted to the other subjects.
    """
    flat = np.all([subject.flat for subject in subjects], axis=0)
    by_hypothesis = list(zip(*(subject.alone for subject in subjects), strict=True))
    test_scores = np.array([_test_scores(evidences) for evidences in by_hypothesis])
    unique_scores = np.transpose([_test_scores(subject.unique) for subject in subjects])
    held_out = np.array([_held_out_scores(evidences) for evidences in by_hypothesis])
    test_scores[flat] = 0
    held_out[flat] = 0
    pairs = combinations(held_out, 2)
    pairwise_pvalues = np.array([_jackknife_pvalue(first - second) for first, second in pairs])
    return ComparisonTests(
        flat=flat,
        scores=np.diagonal(held_out, axis1=1, axis2=2),
        pvalues=t_pvalues(test_scores),
        unique_pvalues=t_pvalues(unique_scores),
        least_pvalues=np.zeros(len(flat)),
        pairwise_pvalues=pairwise_pvalues,
    )


def _test_scores(evidences: Sequence[Evidence]) -> list[float]:
    return [evidence.test_score()[0] for evidence in evidences]


def _permuted_statistics(
    products: Products, term: Term, evidence: Evidence, permutations: Array
) -> Array:
    """Return the studentised statistic under each permutation, or one NaN if there is no test."""
    if np.isnan(evidence.test_score()[0]):
        return np.full(1, np.nan)
    raw_scores, covariance = permuted_scores(
        products, [term], [evidence.equal_weights], permutations
    )
    return studentised(raw_scores, covariance, np.eye(1))[0, :, 0]


def _pair_statistics(
    products: Products, terms: list[Term], evidences: list[Evidence], permutations: Array
) -> Array:
    """Return the studentised difference of two fitted hypotheses, as pairs x permutations."""
    weights = []
    shrinkage = np.ones(len(terms))
    for index, evidence in enumerate(evidences):
        [fitted_weights], [corrected_score] = evidence.fitted()
        weights.append(evidence.standardised(fitted_weights))
        if evidence.n_components > 1:
            uncorrected_score = evidence.score(fitted_weights)[0]
            shrinkage[index] = corrected_score / (uncorrected_score or 1)
    [raw_scores], [covariance] = permuted_scores(products, terms, weights, permutations)
    # The weights were fitted under the true labels, so only that score is inflated by fitting.
    raw_scores[0] *= np.nan_to_num(shrinkage)
    identity = np.eye(len(terms))
    first, second = np.triu_indices(len(terms), 1)
    contrasts = identity[first] - identity[second]
    return studentised(raw_scores, covariance, contrasts).T


def _held_out_scores(subjects: Sequence[Evidence]) -> Array:
    """Return a matrix whose entry (j, i) is subject i's score, with weights fitted without i and j.

    The diagonal holds the leave-one-subject-out scores. Row j serves the jackknife without j.
    """
    n_subjects = len(subjects)
    if subjects[0].n_components == 1:
        return np.tile([subject.score(np.ones(1))[0] for subject in subjects], (n_subjects, 1))
    raw_scores = np.array([subject.raw_scores for subject in subjects])
    grams = np.array([subject.gram for subject in subjects])
    scores = np.empty((n_subjects, n_subjects))
    for first, second in combinations_with_replacement(range(n_subjects), 2):
        is_kept = ~np.isin(np.arange(n_subjects), [first, second])
        weights = best_weights(raw_scores[is_kept].sum(axis=0), grams[is_kept].sum(axis=0))[0]
        scores[first, second] = subjects[second].score(weights)[0]
        scores[second, first] = subjects[first].score(weights)[0]
    return scores


def _jackknife_pvalue(differences: Array) -> float:
    """Return the two-sided p-value of the mean difference between two `_held_out_scores`.

    Fitted weights make the subjects' scores dependent, so the whole fit is repeated without each
    subject. Without fitted weights, this is the paired t-test.
    """
    has_score = np.isfinite(np.diag(differences))
    differences = differences[np.ix_(has_score, has_score)]
    n_subjects = len(differences)
    if n_subjects < 2:
        return np.nan
    mean = np.diag(differences).mean()
    off_diagonal = np.where(np.eye(n_subjects), np.nan, differences)
    jackknife_means = GroupMean.of(off_diagonal.T).mean
    se = np.sqrt((n_subjects - 1) * np.var(jackknife_means))
    if max(abs(mean), se) <= 1e-9:
        return 1.0
    return 2 * student.sf(abs(mean) / max(se, 1e-9), n_subjects - 1)
