"""The input and the result of a group analysis."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..._core.typing import Array
from ..._options import Options
from ...io._backdrop import Backdrop
from ...io._bids.participants import Participants
from ...io._images.spaces import Space
from ...reprsimil import Comparison, GroupMap
from ..question import AMPLITUDE, INCLUDED_PAIRS, Contrast, SubjectQuestion
from ..regions import least_by_region, responding
from .cohort import GroupMembers, LeftOut
from .differences import Differences
from .maps import ContrastMaps, HypothesisMaps, RegionMeans
from .peaks import Peak
from .places import Places
from .quality import Quality
from .similarity import GroupSimilarity


@dataclass(frozen=True)
class GroupData:
    """The subjects' results, and what to test in the group.

    Attributes
    ----------
    hypotheses : dict of name to str
        The hypotheses to test, each with its identifier.
    questions : list of SubjectQuestion
        The hypotheses and contrasts to test, in terms of each member's conditions.
    order : list of str
        Of the conditions, in figures.
    participants : Participants, or None if no difference is to be tested
        With a row for each member.
    places : Places, or None for one mask
    """

    cohort: GroupMembers
    hypotheses: dict[str, str]
    questions: list[SubjectQuestion]
    participants: Participants | None
    places: Places | None
    backdrop: Backdrop
    order: list[str]

    @property
    def contrasts(self) -> dict[str, Contrast]:
        return self.questions[0].contrasts

    @property
    def metric(self) -> str:
        return self.questions[0].metric


@dataclass(frozen=True)
class GroupResult:
    """A group's analysis. Anything that was not computed is None.

    Attributes
    ----------
    comparison : Comparison
        Of one mask.
    distances : DataFrame
        As `group_distances` gives it. An atlas's is indexed by region too, and corrected over all.
    contrasts : dict of name to DataFrame
        One row of those columns for each contrast of one mask.
    region_means, response_test, hypothesis_maps, contrast_maps, peaks
        Of an atlas or a searchlight.
    region_robustness : DataFrame
        Of an atlas: `Comparison.robustness`, indexed by region too.
    region_comparisons : dict of int to Comparison
        Of an atlas's regions that respond most.
    left_out : list of LeftOut
        Everyone who is excluded from the group, or from one of its tests.
    notes : list of str
        What else a reader must know, such as who lacks a condition.
    """

    data: GroupData
    options: Options
    similarity: GroupSimilarity | None = None
    comparison: Comparison | None = None
    region_means: RegionMeans | None = None
    response_test: GroupMap | None = None
    hypothesis_maps: dict[str, HypothesisMaps] | None = None
    contrast_maps: dict[str, ContrastMaps] | None = None
    distances: pd.DataFrame | None = None
    contrasts: dict[str, pd.DataFrame] | None = None
    region_robustness: pd.DataFrame | None = None
    region_comparisons: dict[int, Comparison] = field(default_factory=dict)
    peaks: list[Peak] | None = None
    differences: Differences | None = None
    quality: Quality | None = None
    left_out: list[LeftOut] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def cohort(self) -> GroupMembers:
        return self.data.cohort

    @property
    def conditions(self) -> list[str]:
        return self.cohort.conditions

    @property
    def order(self) -> list[str]:
        return self.data.order

    @property
    def asked_contrasts(self) -> dict[str, Contrast]:
        return self.data.contrasts

    @property
    def regions(self) -> Places | None:
        return self.data.places

    @property
    def space(self) -> Space | None:
        return None if self.regions is None else self.regions.space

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
    def has_rivals(self) -> bool:
        """Whether there is more than one hypothesis."""
        return len(self.data.hypotheses) > 1

    @property
    def control_names(self) -> list[str]:
        """The controls of the first member's hypotheses."""
        if self.is_mask:
            return self.data.questions[0].control_names
        summary = self.cohort.members[0].summary
        controls = list(summary["controls"])
        return [*controls, AMPLITUDE] if summary["has_amplitude"] else controls

    @property
    def descriptions(self) -> dict[str, str]:
        """How each hypothesis, control and contrast was interpreted for the first member."""
        if self.is_mask:
            return self.data.questions[0].descriptions
        summary = self.cohort.members[0].summary
        descriptions = {name: summary["readings"][name] for name in self.data.hypotheses}
        descriptions |= {f"Control: {name}": text for name, text in summary["controls"].items()}
        descriptions |= SubjectQuestion(
            has_amplitude=summary["has_amplitude"], contrasts=self.data.contrasts
        ).descriptions
        if self.cohort.settings["pairs"]:
            descriptions[INCLUDED_PAIRS] = "those selected by --pairs"
        return descriptions

    @property
    def map_tests(self) -> dict[str, GroupMap]:
        """Every test of a map that gave p-values, by what it tested."""
        tests = {"Any response": self.response_test}
        for name, contrast in (self.contrast_maps or {}).items():
            tests[self.data.contrasts[name].title] = contrast.test
        for name, maps in (self.hypothesis_maps or {}).items():
            tests |= {name: maps.test, f"{name}, beyond the others": maps.unique_test}
        return {
            name: test for name, test in tests.items() if test and np.isfinite(test.pvalue).any()
        }

    @property
    def responding_regions(self) -> list[int]:
        """The regions in which any test is significant after correction, the strongest first."""
        assert self.regions is not None
        tests = self.map_tests.values()
        pvalues = [test.corrected_pvalue for test in tests]
        if self.distances is not None:
            pvalues.append(least_by_region(self.distances, self.regions.names or []))
        return responding(pvalues)

    def paint(self, values: Array) -> Array:
        assert self.regions is not None
        return self.regions.paint(values)
