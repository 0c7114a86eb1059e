"""MN-RSA in many regions of one brain: an atlas, or a searchlight."""

import os
from typing import Any, Literal, Self

import numpy as np
from joblib import delayed
from numpy.typing import ArrayLike

from .._core.checks import check_count
from .._core.linalg import cov_to_corr
from .._core.mpi import MPIEstimator, Ranks
from .._core.storage.saving import SaveMixin
from .._core.tasks import Workers
from .._core.typing import Seed
from ._data.regions import Stack, check_regions, is_region_list
from ._data.subject import check_subject, nuisance_rank
from ._first_level.components import solver_for
from ._first_level.effects import RunEffects
from ._first_level.noise import NoiseSettings, WhiteData
from ._first_level.timing import ResponseSettings, surrogate_designs
from ._fit.fit import fit_stack
from ._fit.least_squares import LeastSquares
from ._fit.mapping import Mapper
from ._inference.hypothesis import agreed_hypotheses
from ._inference.null_test import design_shifts
from ._inference.regions import (
    RegionComparison,
    RegionTestResult,
    rank_designs,
    rank_hypotheses,
    score_designs,
    score_hypotheses,
)
from ._inference.score.relabelling import relabellings

#: The ranks compare about this many voxels, to see that they hold the same data.
_COMPARED_VOXELS = 100


class RegionRSA(SaveMixin, MPIEstimator):
    """`MNRSA` in each of many regions, which may overlap.

    The response's delay and shape, and the whitening in time, are the whole brain's. Each region
    then gets `MNRSA`'s model, in a stack with others of its size. Small regions stop iterating
    sooner, at about a tenth of a standard error from its estimate.

    Parameters
    ----------
    regions : list of array-like of int
        Each region's columns of `X`, as `io.atlas_regions` and `io.searchlight_regions` give them.
    n_nureg : int or "auto", default "auto"
        As in `MNRSA`; a small region takes as many as it has room for.
    rank, lag, shape, verbose
        As in `MNRSA`.
    random_state : int, Generator or None
        Seeds the tests. With `checkpoint`, None is taken as 0, so that a test can be resumed.
    n_jobs : int, optional
        Processes on this machine, as in joblib; -1 takes every core.
    comm : mpi4py communicator, optional
        Every rank passes the same data, does a share of the regions, and gets all results.
    checkpoint : path, optional
        A folder for finished work. A call with the same data and settings goes on from there, and
        any other ignores it. Delete it once you have saved the results.

    Attributes
    ----------
    C_, U_ : ndarray of shape (n_regions, n_conditions, n_conditions)
        As in `MNRSA`; NaN for a region that cannot be fitted.
    signal_fraction_ : ndarray of shape (n_regions,)
    solver_ : ndarray of str, shape (n_regions,)
    lag_, shape_, time_scale_
        The brain's, as in `MNRSA`.
    conditions_ : ndarray of shape (n_conditions,)
    problems_ : dict of int to str
        Why each region that is NaN could not be fitted.

    References
    ----------
    Kriegeskorte, Goebel and Bandettini (2006), "Information-based functional brain mapping",
    PNAS 103.

    Examples
    --------
    >>> import numpy as np
    >>> from brainiak_matnormal.simulate import simulate_rsa
    >>> study = simulate_rsa(n_voxels=200, random_state=0)
    >>> regions = [np.arange(start, start + 50) for start in range(0, 151, 25)]
    >>> RegionRSA(regions).fit(study.data, study.design, scan_onsets=study.scan_onsets).C_.shape
    (7, 16, 16)
    """

    def __init__(
        self,
        regions: Any,
        *,
        n_nureg: int | Literal["auto"] = "auto",
        rank: int | None = None,
        lag: float | Literal["auto"] = "auto",
        random_state: Seed = None,
        n_jobs: int | None = None,
        comm: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
        verbose: bool = False,
        shape: tuple[float, float] | Literal["auto"] | None = "auto",
    ) -> None:
        self.regions = regions
        self.n_nureg = n_nureg
        self.rank = rank
        self.lag = lag
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.comm = comm
        self.checkpoint = checkpoint
        self.verbose = verbose
        self.shape = shape

    def fit(
        self,
        X: ArrayLike,
        design: ArrayLike,
        nuisance: ArrayLike | None = None,
        scan_onsets: ArrayLike | None = None,
    ) -> Self:
        """Estimate each region's U. The arguments are as in `MNRSA.fit`."""
        mapper = self._open(X, design, nuisance, scan_onsets)
        rank = mapper.subject.rank(self.rank)
        regressors = mapper.timed_regressors()
        glm = LeastSquares.of(mapper.subject.data, regressors, serial=True)

        def task(stack: Stack) -> Any:
            return delayed(fit_stack)(glm, stack.voxels, mapper.n_nureg, rank)

        shapes = {"U": glm.root.shape, "signal_fraction": ()}
        values, self.problems_ = mapper.map("Fitting regions", task, glm, shapes, rank)
        self.U_, self.signal_fraction_ = values["U"], values["signal_fraction"]
        self.lag_, self.shape_ = regressors.response.lag, regressors.response.shape
        self.time_scale_ = regressors.response.time_scale
        sizes = (int(glm.varying[region].sum()) for region in mapper.regions)
        self.solver_ = np.array([solver_for(n, len(glm.basis), mapper.n_nureg) for n in sizes])
        self.conditions_ = regressors.conditions
        self.C_ = cov_to_corr(self.U_)
        self.C_[list(self.problems_)] = np.nan
        return self

    def compare(
        self,
        hypotheses: Any,
        X: ArrayLike,
        design: ArrayLike,
        nuisance: ArrayLike | None = None,
        scan_onsets: ArrayLike | None = None,
        *,
        n_permutations: int = 199,
    ) -> RegionComparison:
        """Return each hypothesis's evidence, score and p-values in each region.

        The arguments and the test are as in `MNRSA.compare`, and the model need not be fitted.
        All regions get the same permutations, whose highest statistics correct for their number.
        For a ceiling and tests of pairs, give one region to that method.
        """
        mapper = self._open(X, design, nuisance, scan_onsets)
        conditions, ranks = mapper.subject.regressors.conditions, mapper.workers.ranks
        moments = agreed_hypotheses(hypotheses, conditions, ranks)
        with ranks.together():
            count, rng = check_count(n_permutations, "n_permutations"), self._generator()
        ranks.check_same(n_permutations=count)
        orders = ranks.agree(relabellings(len(conditions), count, rng))
        effects = RunEffects.of(mapper.subject.data, mapper.timed_regressors(), NoiseSettings())
        settings = list(moments.values()), orders

        def task(stack: Stack) -> Any:
            return delayed(score_hypotheses)(effects, stack.voxels, mapper.n_nureg, *settings)

        each = (len(moments),)
        shapes = {"log_bf": each, "score": each, "statistics": (*each, len(orders))}
        maps = mapper.map("Comparing", task, effects, shapes, settings)
        return rank_hypotheses(moments, maps.values, effects, orders)

    def null_test(
        self,
        X: ArrayLike,
        design: ArrayLike,
        nuisance: ArrayLike | None = None,
        scan_onsets: ArrayLike | None = None,
        n_surrogates: int = 199,
    ) -> RegionTestResult:
        """Test whether each region responds to the design, and correct over regions.

        The arguments and the surrogates are as in `MNRSA.null_test`. All regions get the same
        surrogates, so the highest statistic of each holds the chance of any false positive at the
        level, however the regions overlap. `rank` has no effect.
        """
        mapper = self._open(X, design, nuisance, scan_onsets)
        regressors, ranks = mapper.subject.regressors, mapper.workers.ranks
        with ranks.together():
            count, rng = check_count(n_surrogates, "n_surrogates"), self._generator()
        ranks.check_same(n_surrogates=count)
        shifts, data = design_shifts({0: regressors}, count, rng, Ranks())[0], mapper.subject.data
        designs = surrogate_designs(data, regressors, mapper.response, ranks.agree(shifts))
        white = WhiteData.of(data, regressors, serial=True)
        bases = np.array([white.whitener.bases([one])[0][0] for one in designs], np.float32)
        bases = ranks.agree(bases)

        def task(stack: Stack) -> Any:
            return delayed(score_designs)(white, stack.voxels, mapper.n_nureg, bases)

        maps = mapper.map("Testing", task, white, {"statistics": (len(shifts),)}, bases)
        return rank_designs(maps.values["statistics"])

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if isinstance(self.checkpoint, os.PathLike):
            state["checkpoint"] = os.fspath(self.checkpoint)
        if is_region_list(self.regions):
            state["regions"] = list(map(np.asarray, self.regions))
        return state

    def _generator(self) -> np.random.Generator:
        """A test can go on from its checkpoint only if it draws the same surrogates again."""
        must_repeat = self.random_state is None and self.checkpoint is not None
        return np.random.default_rng(0 if must_repeat else self.random_state)

    def _open(self, *arrays: Any) -> Mapper:
        ranks = Ranks(self.comm)
        with ranks.together():
            subject = check_subject(*arrays)
            regions = check_regions(self.regions, subject.data.shape[1])
            n_nureg = nuisance_rank(self.n_nureg)
            response = ResponseSettings.checked(self.lag, self.shape)
            workers = Workers(ranks, self.n_jobs, self.checkpoint, self.verbose)
        ranks.check_same(
            n_nureg=n_nureg,
            lag=response.lag,
            shape=response.shape,
            rank=self.rank,
            X=subject.data[:, :: -(-subject.data.shape[1] // _COMPARED_VOXELS)],
            design=subject.regressors.design,
            scan_onsets=subject.regressors.runs.onsets,
            nuisance=subject.regressors.nuisance,
            regions=np.fromiter(map(np.sum, regions), int),
        )
        return Mapper(subject, regions, n_nureg, response, workers)
