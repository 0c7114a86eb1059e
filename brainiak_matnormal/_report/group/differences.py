"""The part of a group's report that compares shares between groups or sessions."""

from functools import partial
from typing import Any

import numpy as np

from ..._analysis.group.differences import Differences
from ..._analysis.group.places import Places
from ..._analysis.group.result import GroupResult
from ..._core.statistics.corrections import LEVEL, false_discovery_rate
from ...reprsimil import ShareTest
from ..brain_map import add_test_map
from ..drawing.figures import plot_shares
from ..headlines import count_phrase
from ..page import Report
from .maps import add_peaks, untested_places

_MEANING = (
    "The share of a hypothesis is the fraction of the pattern variance that it explains. Unlike "
    "the evidence, it hardly depends on the signal-to-noise ratio. A group's share is the mean "
    "explained variance divided by the mean total variance. The p-values come from two-sided "
    "tests across subjects, and are not corrected for the number of hypotheses."
)
_COLUMNS = ["Difference or slope", "Standard error", "p"]
_UNIQUE = (
    "The unique share controls for the other hypotheses. The summary at the top uses it, because "
    "a hypothesis that merely resembles the true one also shows a difference in its ordinary share."
)
_NO_VARIANCE = "the patterns have no reliable variance in some group, or too few subjects have data"


def add_differences(report: Report, result: GroupResult) -> None:
    """Add the tests that ``--between`` and ``--paired`` ask for."""
    differences = result.differences
    assert differences is not None
    wording = differences.design.wording
    report.add_heading("Differences in the variance explained")
    report.add_text(f"This section tests the {wording.effect}.")
    report.add_text(f"{_MEANING} {_UNIQUE}" if differences.unique_tests else _MEANING)
    if wording.estimate_meaning:
        report.add_text(wording.estimate_meaning)
    participants = result.data.participants
    if participants is not None and participants.descriptions:
        report.add_table(["Variable", "Interpreted as"], participants.descriptions.items())
    if result.regions is None:
        _add_mask(report, differences)
    elif differences.tested:
        _add_places(report, result, differences, result.regions)
    if not result.is_searchlight:
        _add_pairs_of_groups(report, differences.rows_by_pair(result.regions))


def _add_pairs_of_groups(report: Report, rows: list[list[Any]]) -> None:
    if not rows:
        return
    report.add_text(
        "The table compares each pair of groups. Its p-values are Holm-corrected for the number "
        "of pairs."
    )
    header = [
        "Hypothesis",
        "Region",
        "First group",
        "Second group",
        "Share in the first",
        "Share in the second",
        "Difference",
        "Standard error",
        "p",
    ]
    report.add_table(header, rows, is_sortable=True)


def _add_mask(report: Report, differences: Differences) -> None:
    rows = [
        [name, *test.estimate, *test.se, *test.pvalue]
        for name, test in _by_title(differences).items()
    ]
    report.add_table(["Hypothesis", *_COLUMNS], rows)
    if differences.design.groups is None or differences.variances is None or not differences.tested:
        return
    is_tested = [name in differences.tested for name in differences.tests]
    caption = (
        "The share in each group, with its standard error. Each point is one subject's ratio of "
        "explained to total variance."
    )
    plot = partial(
        plot_shares, hypotheses=list(differences.tested), groups=differences.design.groups
    )
    report.add_figure(
        caption, plot, [variances[:, is_tested] for variances in differences.variances]
    )


def _add_places(
    report: Report, result: GroupResult, differences: Differences, places: Places
) -> None:
    """Add the counts, maps and peaks of the tests in an atlas or a searchlight."""
    tests = _by_title(differences)
    _add_counts(report, tests, result.unit)
    report.add_list(untested_places(differences.leading, places, _NO_VARIANCE))
    for name, test in differences.leading.items():
        add_test_map(
            report,
            result,
            tested=f"The {differences.leading_measure} of {name}",
            meaning="-log10 p of the difference or slope",
            statistics=-np.log10(np.maximum(test.pvalue, 1e-300)),
            pvalues=test.corrected_pvalue,
        )
    add_peaks(report, differences.peaks or [], "Holm")
    if places.names:
        _add_significant_regions(report, tests, places)


def _add_counts(report: Report, tests: dict[str, ShareTest], unit: str) -> None:
    rows = []
    for title, test in tests.items():
        n_by_holm = int(np.sum(test.corrected_pvalue <= LEVEL))
        n_by_fdr = int(np.sum(false_discovery_rate(test.pvalue) <= LEVEL))
        rows.append([title, count_phrase(test.pvalue, unit), n_by_holm, n_by_fdr])
    header = ["Hypothesis", "Corrected over", "Significant (Holm)", "Significant (FDR)"]
    report.add_table(header, rows)


def _add_significant_regions(report: Report, tests: dict[str, ShareTest], places: Places) -> None:
    rows = []
    for title, test in tests.items():
        for place, corrected_pvalue in enumerate(test.corrected_pvalue):
            if corrected_pvalue <= LEVEL:
                values = [test.estimate[place], test.se[place], test.pvalue[place]]
                rows.append([title, places.name_of(place), *values, corrected_pvalue])
    if rows:
        report.add_table(["Hypothesis", "Region", *_COLUMNS, "Corrected p"], rows, is_sortable=True)


def _by_title(differences: Differences) -> dict[str, ShareTest]:
    """Return the tests of both shares and unique shares, by their titles in the tables."""
    unique = {f"{name}, unique share": test for name, test in differences.unique_tests.items()}
    return differences.tests | unique
