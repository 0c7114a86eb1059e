"""Robustness checks: tests in the other metric, with unequal variances, and for new stimuli."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...._core.statistics.corrections import LEVEL
from ...._core.statistics.permutations import rank_pvalues
from ...._core.threads import at_most
from ...._core.typing import Array
from ..asked.question import HypothesisSet
from ..crossvalidation import CrossValidation
from ..group.second_level import t_pvalues
from ..pvalues import ComparisonTests, group_tests, permutation_test, subject_tests
from ..score.evidence import Evidence, log_bayes_factor, noise_level
from ..score.permuted import relabelled_products
from ..score.relabelling import distinct, relabelled_codes, relabellings
from ..subject_scores import SubjectRegression, SubjectScores
from .checks import Checks, index_of_best

_N_PERMUTATIONS = 1999

# The reasons why a check could not be run. Each completes a sentence that ends "because ...".
_TOO_FEW = "there are too few conditions, or too few distinct permutations of their labels"
_OUTDATED = (
    "the results were saved by an earlier release (run crossvalidate or the participant level "
    "again to get this check)"
)
_UNMATCHED = "the trials differ between subjects"
_UNTESTED = "the design does not allow this test"

#: The p-values of a check, and the reason to give for any of them that is NaN.
_Check = tuple[Array, str]


@dataclass(frozen=True)
class Checker:
    """The inputs of the robustness checks, which are slow and therefore run only on demand.

    Attributes
    ----------
    questions, summaries : sequence with an entry for each subject
    subject_indices : sequence of ndarray
        The indices of each subject's conditions among the group's. Empty for a single subject.
    permutations : ndarray of shape (n_permutations, n_conditions), or None for a group
    pvalues : ndarray of shape (n_hypotheses,)
        The p-values of the main test.
    """

    questions: Sequence[HypothesisSet]
    summaries: Sequence[CrossValidation]
    subject_indices: Sequence[Array]
    permutations: Array | None
    pvalues: Array

    def run(self) -> Checks:
        """Run all checks. A hypothesis that has no main test gets NaN in each of them."""
        checks: dict[str, _Check] = {}
        with at_most(1):
            other_tests, other_best = self._in_other_metric()
            if other_tests is None:
                other_unique_pvalues = np.full(len(self.pvalues), np.nan)
                checks["other_metric"] = (np.full(len(self.pvalues), np.nan), _OUTDATED)
            else:
                other_unique_pvalues = other_tests.unique_pvalues
                checks["other_metric"] = (other_tests.pvalues, _UNTESTED)
            checks["unequal_variances"] = self._with_unequal_variances()
            if self.permutations is None:
                checks["new_stimuli"] = self._for_new_stimuli()

        is_untested = np.isnan(self.pvalues)
        pvalues = {}
        reasons = {}
        for name, (check_pvalues, reason) in checks.items():
            pvalues[name] = np.where(is_untested, np.nan, check_pvalues)
            reason_if_nan = np.where(is_untested, _UNTESTED, reason)
            reasons[name] = np.where(np.isnan(pvalues[name]), reason_if_nan, "").tolist()
        return Checks(
            pvalues=pvalues,
            reasons=reasons,
            other_best=other_best,
            other_unique_pvalues=other_unique_pvalues,
        )

    def _in_other_metric(self) -> tuple[ComparisonTests | None, int | None]:
        """Return the tests in the other metric, and the index of the best hypothesis there."""
        if not all(summary._has_euclidean for summary in self.summaries):
            return None, None
        scores = []
        for summary, question in zip(self.summaries, self.questions, strict=True):
            other_question = replace(question, metric=question.other_metric)
            for_tests, for_shares = SubjectRegression.of(summary, other_question)
            scores.append(SubjectScores.of(for_tests, for_shares, question.flat))
        if self.permutations is None:
            tests = group_tests(scores)
        else:
            tests = subject_tests(for_tests, scores[0], self.permutations)
        n_effective = np.array([subject.n_effective for subject in scores])
        log_bf = log_bayes_factor(tests.scores, n_effective)
        return tests, index_of_best(np.where(tests.flat[:, None], 0, log_bf))

    def _with_unequal_variances(self) -> _Check:
        """Test with a free variance for each condition, by leaving out the diagonal."""
        if self._has_no_repeats():
            return self.pvalues, _UNTESTED  # Without repeats, no variance enters the test.
        scores = []
        for summary, question in zip(self.summaries, self.questions, strict=True):
            left_out = question.left_out | np.eye(len(question.left_out), dtype=bool)
            regression = SubjectRegression.of(summary, replace(question, left_out=left_out))[0]
            evidences = Evidence.of_terms(regression.terms.alone, regression.products)
            scores.append([evidence.test_score()[0] for evidence in evidences])
        if self.permutations is None:
            return t_pvalues(np.transpose(scores)), _TOO_FEW
        tests = [
            permutation_test(regression.products, term, self.permutations)
            for term in regression.terms.alone
        ]
        pvalues, least_pvalues = np.transpose(tests)
        return np.where(least_pvalues <= LEVEL, pvalues, np.nan), _TOO_FEW

    def _for_new_stimuli(self) -> _Check:
        """Test by permuting the condition labels in the same way for all subjects.

        A result must also hold for new subjects, so its p-value is at least that of the t-test.
        """
        pvalues = np.full(len(self.pvalues), np.nan)
        n_conditions = 1 + max(indices.max() for indices in self.subject_indices)
        same_hypotheses = self._have_same_hypotheses(n_conditions)
        if not same_hypotheses and self._has_no_repeats():
            return pvalues, _UNMATCHED
        permutations = relabellings(n_conditions, _N_PERMUTATIONS, np.random.default_rng(0))
        statistics, codes = self._permuted_statistics(permutations, same_hypotheses)
        for index in range(len(pvalues)):
            distribution = statistics[index][distinct(codes[index])]
            if len(distribution) >= 1 / LEVEL:
                pvalues[index] = rank_pvalues(distribution / (distribution.std() or 1))
        return np.maximum(pvalues, self.pvalues), _TOO_FEW

    def _permuted_statistics(
        self, permutations: Array, same_hypotheses: bool
    ) -> tuple[Array, Array]:
        """Return the scores summed over subjects, and the `relabelled_codes` that identify them.

        Both are hypotheses x permutations. The matrix that is permuted is the hypothesis with the
        controls regressed out. If all subjects have the same hypotheses, their products are summed
        first, so that the permutations need to be applied only once.
        """
        n_hypotheses = len(self.pvalues)
        n_conditions = permutations.shape[1]
        statistics = np.zeros((n_hypotheses, len(permutations)))
        codes = np.zeros(statistics.shape, complex)
        structures = np.zeros((n_hypotheses, n_conditions, n_conditions))
        products = np.zeros((n_hypotheses, n_conditions, n_conditions))
        subjects = zip(self.summaries, self.questions, self.subject_indices, strict=True)
        for subject_number, (summary, question, indices) in enumerate(subjects, start=1):
            regression = SubjectRegression.of(summary, question)[0]
            terms = regression.terms.alone
            block = np.ix_(indices, indices)
            between = regression.products.between / noise_level(regression.products)[0]
            evidences = Evidence.of_terms(terms, regression.products)
            permute_now = not same_hypotheses or subject_number == len(self.summaries)
            for index, (term, evidence) in enumerate(zip(terms, evidences, strict=True)):
                weights = np.nan_to_num(evidence.standardised(evidence.equal_weights))
                structure = structures[index]
                structure[block] += term.beyond_controls(weights)
                products[index][block] += term.unexplained(between)[0]
                if permute_now and structure.any():
                    [permuted] = relabelled_products(structure, products[index][None], permutations)
                    statistics[index] += permuted
                    codes[index] += subject_number * relabelled_codes(structure, permutations)
            if permute_now:
                structures[:] = 0
                products[:] = 0
        return statistics, codes

    def _has_no_repeats(self) -> bool:
        """Return whether no subject has a condition that occurs in two runs."""
        return all(summary._products.information.is_disjoint for summary in self.summaries)

    def _have_same_hypotheses(self, n_conditions: int) -> bool:
        """Return whether the subjects' hypotheses agree on all conditions they have in common."""
        for name in self.questions[0].hypotheses:
            seen_so_far = np.full((n_conditions, n_conditions), np.nan)
            for question, indices in zip(self.questions, self.subject_indices, strict=True):
                block = np.ix_(indices, indices)
                moment = question.hypotheses[name].sum(axis=0)
                tolerance = 1e-9 * np.nanmax(np.abs(moment))
                if (np.abs(seen_so_far[block] - moment) > tolerance).any():
                    return False
                seen_so_far[block] = moment
        return True
