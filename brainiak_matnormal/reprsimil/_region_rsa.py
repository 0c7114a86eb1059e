"""MN-RSA in many regions of one brain: an atlas, or a searchlight."""

import os
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from joblib import delayed
from numpy.typing import ArrayLike

from .._core.checks import check_count
from .._core.mpi import Ranks
from .._core.typing import Seed
from ._by_region import RegionEstimator
from ._data.regions import RegionStack
from ._data.subject import check_subject
from ._first_level.noise import WhiteData
from ._first_level.timing import ResponseSettings, surrogate_designs
from ._fit.mapping import Mapper
from ._inference.null_test import design_shifts
from ._inference.region_summaries import RegionSummaries
from ._inference.regions import (
    RegionComparison,
    RegionTestResult,
    rank_designs,
    score_designs,
)

if TYPE_CHECKING:
    from pandas import DataFrame


class RegionRSA(RegionEstimator):
    """Run `MNRSA` in each of many regions, such as an atlas's ROIs or searchlights.

    Regions may overlap. The HRF's delay and shape, and the temporal whitening, are estimated once
    from the whole brain. `MNRSA`'s model is then fitted to each region, together with others of the
    same size. The fit of a small region stops sooner, about a tenth of a standard error from the
    optimum.

    Parameters
    ----------
    regions : list of array-like of int
        Each region's columns of `X`, as `io.atlas_regions` and `io.searchlight_regions` give them.
    n_nureg : int or "auto", default "auto"
        As in `MNRSA`. A region that is too small for this number gets as many as it allows.
    rank, lag, shape, verbose
        As in `MNRSA`.
    random_state : int, Generator or None
        Seeds the tests. With `checkpoint`, None is taken as 0, so that a test can be resumed.
    n_jobs : int, optional
        Processes on this machine, as in joblib; -1 takes every core.
    comm : mpi4py communicator, optional
        Every rank passes the same data, analyses some of the regions, and gets all results.
    checkpoint : path, optional
        A folder in which finished regions are stored. A later call with the same data and settings
        resumes from there, and any other call ignores it. Delete it once you have saved the
        results.

    Attributes
    ----------
    C_, U_ : ndarray of shape (n_regions, n_conditions, n_conditions)
        As in `MNRSA`; NaN for a region that cannot be fitted.
    signal_fraction_ : ndarray of shape (n_regions,)
    solver_ : ndarray of str, shape (n_regions,)
    lag_, shape_, time_scale_
        The whole brain's HRF, as in `MNRSA`.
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
        response = self._fit(mapper, self.rank).response
        self.lag_ = response.lag
        self.shape_ = response.shape
        self.time_scale_ = response.time_scale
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
        control: Any = None,
        pairs: Any = None,
        metric: str = "mahalanobis",
        contrasts: Any = None,
    ) -> RegionComparison:
        """Return each hypothesis's evidence, score and p-values in each region.

        The arguments and the test are as in `MNRSA.compare`, and the model need not be fitted. All
        regions get the same permutations, and the p-values are corrected for the number of regions
        by the maximum statistic. For a noise ceiling and pairwise tests of hypotheses, give one
        region to `MNRSA.compare`. `contrasts` are as in `contrast`; testing them here saves a pass
        over the regions.
        """
        mapper = self._open(X, design, nuisance, scan_onsets)
        return self._compare(
            mapper,
            hypotheses,
            control=control,
            pairs=pairs,
            metric=metric,
            n_permutations=n_permutations,
            contrasts=contrasts,
        )

    def crossvalidate(
        self,
        X: ArrayLike,
        design: ArrayLike,
        nuisance: ArrayLike | None = None,
        scan_onsets: ArrayLike | None = None,
    ) -> RegionSummaries:
        """Return a `CrossValidation` for each region, from which its RDM and tests follow.

        Each equals `MNRSA.crossvalidate` of that region's voxels, with the whole brain's `lag` and
        `shape`. The model need not be fitted. For a searchlight, `contrast` is much faster.
        """
        return self._crossvalidate(self._open(X, design, nuisance, scan_onsets))

    def contrast(
        self,
        contrasts: Any,
        X: ArrayLike,
        design: ArrayLike,
        nuisance: ArrayLike | None = None,
        scan_onsets: ArrayLike | None = None,
    ) -> dict[Any, "DataFrame"]:
        """Test in each region whether two conditions, or two sets of them, differ in pattern.

        Parameters
        ----------
        contrasts : dict
            Each name's two conditions or lists of conditions, as in
            ``{"animacy": (["cat", "face"], ["chair", "shoe"])}``.
        X, design, nuisance, scan_onsets
            As in `fit`.

        Returns
        -------
        dict of name to DataFrame
            A row for each region, with the columns of `CrossValidation.test_distances`.
            ``corrected_pvalue`` is corrected for the number of regions, by Holm's method. Give the
            subjects' ``z`` to `group_map`.
        """
        return self._contrast(self._open(X, design, nuisance, scan_onsets), contrasts)

    def null_test(
        self,
        X: ArrayLike,
        design: ArrayLike,
        nuisance: ArrayLike | None = None,
        scan_onsets: ArrayLike | None = None,
        n_surrogates: int = 199,
    ) -> RegionTestResult:
        """Test whether each region responds to the design, and correct over regions.

        The arguments and the surrogate designs are as in `MNRSA.null_test`. All regions get the
        same surrogates, and the maximum statistic over regions controls the familywise error rate,
        however the regions overlap. `rank` has no effect.
        """
        mapper = self._open(X, design, nuisance, scan_onsets)
        regressors = mapper.subject.regressors
        ranks = mapper.workers.ranks
        with ranks.together():
            count = check_count(n_surrogates, "n_surrogates")
            rng = self._generator()
        ranks.check_same(n_surrogates=count)
        shifts = design_shifts({0: regressors}, count, rng, Ranks())[0]
        data = mapper.subject.data
        designs = surrogate_designs(data, regressors, mapper.response, ranks.agree(shifts))
        white = WhiteData.of(data, regressors, serial=True)
        design_bases = [white.whitener.bases([surrogate])[0][0] for surrogate in designs]
        bases = ranks.agree(np.array(design_bases, np.float32))

        def task(stack: RegionStack) -> Any:
            return delayed(score_designs)(white, stack.voxels, mapper.n_nureg, bases)

        shapes = {"statistics": (len(shifts),)}
        maps = mapper.map("Testing", task, white, shapes, settings=bases, is_light=True)
        return rank_designs(maps.values["statistics"])

    def _open(self, X: Any, design: Any, nuisance: Any, scan_onsets: Any) -> Mapper:
        """Validate the data and the settings, and return them as a `Mapper`."""
        ranks = Ranks(self.comm)
        with ranks.together():
            subject = check_subject(X, design, nuisance, scan_onsets)
            response = ResponseSettings.checked(self.lag, self.shape)
        return self._mapper(subject, response, ranks)
