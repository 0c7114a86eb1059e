"""Score hypotheses and contrasts in a stack of regions, which is whitened only once."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._core.linalg import column_blocks
from ..._core.statistics.shares import Share
from ..._core.tasks import Result
from ..._core.typing import Array
from .._data.regions import stack_regions
from .._first_level.effects import RunEffects
from .._first_level.products import Products, WhiteEffects
from .._first_level.whitening import Whitening
from .asked.question import HypothesisSet
from .distances.crossnobis import DistanceTests, set_test
from .score.evidence import Evidence, log_bayes_factor
from .score.permuted import permuted_scores, studentised
from .score.pooled import PooledPermutations, pooled_products
from .score.terms import Terms, distinct_bases

#: If regions overlap, the within-run products are pooled over at most this many of them, which are
#: evenly spaced in the list of regions.
_N_POOLED = 128


@dataclass(frozen=True)
class HypothesisTests:
    """The parts of the hypothesis tests that are the same in all regions, computed once.

    Attributes
    ----------
    question : HypothesisSet
    share_terms, test_terms : Terms
        The regression terms for the shares, and for the tests.
    permutations : ndarray of shape (n_permutations, n_conditions)
    voxel_variances : ndarray of shape (n_terms, 2, n_voxels), or None
        The explained and total variance in each voxel. It is None if the amplitude is a control,
        because a voxel's variances then depend on the region.
    pooled : list of PooledPermutations, or None
        One for each hypothesis if the regions overlap, as in a searchlight.
    """

    question: HypothesisSet
    share_terms: Terms
    test_terms: Terms
    permutations: Array
    voxel_variances: Array | None
    pooled: list[PooledPermutations] | None = None

    @classmethod
    def of(
        cls,
        question: HypothesisSet,
        permutations: Array,
        effects: RunEffects,
        regions: list[Array],
        n_nureg: int | None,
    ) -> Self:
        terms = question.terms(effects.information)
        voxel_variances = None
        if not question.has_amplitude:
            voxel_variances = _unscaled_variances(terms, effects)
        tests = cls(
            question=question,
            share_terms=terms,
            test_terms=terms.for_tests(question.metric),
            permutations=permutations,
            voxel_variances=voxel_variances,
        )
        if not _overlap(regions):
            return tests

        usable = [region for region in regions if effects.varying[region].sum() > 1]
        step = max(math.ceil(len(usable) / _N_POOLED), 1)
        stacks = stack_regions(usable[::step], effects.varying, effects.noiseless)[0]
        if not stacks:
            return tests
        products = []
        for stack in stacks:
            whitening = effects.whitening(stack.voxels, n_nureg)
            products.append(tests._effects_for_tests(effects, stack.voxels, whitening).products())
        mean_products = pooled_products(products)
        pooled = [
            PooledPermutations.of(term, mean_products, permutations)
            for term in tests.test_terms.alone
        ]
        return replace(tests, pooled=pooled)

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each array that `score` returns, for one region."""
        n_hypotheses = len(self.question.hypotheses)
        return {
            **dict.fromkeys(["log_bf", "score", "unique_score", "share"], (n_hypotheses,)),
            **dict.fromkeys(["variances", "unique_variances"], (n_hypotheses, 2)),
            "statistics": (n_hypotheses, len(self.permutations)),
        }

    def score(self, effects: RunEffects, voxels: Array, whitening: Whitening) -> Result:
        """Return the scores, variances and permuted statistics of each region and hypothesis."""
        white = self._effects_for_tests(effects, voxels, whitening)
        products = white.products() if self.pooled is None else white.products_between()
        alone = Evidence.of_terms(self.test_terms.alone, products)
        unique = Evidence.of_terms(self.test_terms.unique, products)
        fitted_scores = np.column_stack([evidence.fitted()[1] for evidence in alone])
        n_effective = products.n_effective[:, None]
        # This scaling gives the statistics of small and large regions about the same spread.
        statistics = self._statistics(products, alone) * np.sqrt(n_effective[..., None])
        return self._shares(effects, voxels, whitening) | {
            "log_bf": log_bayes_factor(fitted_scores, n_effective),
            "score": np.column_stack([evidence.test_score() for evidence in alone]),
            "unique_score": np.column_stack([evidence.test_score() for evidence in unique]),
            "statistics": statistics.astype(np.float32),
        }

    def _effects_for_tests(
        self, effects: RunEffects, voxels: Array, whitening: Whitening
    ) -> WhiteEffects:
        """Return the effects in the tests' metric, without the amplitude if that is a control."""
        if self.question.metric == "euclidean":
            white = effects.euclidean(voxels, whitening)
        else:
            white = effects.mahalanobis(voxels, whitening)
        return white.without_amplitude() if self.question.has_amplitude else white

    def _statistics(self, products: Products, evidences: list[Evidence]) -> Array:
        """Return the studentised statistics, as regions x hypotheses x permutations."""
        if self.pooled is not None:
            return np.stack([hypothesis.statistics(products) for hypothesis in self.pooled], axis=1)
        statistics = []
        for term, evidence in zip(self.test_terms.alone, evidences, strict=True):
            raw_scores, covariance = permuted_scores(
                products, [term], [evidence.equal_weights], self.permutations
            )
            statistics.append(studentised(raw_scores, covariance, np.eye(1))[..., 0])
        return np.stack(statistics, axis=1)

    def _shares(self, effects: RunEffects, voxels: Array, whitening: Whitening) -> Result:
        """Return each region's explained and total variances, and the share that is their ratio.

        Euclidean variances are sums over voxels, so overlapping regions can reuse a voxel's values.
        """
        if self.voxel_variances is None:
            white = effects.euclidean(voxels, whitening).without_amplitude()
            by_voxel = _variances_by_voxel(self.share_terms, white)
        else:
            weights = effects.euclidean_gains(voxels) ** 2 / voxels.shape[1]
            by_voxel = self.voxel_variances[:, :, voxels] * weights
        # Each of these is (explained, total) x regions x hypotheses x voxels.
        alone, unique = np.split(by_voxel.transpose(1, 2, 0, 3), 2, axis=2)
        explained, total = alone
        n_effective = effects.euclidean_count(voxels, whitening)
        return {
            "variances": np.moveaxis(alone.sum(axis=3), 0, -1),
            "unique_variances": np.moveaxis(unique.sum(axis=3), 0, -1),
            "share": Share.over_voxels(explained, total, n_effective[:, None]).reportable,
        }


def score_stack(
    effects: RunEffects,
    voxels: Array,
    n_nureg: int | None,
    hypotheses: HypothesisTests | None,
    contrasts: list[list[Array]],
) -> Result:
    """Score the hypotheses and test the contrasts in a stack of regions.

    The result has the arrays of `HypothesisTests.score`, and each field of `DistanceTests` as
    regions x contrasts.
    """
    is_pooled = hypotheses is not None and hypotheses.pooled is not None
    whitening = effects.whitening(voxels, n_nureg, may_round=is_pooled)
    result = {} if hypotheses is None else hypotheses.score(effects, voxels, whitening)
    if contrasts:
        runs = effects.patterns(voxels, whitening)
        tests = [np.array(set_test(runs, first, second)) for first, second in contrasts]
        result |= dict(zip(DistanceTests._fields, np.concatenate(tests, axis=2), strict=True))
    return result


def _overlap(regions: list[Array]) -> bool:
    """Return whether any voxel belongs to more than one region."""
    is_used = np.zeros(1 + max(region.max(initial=0) for region in regions), bool)
    for region in regions:
        if is_used[region].any():
            return True
        is_used[region] = True
    return False


def _unscaled_variances(terms: Terms, effects: RunEffects) -> Array:
    """Return `HypothesisTests.voxel_variances`, computed in blocks of voxels to bound memory."""
    blocks = []
    for voxel_slice in column_blocks(effects.effects[0].size, len(effects.effects)):
        unscaled = WhiteEffects.unscaled(effects.information, effects.effects[voxel_slice])
        blocks.append(_variances_by_voxel(terms, unscaled)[:, :, 0])
    return np.concatenate(blocks, axis=2)


def _variances_by_voxel(all_terms: Terms, white: WhiteEffects) -> Array:
    """Return each voxel's variances, as terms x (explained, total) x regions x voxels.

    The terms are those of `Terms.alone`, followed by those of `Terms.unique`.
    """
    terms = [*all_terms.alone, *all_terms.unique]
    scores_by_basis = {}
    for basis in distinct_bases(terms):
        scores = [white.by_voxel(residual) for residual in basis.residuals]
        scores_by_basis[id(basis)] = np.array(scores)
    return np.array(
        [np.tensordot(term.share_weights(), scores_by_basis[id(term.basis)], 1) for term in terms]
    )
