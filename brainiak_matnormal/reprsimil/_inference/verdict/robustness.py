"""Test each hypothesis again: in the other metric, with free variances, and for new stimuli."""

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
from ..pvalues import PermutationTests, group_tests, permutation_test, subject_tests
from ..score.evidence import Evidence, log_bayes_factor, noise_level
from ..score.permuted import relabelled_products
from ..score.relabelling import distinct, relabelled_codes, relabellings
from ..subject_scores import Regressed, SubjectScores
from .checks import Checks, best_place

_N_PERMUTATIONS = 1999

_TOO_FEW = "there are too few conditions"
_OUTDATED = (
    "the results are from an earlier release: run crossvalidate or the participant level again"
)
_UNMATCHED = "each subject has trials of its own"
_UNTESTED = "the design cannot test it"

#: P-values, and why those that are NaN are.
_Check = tuple[Array, str]


@dataclass(frozen=True)
class Checker:
    """All that the checks need. They take longer than the comparison, and so wait to be asked for.

    `places` are each subject's conditions among the group's. `orders` are one subject's
    permutations, and None for a group.
    """

    questions: Sequence[HypothesisSet]
    summaries: Sequence[CrossValidation]
    places: Sequence[Array]
    orders: Array | None
    pvalues: Array

    def run(self) -> Checks:
        with at_most(1):
            other, other_best = self._in_other_metric()
            lacking = np.full(len(self.pvalues), np.nan)
            checks = {
                "other_metric": (lacking, _OUTDATED)
                if other is None
                else (other.pvalues, _UNTESTED),
                "unequal_variances": self._with_free_variances(),
            }
            if self.orders is None:
                checks["new_stimuli"] = self._for_new_stimuli()
        pvalues = {}
        reasons = {}
        for name, (own, reason) in checks.items():
            pvalues[name] = np.where(np.isnan(self.pvalues), np.nan, own)
            why = np.where(np.isnan(self.pvalues), _UNTESTED, reason)
            reasons[name] = np.where(np.isnan(pvalues[name]), why, "").tolist()
        return Checks(
            pvalues, reasons, other_best, lacking if other is None else other.unique_pvalues
        )

    def _in_other_metric(self) -> tuple[PermutationTests | None, int | None]:
        if not all(summary._has_euclidean for summary in self.summaries):
            return None, None
        scores = []
        for summary, question in zip(self.summaries, self.questions, strict=True):
            tested, sized = Regressed.of(summary, replace(question, metric=question.other_metric))
            scores.append(SubjectScores.of(tested, sized, question.flat))
        if self.orders is None:
            tests = group_tests(scores)
        else:
            tests = subject_tests(tested, scores[0], self.orders)
        log_bf = log_bayes_factor(tests.scores, np.array([one.n_effective for one in scores]))
        return tests, best_place(np.where(tests.flat[:, None], 0, log_bf))

    def _with_free_variances(self) -> _Check:
        """Let each condition have a variance of its own, by leaving out the diagonal."""
        if all(summary._products.information.is_disjoint for summary in self.summaries):
            return self.pvalues, _UNTESTED  # Without repeats, no variance enters the test.
        scores = []
        for summary, question in zip(self.summaries, self.questions, strict=True):
            left_out = question.left_out | np.eye(len(question.left_out), dtype=bool)
            tested = Regressed.of(summary, replace(question, left_out=left_out))[0]
            scores.append(
                [x.tested()[0] for x in Evidence.each(tested.terms.alone, tested.products)]
            )
        if self.orders is None:
            return t_pvalues(np.transpose(scores)), _TOO_FEW
        tests = [permutation_test(tested.products, x, self.orders) for x in tested.terms.alone]
        pvalues, least = np.transpose(tests)
        return np.where(least <= LEVEL, pvalues, np.nan), _TOO_FEW

    def _for_new_stimuli(self) -> _Check:
        """Permute the conditions' labels in the same way for all subjects.

        A result must also hold for new subjects, so its p-value is at least that of the t-test.
        """
        pvalues = np.full(len(self.pvalues), np.nan)
        size = 1 + max(places.max() for places in self.places)
        is_shared = self._have_same_hypotheses(size)
        if not is_shared and all(x._products.information.is_disjoint for x in self.summaries):
            return pvalues, _UNMATCHED
        orders = relabellings(size, _N_PERMUTATIONS, np.random.default_rng(0))
        statistics, codes = self._relabelled(orders, is_shared)
        for index, own in enumerate(statistics):
            if len(own := own[distinct(codes[index])]) >= 1 / LEVEL:
                pvalues[index] = rank_pvalues(own / (own.std() or 1))
        return np.maximum(pvalues, self.pvalues), _TOO_FEW

    def _relabelled(self, orders: Array, is_shared: bool) -> tuple[Array, Array]:
        """Return hypotheses x orders: the subjects' summed scores, and `relabelled_codes`.

        What is permuted is the hypothesis less its controls. If all subjects have the same, their
        products are added up first.
        """
        n_hypotheses = len(self.pvalues)
        size = orders.shape[1]
        statistics = np.zeros((n_hypotheses, len(orders)))
        codes = np.zeros(statistics.shape, complex)
        structures, products = np.zeros((2, n_hypotheses, size, size))
        subjects = zip(self.summaries, self.questions, self.places, strict=True)
        for number, (summary, question, places) in enumerate(subjects, 1):
            tested = Regressed.of(summary, question)[0]
            block = np.ix_(places, places)
            between = tested.products.between / noise_level(tested.products)[0]
            evidence = Evidence.each(tested.terms.alone, tested.products)
            is_last = not is_shared or number == len(self.summaries)
            for index, (term, own) in enumerate(zip(tested.terms.alone, evidence, strict=True)):
                weights = np.nan_to_num(own.standardised(own.equal_weights))
                structures[index][block] += term.beyond_controls(weights)
                products[index][block] += term.unexplained(between)[0]
                if is_last and structures[index].any():
                    own_products = products[index : index + 1]
                    statistics[index] += relabelled_products(
                        structures[index], own_products, orders
                    )[0]
                    codes[index] += number * relabelled_codes(structures[index], orders)
            if is_last:
                structures[:] = products[:] = 0
        return statistics, codes

    def _have_same_hypotheses(self, size: int) -> bool:
        """Whether the subjects' hypotheses agree wherever they have the same conditions."""
        for name in self.questions[0].hypotheses:
            known = np.full((size, size), np.nan)
            for question, places in zip(self.questions, self.places, strict=True):
                block = np.ix_(places, places)
                own = question.hypotheses[name].sum(axis=0)
                if (np.abs(known[block] - own) > 1e-9 * np.nanmax(np.abs(own))).any():
                    return False
                known[block] = own
        return True
