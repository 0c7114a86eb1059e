"""Hypotheses and contrasts in a stack of regions, which is whitened once for all of them."""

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
from .score.terms import Terms

#: Overlapping regions pool the within-run products of this many, evenly spaced in their list.
_N_POOLED = 128


@dataclass(frozen=True)
class HypothesisTests:
    """What all regions share. `terms` are those of the shares, and `tested_terms` of the tests.

    `variances` are each voxel's `_variances_by_voxel`. They are None if each region's amplitude is
    removed, as they then depend on the region.
    """

    question: HypothesisSet
    terms: Terms
    tested_terms: Terms
    orders: Array
    variances: Array | None
    pooled: list[PooledPermutations] | None = None

    @classmethod
    def of(
        cls,
        question: HypothesisSet,
        orders: Array,
        effects: RunEffects,
        regions: list[Array],
        n_nureg: int | None,
    ) -> Self:
        terms = question.terms(effects.information)
        variances = None
        if not question.has_amplitude:
            blocks = column_blocks(effects.effects[0].size, len(effects.effects))
            unscaled = (
                WhiteEffects.unscaled(effects.information, effects.effects[x]) for x in blocks
            )
            variances = np.concatenate(
                [_variances_by_voxel(terms, x)[:, :, 0] for x in unscaled], 2
            )
        tests = cls(question, terms, terms.for_tests(question.metric), orders, variances)
        if not _overlap(regions):
            return tests
        usable = [region for region in regions if effects.varying[region].sum() > 1]
        sample = usable[:: -(-len(usable) // _N_POOLED) or 1]
        stacks = stack_regions(sample, effects.varying, effects.noiseless)[0]
        if not stacks:
            return tests
        products = [
            tests.tested(effects, x.voxels, effects.whitening(x.voxels, n_nureg)).products()
            for x in stacks
        ]
        pooled = pooled_products(products)
        each = [PooledPermutations.of(term, pooled, orders) for term in tests.tested_terms.alone]
        return replace(tests, pooled=each)

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Those of one region's results."""
        count = len(self.question.hypotheses)
        return {
            **dict.fromkeys(["log_bf", "score", "unique_score", "share"], (count,)),
            **dict.fromkeys(["variances", "unique_variances"], (count, 2)),
            "statistics": (count, len(self.orders)),
        }

    def tested(self, effects: RunEffects, voxels: Array, whitening: Whitening) -> WhiteEffects:
        """Return the effects in the metric of the tests."""
        in_metric = (
            effects.euclidean if self.question.metric == "euclidean" else effects.mahalanobis
        )
        white = in_metric(voxels, whitening)
        return white.without_amplitude() if self.question.has_amplitude else white

    def score(self, effects: RunEffects, voxels: Array, whitening: Whitening) -> Result:
        """Return each region's scores, variances and permuted `statistics` of each hypothesis."""
        white = self.tested(effects, voxels, whitening)
        products = white.products() if self.pooled is None else white.products_between()
        evidence = Evidence.each(self.tested_terms.alone, products)
        unique = Evidence.each(self.tested_terms.unique, products)
        fitted_scores = np.column_stack([one.fitted()[1] for one in evidence])
        counts = products.n_effective[:, None]
        # On this scale the statistics of small and of large regions have about one spread.
        statistics = self._statistics(products, evidence) * np.sqrt(counts[..., None])
        return self._shares(effects, voxels, whitening) | {
            "log_bf": log_bayes_factor(fitted_scores, counts),
            "score": np.column_stack([one.tested() for one in evidence]),
            "unique_score": np.column_stack([one.tested() for one in unique]),
            "statistics": statistics.astype(np.float32),
        }

    def _statistics(self, products: Products, evidence: list[Evidence]) -> Array:
        """Return regions x hypotheses x orders."""
        if self.pooled is not None:
            return np.stack([hypothesis.statistics(products) for hypothesis in self.pooled], axis=1)
        statistics = []
        for term, one in zip(self.tested_terms.alone, evidence, strict=True):
            scores = permuted_scores(products, [term], [one.equal_weights], self.orders)
            statistics.append(studentised(*scores, np.eye(1))[..., 0])
        return np.stack(statistics, axis=1)

    def _shares(self, effects: RunEffects, voxels: Array, whitening: Whitening) -> Result:
        """Shares are Euclidean, and so are sums over voxels, which overlapping regions share."""
        if self.variances is None:
            white = effects.euclidean(voxels, whitening).without_amplitude()
            by_voxel = _variances_by_voxel(self.terms, white)
        else:
            weights = effects.euclidean_gains(voxels) ** 2 / voxels.shape[1]
            by_voxel = self.variances[:, :, voxels] * weights
        alone, unique = np.split(by_voxel.transpose(1, 2, 0, 3), 2, axis=2)
        counts = effects.euclidean_count(voxels, whitening)
        return {
            "variances": np.moveaxis(alone.sum(axis=3), 0, -1),
            "unique_variances": np.moveaxis(unique.sum(axis=3), 0, -1),
            "share": Share.over_voxels(alone[0], alone[1], counts[:, None]).reportable,
        }


def score_stack(
    effects: RunEffects,
    voxels: Array,
    n_nureg: int | None,
    hypotheses: HypothesisTests | None,
    contrasts: list[list[Array]],
) -> Result:
    """Return `HypothesisTests.score`, and each field of `DistanceTests` as regions x contrasts."""
    is_pooled = hypotheses is not None and hypotheses.pooled is not None
    whitening = effects.whitening(voxels, n_nureg, may_round=is_pooled)
    result = {} if hypotheses is None else hypotheses.score(effects, voxels, whitening)
    if contrasts:
        runs = effects.patterns(voxels, whitening)
        tests = np.concatenate([np.array(set_test(runs, *sets)) for sets in contrasts], axis=2)
        result |= dict(zip(DistanceTests._fields, tests, strict=True))
    return result


def _overlap(regions: list[Array]) -> bool:
    is_used = np.zeros(1 + max(region.max(initial=0) for region in regions), bool)
    for region in regions:
        if is_used[region].any():
            return True
        is_used[region] = True
    return False


def _variances_by_voxel(all_terms: Terms, white: WhiteEffects) -> Array:
    """Return terms x 2 x regions x voxels: the variance that each explains, and the total."""
    terms = [*all_terms.alone, *all_terms.unique]
    bases = {id(term.basis): term.basis for term in terms}
    scores = {
        key: np.array([white.by_voxel(x) for x in one.residuals]) for key, one in bases.items()
    }
    return np.array([np.tensordot(x.share_weights(), scores[id(x.basis)], 1) for x in terms])
