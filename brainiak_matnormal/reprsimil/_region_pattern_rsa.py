"""RSA of patterns from a GLM in many regions of one brain."""

import os
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from .._core.mpi import Ranks
from .._core.typing import Seed
from ._by_region import RegionEstimator
from ._data.patterns import check_patterns, in_contrasts
from ._first_level.timing import ResponseSettings
from ._fit.mapping import Mapper
from ._inference.asked.hypothesis import contrast_basis
from ._inference.region_summaries import RegionSummaries
from ._inference.regions import RegionComparison

if TYPE_CHECKING:
    from pandas import DataFrame


class RegionPatternRSA(RegionEstimator):
    """Run `PatternRSA` in each of many regions, such as an atlas's ROIs or searchlights.

    It is the counterpart of `RegionRSA` for betas from a GLM.

    Parameters
    ----------
    regions, n_nureg, random_state, n_jobs, comm, checkpoint, verbose
        As in `RegionRSA`.

    Attributes
    ----------
    C_, U_ : ndarray of shape (n_regions, n_conditions, n_conditions)
        Each region's similarity matrix and second moment, for patterns from which the mean over
        conditions has been removed.
    signal_fraction_, solver_, conditions_, problems_
        As in `RegionRSA`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> condition, run = np.tile(np.arange(6), 5), np.repeat(np.arange(5), 6)
    >>> patterns = rng.normal(size=(6, 80))[condition] + rng.normal(size=(30, 80))
    >>> RegionPatternRSA([range(40), range(40, 80)]).fit(patterns, condition, run).C_.shape
    (2, 6, 6)
    """

    def __init__(
        self,
        regions: Any,
        *,
        n_nureg: int | Literal["auto"] = "auto",
        random_state: Seed = None,
        n_jobs: int | None = None,
        comm: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
        verbose: bool = False,
    ) -> None:
        self.regions = regions
        self.n_nureg = n_nureg
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.comm = comm
        self.checkpoint = checkpoint
        self.verbose = verbose

    def fit(self, patterns: Any, condition: Any, run: Any) -> Self:
        """Estimate each region's U from one subject's patterns, given as in `PatternRSA.fit`."""
        conditions, mapper = self._open(patterns, condition, run, as_contrasts=True)
        self._fit(mapper, None, contrast_basis(len(conditions)))
        self.conditions_ = conditions
        return self

    def compare(
        self,
        hypotheses: Any,
        patterns: Any,
        condition: Any,
        run: Any,
        *,
        n_permutations: int = 199,
        control: Any = None,
        pairs: Any = None,
        metric: str = "mahalanobis",
        contrasts: Any = None,
    ) -> RegionComparison:
        """Test each hypothesis in each region, with the test of `PatternRSA.compare`.

        The data are as in `fit`. The other arguments and the result are as in `RegionRSA.compare`.
        """
        _, mapper = self._open(patterns, condition, run, as_contrasts=False)
        return self._compare(
            mapper,
            hypotheses,
            control=control,
            pairs=pairs,
            metric=metric,
            n_permutations=n_permutations,
            contrasts=contrasts,
        )

    def crossvalidate(self, patterns: Any, condition: Any, run: Any) -> RegionSummaries:
        """Return a `CrossValidation` for each region, as `PatternRSA` gives for its voxels."""
        _, mapper = self._open(patterns, condition, run, as_contrasts=False)
        return self._crossvalidate(mapper)

    def contrast(
        self, contrasts: Any, patterns: Any, condition: Any, run: Any
    ) -> dict[Any, "DataFrame"]:
        """Test in each region whether two conditions, or two sets of them, differ in pattern.

        The data are as in `fit`. `contrasts` and the result are as in `RegionRSA.contrast`.
        """
        _, mapper = self._open(patterns, condition, run, as_contrasts=False)
        return self._contrast(mapper, contrasts)

    def _open(
        self, patterns: Any, condition: Any, run: Any, *, as_contrasts: bool
    ) -> tuple[Any, Mapper]:
        """Validate one subject's patterns, and return its conditions and a `Mapper`."""
        ranks = Ranks(self.comm)
        with ranks.together():
            conditions, subjects = check_patterns(
                patterns, condition, run, ranks=Ranks(), keeps_voxels=True
            )
            if len(subjects) > 1:
                raise ValueError(
                    "patterns must be one subject's array of observations x voxels, but it holds "
                    f"{len(subjects)} subjects. Analyse each subject separately."
                )
            if as_contrasts:
                subjects = in_contrasts(subjects, Ranks())
            subject = subjects[0]
        return np.asarray(conditions), self._mapper(subject, ResponseSettings(), ranks)
