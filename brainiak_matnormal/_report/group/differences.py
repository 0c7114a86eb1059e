"""The part of a group's report that says whose shares differ."""

from functools import partial

import numpy as np

from ..._analysis.group.differences import Differences
from ..._analysis.group.places import Places
from ..._analysis.group.result import GroupResult
from ..._core.statistics.corrections import LEVEL, false_discovery_rate
from ...reprsimil import ShareTest
from ..brain_map import add_test_map
from ..drawing.figures import plot_shares
from ..headlines import counted
from ..page import Report
from .maps import add_peaks, untested_places

_MEANING = (
    "A hypothesis's share is the part of the patterns' variance that it explains. Unlike evidence, "
    "it hardly depends on the signal-to-noise ratio. It is a ratio of means over subjects, and "
    "its two-sided p is from a test over subjects; p is not corrected for the number of hypotheses."
)
_COLUMNS = ["Difference or slope", "Standard error", "p"]
_UNIQUE = (
    "The unique share has the other hypotheses as controls. The verdict uses it, because the plain "
    "share of a hypothesis that only resembles the true one differs between groups too."
)
_NO_VARIANCE = "the patterns show no variance to share in some group, or too few subjects have data"


def add_differences(report: Report, result: GroupResult) -> None:
    found = result.differences
    assert found is not None
    report.add_heading(f"Differences: {found.design.name}")
    report.add_text(f"{_MEANING} {_UNIQUE}" if found.unique_tests else _MEANING)
    if result.data.participants is not None and result.data.participants.descriptions:
        report.add_table(["Variable", "Taken as"], result.data.participants.descriptions.items())
    if result.regions is None:
        _add_mask(report, found)
    elif found.tested:
        _add_places(report, result, found, result.regions)
    if not result.is_searchlight and (rows := found.rows_by_pair(result.regions)):
        report.add_text("Each two groups, with p corrected for the pairs by Holm's method:")
        header = ["Hypothesis", "In", "First", "Second", "First's share", "Second's share"]
        report.add_table([*header, "Difference", *_COLUMNS[1:]], rows, is_sortable=True)


def _add_mask(report: Report, found: Differences) -> None:
    rows = [
        [name, *test.estimate, *test.se, *test.pvalue] for name, test in _by_title(found).items()
    ]
    report.add_table(["Share", *_COLUMNS], rows)
    if found.design.groups is None or found.variances is None or not found.tested:
        return
    is_tested = [name in found.tested for name in found.tests]
    caption = "Each group's share, with its standard error. A point is one subject's own ratio."
    plot = partial(plot_shares, hypotheses=list(found.tested), groups=found.design.groups)
    report.add_figure(caption, plot, [variances[:, is_tested] for variances in found.variances])


def _add_places(report: Report, result: GroupResult, found: Differences, places: Places) -> None:
    tests = _by_title(found)
    counts = []
    for title, test in tests.items():
        corrections = test.corrected_pvalue, false_discovery_rate(test.pvalue)
        passing = (int(np.sum(pvalues <= LEVEL)) for pvalues in corrections)
        counts.append([title, counted(test.pvalue, result.unit), *passing])
    header = ["Share", "Corrected over", "Significant by Holm's method", "By FDR"]
    report.add_table(header, counts)
    report.add_list(untested_places(found.leading, places, _NO_VARIANCE))
    for name, test in found.leading.items():
        title = f"The {'unique ' if found.unique_tests else ''}share of {name}"
        strength = -np.log10(np.maximum(test.pvalue, 1e-300))
        meaning = "difference's -log10 p"
        add_test_map(report, result, title, meaning, strength, test.corrected_pvalue)
    add_peaks(report, found.peaks or [], "Holm's method")
    rows = [
        [
            title,
            places.name_of(place),
            *(x[place] for x in (test.estimate, test.se, test.pvalue)),
            p,
        ]
        for title, test in tests.items()
        for place, p in enumerate(test.corrected_pvalue if places.names else [])
        if p <= LEVEL
    ]
    if rows:
        report.add_table(["Share", "In", *_COLUMNS, "Corrected p"], rows, is_sortable=True)


def _by_title(found: Differences) -> dict[str, ShareTest]:
    return found.tests | {f"{name}, unique": test for name, test in found.unique_tests.items()}
