"""The part of a group's report that says whose shares differ."""

from functools import partial

import numpy as np

from ..._analysis.group.differences import Differences
from ..._analysis.group.places import Places
from ..._core.statistics.corrections import LEVEL
from ..drawing.brain_map import add_pvalue_map
from ..drawing.figures import plot_shares
from ..page import Report
from .maps import add_peaks

_MEANING = (
    "A hypothesis's share is the part of the patterns' variance that it explains. Unlike evidence, "
    "it hardly depends on the signal-to-noise ratio. It is a ratio of means over subjects, and "
    "its two-sided p comes from the jackknife; p is not corrected for the number of hypotheses."
)
_COLUMNS = ["Difference or slope", "Standard error", "p"]


def add_differences(report: Report, found: Differences, places: Places | None) -> None:
    report.add_heading(f"Differences: {found.design.name}")
    report.add_text(_MEANING)
    if places is None:
        _add_mask(report, found)
    elif found.tested:
        _add_places(report, found, places)


def _add_mask(report: Report, found: Differences) -> None:
    rows = ([name, *test.estimate, *test.se, *test.pvalue] for name, test in found.tests.items())
    report.add_table(["Hypothesis", *_COLUMNS], rows)
    if found.design.groups is None or found.variances is None or not found.tested:
        return
    is_tested = [name in found.tested for name in found.tests]
    caption = "Each group's share, with its standard error. A point is one subject's own ratio."
    plot = partial(plot_shares, hypotheses=list(found.tested), groups=found.design.groups)
    report.add_figure(caption, plot, [variances[:, is_tested] for variances in found.variances])


def _add_places(report: Report, found: Differences, places: Places) -> None:
    counts = []
    for name, fdr_pvalue in found.fdr_pvalues.items():
        corrected = found.tests[name].corrected_pvalue
        counts.append([name, int(np.sum(corrected <= LEVEL)), int(np.sum(fdr_pvalue <= LEVEL))])
        if places.space is not None:
            add_pvalue_map(report, f"The share of {name}", places.space, places.paint(corrected))
    header = ["Hypothesis", "Places that pass Holm's correction", "At a false discovery rate of 5%"]
    report.add_table(header, counts)
    add_peaks(report, found.peaks or [], "Holm's method")
    rows = found.rows_by_region(places.names) if places.names else []
    if passing := [row for row in rows if row[-2] <= LEVEL]:
        report.add_table(["Hypothesis", "Region", *_COLUMNS, "By Holm's method", "By FDR"], passing)
