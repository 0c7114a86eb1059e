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

#: So many regions of every subject are in memory at once.
_BATCH = 16

#: The summaries of one region, by the place of each member who has it.
_Region = dict[int, CrossValidation]


def with_mask_distances(result: GroupResult, summaries: list[CrossValidation]) -> GroupResult:
    if len(result.conditions) > 1 and not result.cohort.has_single_trials:
        result = replace(result, distances=group_distances(summaries))
    contrasts = {}
    for name in result.data.contrasts:
        groups = [question.contrasts[name].groups for question in result.data.questions]
        contrasts[name] = group_distances(summaries, groups=groups)
    return replace(result, contrasts=contrasts or None)


def with_region_distances(result: GroupResult, names: list[str]) -> GroupResult:
    """Add each region's distances and robustness, and the comparisons of those that respond."""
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
    compared = zip(shown, (_compared(result, region) for region in regions), strict=True)
    return replace(result, region_comparisons={place: one for place, one in compared if one})


def _regions(result: GroupResult, names: list[str]) -> Iterator[_Region]:
    for start in range(0, len(names), _BATCH):
        batch = names[start : start + _BATCH]
        for region in zip(*(x.region_summaries(batch) for x in result.cohort.members), strict=True):
            yield {index: summary for index, summary in enumerate(region) if summary is not None}


def _compared(result: GroupResult, region: _Region) -> Comparison | None:
    if not result.data.hypotheses or len(region) < 2:
        return None
    questions = [result.data.questions[index] for index in region]
    with warnings.catch_warnings(action="ignore"):  # The maps' tests have given them once.
        return compare_subjects(questions, list(region.values()))
