"""The input and the result of one subject's analysis."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._core.statistics.corrections import LEVEL
from .._core.typing import Array
from .._options import Options
from ..io import Patterns, Regions, Study
from ..io._backdrop import Backdrop
from ..io._images.spaces import Space
from ..reprsimil import MNRSA, Comparison, CrossValidation, RegionSummaries
from .question import Contrast, SubjectQuestion
from .regions import least_by_region, responding


@dataclass(frozen=True)
class LoadedSubject:
    """One subject, however its files were found. `regions` is None for one mask."""

    name: str
    study: Study | Patterns
    space: Space
    regions: Regions | None
    question: SubjectQuestion
    backdrop: Backdrop


@dataclass(frozen=True)
class SubjectResult:
    """One subject's analysis. Anything that was not computed is None.

    Attributes
    ----------
    fit : MNRSA, PatternRSA, RegionRSA or RegionPatternRSA
        For single trials of a time series, and with ``--no-similarity``, it is the fit of the
        response that all conditions have in common.
    response_test : NullTestResult or RegionTestResult
    noise_fit : MNRSA
        The same fit to the data without their response.
    crossvalidation : CrossValidation
        Of the mask, or of all regions together.
    region_summaries : RegionSummaries
        Of an atlas.
    distances : DataFrame
        As `test_distances` gives it. An atlas's is indexed by region too, and corrected over all.
    contrasts : dict of name to DataFrame
        The columns of `distances`, with a row for each region, corrected over regions. A mask has
        one row.
    region_comparisons : dict of int to Comparison
        Of the regions that the report draws, for their noise ceilings.
    comparison : Comparison or RegionComparison
    intervals : tuple of ndarray
        The lower and upper limits of the similarity matrix.
    notes : list of str
        The warnings that were given while the subject was read and analysed.
    """

    data: LoadedSubject
    options: Options
    fit: Any = None
    fit_seconds: float = np.nan
    response_test: Any = None
    noise_fit: MNRSA | None = None
    crossvalidation: CrossValidation | None = None
    region_summaries: RegionSummaries | None = None
    distances: pd.DataFrame | None = None
    contrasts: dict[str, pd.DataFrame] | None = None
    region_comparisons: dict[int, Comparison] = field(default_factory=dict)
    comparison: Any = None
    intervals: tuple[Array, Array] | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def conditions(self) -> list[str]:
        return conditions_of(self.data.study)

    @property
    def order(self) -> list[str]:
        return self.data.question.order

    @property
    def asked_contrasts(self) -> dict[str, Contrast]:
        return self.data.question.contrasts

    @property
    def space(self) -> Space:
        return self.data.space

    @property
    def regions(self) -> Regions | None:
        return self.data.regions

    @property
    def is_mask(self) -> bool:
        return self.regions is None

    @property
    def is_atlas(self) -> bool:
        return self.regions is not None and self.regions.names is not None

    @property
    def is_searchlight(self) -> bool:
        return self.regions is not None and self.regions.names is None

    @property
    def unit(self) -> str:
        return "spheres" if self.is_searchlight else "regions"

    @property
    def has_time_series(self) -> bool:
        return isinstance(self.data.study, Study)

    @property
    def has_single_trials(self) -> bool:
        return bool(self.options.loading.single_trials)

    @property
    def has_pairs(self) -> bool:
        return len(self.conditions) > 1

    @property
    def has_rivals(self) -> bool:
        """Whether there is more than one hypothesis."""
        return len(self.data.question.hypotheses) > 1

    @property
    def similarity(self) -> Array | None:
        """The fitted correlations, averaged over any regions. Single trials have none."""
        if self.fit is None or not self.options.fits_similarity:
            return None
        return self.fit.C_ if self.is_mask else np.nanmean(self.fit.C_, axis=0)

    @property
    def pair_similarities(self) -> Array:
        """The fitted correlations as regions x pairs."""
        return self.fit.C_[:, *np.triu_indices(self.fit.C_.shape[1], 1)]

    @property
    def responds(self) -> Array:
        """Whether the mask or each region responds significantly. Without a test, all fits do."""
        if self.is_mask:
            return np.array(self.response_test is None or self.response_test.pvalue <= LEVEL)
        if self.response_test is None:
            return np.isfinite(self.fit.signal_fraction_)
        return self.response_test.corrected_pvalue <= LEVEL

    @property
    def has_summaries(self) -> bool:
        """Whether there are cross-validation summaries, for testing new hypotheses in a group."""
        return self.is_mask or self.region_summaries is not None

    @property
    def responding_regions(self) -> list[int]:
        """The regions in which any test is significant after correction, the strongest first."""
        assert self.regions is not None
        pvalues = [table["corrected_pvalue"] for table in (self.contrasts or {}).values()]
        if self.response_test is not None:
            pvalues.append(self.response_test.corrected_pvalue)
        if self.comparison is not None:
            pvalues += self.comparison.corrected_pvalue.values()
        if self.distances is not None:
            pvalues.append(least_by_region(self.distances, self.regions.names or []))
        return responding(pvalues)

    @property
    def hypotheses_overview(self) -> list[list[Any]]:
        """A row for each hypothesis, which summarises it over regions.

        The columns are its name, its median and highest evidence, the number of regions in which it
        is best with positive evidence, and the number in which it is significant.
        """
        best_log_bf = np.fmax.reduce(list(self.comparison.log_bf.values()))
        rows = []
        for name, log_bf in self.comparison.log_bf.items():
            is_tested = np.isfinite(log_bf).any()
            median = np.nanmedian(log_bf) if is_tested else np.nan
            highest = np.nanmax(log_bf) if is_tested else np.nan
            n_best = np.count_nonzero((log_bf == best_log_bf) & (log_bf > 0))
            n_significant = np.count_nonzero(self.comparison.corrected_pvalue[name] <= LEVEL)
            rows.append([name, median, highest, n_best, n_significant])
        return rows

    def paint(self, values: Array) -> Array:
        """Turn a value for each region, if there are any, into one for each voxel."""
        return values if self.regions is None else self.regions.paint(values)


def conditions_of(study: Study | Patterns) -> list[str]:
    return list(study.design if isinstance(study, Study) else study.condition_table.index)
