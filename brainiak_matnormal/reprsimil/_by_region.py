"""The base class of `RegionRSA` and `RegionPatternRSA`."""

import math
import os
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from joblib import delayed

from .._core.checks import check_count
from .._core.linalg import cov_to_corr
from .._core.mpi import MPIEstimator, Ranks
from .._core.regions import check_regions, plain_settings
from .._core.storage.saving import SaveMixin
from .._core.tasks import Workers
from .._core.typing import Array, Seed
from ._data.regions import RegionStack
from ._data.regressors import Regressors
from ._data.subject import SubjectData, nuisance_rank
from ._first_level.components import solver_for
from ._first_level.effects import RunEffects
from ._first_level.noise import NoiseSettings
from ._first_level.timing import ResponseSettings
from ._fit.fit import fit_stack
from ._fit.least_squares import LeastSquares
from ._fit.mapping import Mapper
from ._inference.asked.question import HypothesisSet
from ._inference.crossvalidation import CrossValidation
from ._inference.distances.crossnobis import DistanceTests
from ._inference.distances.sets import contrast_places
from ._inference.distances.table import distance_table
from ._inference.region_summaries import RegionSummaries, summarise_region
from ._inference.region_tests import HypothesisTests, score_stack
from ._inference.regions import RegionComparison, rank_hypotheses
from ._inference.score.relabelling import relabellings

if TYPE_CHECKING:
    from pandas import DataFrame

#: The MPI ranks compare about this many voxels, to check that they hold the same data.
_COMPARED_VOXELS = 100


class RegionEstimator(SaveMixin, MPIEstimator):
    """Fits and tests many regions in parallel.

    A subclass validates its kind of data, wraps them in a `Mapper` with `_mapper`, and passes that
    to the other methods.
    """

    regions: Any
    n_nureg: int | Literal["auto"]
    random_state: Seed
    n_jobs: int | None
    checkpoint: str | os.PathLike[str] | None
    verbose: bool

    def _fit(self, mapper: Mapper, rank: int | None, basis: Array | None = None) -> Regressors:
        """Set the fitted attributes. `basis` turns the design's columns into the conditions."""
        rank = mapper.subject.rank(rank)
        regressors = mapper.timed_regressors()
        glm = LeastSquares.of(mapper.subject.data, regressors, _noise(mapper).serial)

        def task(stack: RegionStack) -> Any:
            return delayed(fit_stack)(glm, stack.voxels, mapper.n_nureg, rank)

        shapes = {"U": glm.root.shape, "signal_fraction": ()}
        values, self.problems_ = mapper.map("Fitting regions", task, glm, shapes, rank)
        self.U_ = values["U"] if basis is None else basis @ values["U"] @ basis.T
        self.signal_fraction_ = values["signal_fraction"]
        self.conditions_ = regressors.conditions
        sizes = (int(glm.varying[region].sum()) for region in mapper.regions)
        self.solver_ = np.array(
            [solver_for(size, len(glm.basis), mapper.n_nureg) for size in sizes]
        )
        self.C_ = cov_to_corr(self.U_)
        self.C_[list(self.problems_)] = np.nan
        return regressors

    def _compare(
        self,
        mapper: Mapper,
        hypotheses: Any,
        *,
        control: Any,
        pairs: Any,
        metric: str,
        n_permutations: int,
        contrasts: Any,
    ) -> RegionComparison:
        """Test the hypotheses, and any `contrasts`, in every region with the same permutations."""
        conditions = mapper.subject.regressors.conditions
        ranks = mapper.workers.ranks
        question = HypothesisSet.of(hypotheses, control, pairs, conditions, ranks, metric)
        with ranks.together():
            count = check_count(n_permutations, "n_permutations")
            rng = self._generator()
        ranks.check_same(n_permutations=count)
        condition_sets = [] if contrasts is None else _contrast_sets(mapper, contrasts)
        permutations = ranks.agree(relabellings(len(conditions), count, rng))
        effects = RunEffects.of(mapper.subject.data, mapper.timed_regressors(), _noise(mapper))
        tests = HypothesisTests.of(question, permutations, effects, mapper.regions, mapper.n_nureg)

        def task(stack: RegionStack) -> Any:
            return delayed(score_stack)(
                effects, stack.voxels, mapper.n_nureg, tests, condition_sets
            )

        shapes = dict(tests.shapes)
        if condition_sets:
            shapes |= dict.fromkeys(DistanceTests._fields, (len(condition_sets),))
        deviations = [hypothesis.deviations for hypothesis in tests.pooled or []]
        settings = (question, permutations, condition_sets, deviations)
        maps = mapper.map("Comparing", task, effects, shapes, settings)
        comparison = rank_hypotheses(tests, maps.values, effects)
        return replace(comparison, contrasts=_contrast_tables(maps.values, contrasts or {}))

    def _crossvalidate(self, mapper: Mapper) -> RegionSummaries:
        """Cross-validate each region as a separate mask, with the whole brain's HRF."""
        subject = replace(mapper.subject, regressors=mapper.timed_regressors())

        def task(_: int, voxels: Array) -> Any:
            region = replace(subject, data=subject.data[:, voxels])
            return delayed(summarise_region)(region, mapper.n_nureg)

        results = mapper.map_each("Cross-validating", task, subject.regressors)
        summaries = [
            None if result is None else CrossValidation._of(result, "") for result in results
        ]
        names = getattr(self.regions, "names", None) or range(len(results))
        return RegionSummaries(summaries, names)

    def _contrast(self, mapper: Mapper, contrasts: Any) -> dict[Any, "DataFrame"]:
        condition_sets = _contrast_sets(mapper, contrasts)
        effects = RunEffects.of(mapper.subject.data, mapper.timed_regressors(), _noise(mapper))

        def task(stack: RegionStack) -> Any:
            return delayed(score_stack)(effects, stack.voxels, mapper.n_nureg, None, condition_sets)

        shapes = dict.fromkeys(DistanceTests._fields, (len(condition_sets),))
        maps = mapper.map("Testing contrasts", task, effects, shapes, condition_sets)
        return _contrast_tables(maps.values, contrasts)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | plain_settings(self.regions, self.checkpoint)

    def _generator(self) -> np.random.Generator:
        """Return the tests' random generator.

        With a checkpoint it is always seeded, as a resumed test must draw the same surrogates.
        """
        must_repeat = self.random_state is None and self.checkpoint is not None
        return np.random.default_rng(0 if must_repeat else self.random_state)

    def _mapper(self, subject: SubjectData, response: ResponseSettings, ranks: Ranks) -> Mapper:
        """Validate the regions and settings, and check that all MPI ranks have the same input."""
        with ranks.together():
            regions = check_regions(self.regions, subject.data.shape[1])
            n_nureg = nuisance_rank(self.n_nureg)
            workers = Workers(ranks, self.n_jobs, self.checkpoint, self.verbose)
        voxel_step = math.ceil(subject.data.shape[1] / _COMPARED_VOXELS)
        ranks.check_same(
            n_nureg=n_nureg,
            lag=response.lag,
            shape=response.shape,
            rank=getattr(self, "rank", None),
            X=subject.data[:, ::voxel_step],
            design=subject.regressors.design,
            scan_onsets=subject.regressors.runs.onsets,
            nuisance=subject.regressors.nuisance,
            regions=np.fromiter(map(np.sum, regions), int),
        )
        return Mapper(subject, regions, n_nureg, response, workers)


def _noise(mapper: Mapper) -> NoiseSettings:
    return NoiseSettings.of(mapper.subject, mapper.n_nureg)


def _contrast_sets(mapper: Mapper, contrasts: Any) -> list[list[Array]]:
    """Return the indices of the two sets of conditions in each contrast."""
    ranks = mapper.workers.ranks
    with ranks.together():
        sets = contrast_places(contrasts, mapper.subject.regressors.conditions)
    ranks.check_same(contrasts=sets)
    return sets


def _contrast_tables(maps: dict[str, Array], names: Iterable[Any]) -> dict[Any, "DataFrame"]:
    """Return a table for each named contrast, with a row for each region."""
    import pandas as pd

    tables = {}
    for place, name in enumerate(names):
        tests = DistanceTests(*(maps[field][:, place] for field in DistanceTests._fields))
        tables[name] = distance_table(tests, pd.RangeIndex(len(tests.z), name="region"))
    return tables
