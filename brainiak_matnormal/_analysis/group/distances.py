"""The group's distances in a mask, and its distances and checks in each region of an atlas."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from ..._core.progress import progress_bar
from ...reprsimil import Comparison, CrossValidation, group_distances
from ..regions import MOST_SHOWN, by_region_and_pair
from .comparison import compare_subjects
from .result import GroupResult

#: The number of regions that are read from every subject at once, to limit memory.
_BATCH = 16

#: One region's cross-validation summaries, by the index of each member who has the region.
_Region = dict[int, CrossValidation]


def with_mask_distances(result: GroupResult, summaries: list[CrossValidation]) -> GroupResult:
    """Add the group's tests of all pairwise distances and of the contrasts."""
    if len(result.conditions) > 1 and not result.cohort.has_single_trials:
        result = replace(result, distances=group_distances(summaries))
    contrasts = {}
    for name in result.data.contrasts:
        groups = [question.contrasts[name].groups for question in result.data.questions]
        contrasts[name] = group_distances(summaries, groups=groups)
    return replace(result, contrasts=contrasts or None)


def with_region_distances(result: GroupResult, names: list[str]) -> GroupResult:
    """Add each region's distances and robustness checks, and the comparisons to be drawn."""
    tables = []
    robustness = {}
    with progress_bar("Analysing regions", not result.options.resources.quiet, len(names)) as bar:
        for name, region in zip(names, _regions(result, names), strict=True):
            tables.append(group_distances(list(region.values())) if len(region) > 1 else None)
            if comparison := _compared(result, region):
                robustness[name] = comparison.table[["pvalue"]].join(comparison.robustness)
            bar.update()
    result = replace(
        result,
        distances=by_region_and_pair(tables, names),
        region_robustness=pd.concat(robustness, names=["region"]) if robustness else None,
    )
    shown = result.responding_regions[:MOST_SHOWN] if robustness else []
    regions = _regions(result, [names[place] for place in shown])
    comparisons = {}
    for place, region in zip(shown, regions, strict=True):
        if comparison := _compared(result, region):
            comparisons[place] = comparison
    return replace(result, region_comparisons=comparisons)


def _regions(result: GroupResult, names: list[str]) -> Iterator[_Region]:
    """Yield the members' summaries of each named region, reading them in batches."""
    for start in range(0, len(names), _BATCH):
        batch = names[start : start + _BATCH]
        by_member = (member.region_summaries(batch) for member in result.cohort.members)
        for region in zip(*by_member, strict=True):
            yield {index: summary for index, summary in enumerate(region) if summary is not None}


def _compared(result: GroupResult, region: _Region) -> Comparison | None:
    """Compare the hypotheses in one region, if there are any and two members have the region."""
    if not result.data.hypotheses or len(region) < 2:
        return None
    questions = [result.data.questions[index] for index in region]
    with warnings.catch_warnings(action="ignore"):  # The tests of the maps gave the same warnings.
        return compare_subjects(questions, list(region.values()))
