"""The part of a group's report that tests each region or sphere."""

from typing import Any

import numpy as np

from ..._analysis.group.peaks import Peak
from ..._analysis.group.result import GroupResult
from ..._core.statistics.corrections import LEVEL
from ...reprsimil import GroupMap
from ..drawing.brain_map import add_pvalue_map
from ..hypotheses import EVIDENCE
from ..page import Report
from .verdict import drawn_pvalues

_MOST_ROWS = 20


def add_maps(report: Report, result: GroupResult) -> None:
    places, tests = result.regions, result.map_tests
    assert places is not None
    report.add_heading("Maps")
    if places.neighbours_failure:
        cause = places.neighbours_failure
        report.add_text(f"There is no cluster enhancement, and no table of peaks. {cause}")
    if places.space is not None:
        for name, test in tests.items():
            title = name if test.tfce_pvalue is None else f"{name}, with cluster enhancement"
            add_pvalue_map(report, title, places.space, places.paint(drawn_pvalues(test)))
    if result.hypothesis_maps and not result.cohort.outdated:
        report.add_text(f"{EVIDENCE} What is tested is each subject's standard score.")
    if tests:
        _add_counts(report, tests, len(places), result.unit)
    if places.names:
        _add_strongest_regions(report, tests, places.names)
    add_peaks(report, result.peaks or [], "the maximum")


def add_peaks(report: Report, peaks: list[Peak], method: str) -> None:
    """`method` names the correction of the family-wise error."""
    if not peaks:
        return
    some = f" (the {_MOST_ROWS} highest of {len(peaks)})" if len(peaks) > _MOST_ROWS else ""
    report.add_text(f"The peak of each cluster that passes any of the corrections{some}:")
    header = ["Tested", "Place", "Size", "t", f"p, by {method}", "p, by TFCE", "p, by FDR"]
    highest = sorted(peaks, key=lambda peak: -abs(peak.t))[:_MOST_ROWS]
    report.add_table(header, highest)


def _add_counts(report: Report, tests: dict[str, GroupMap], n_places: int, unit: str) -> None:
    first = next(iter(tests.values()))
    corrections = {"corrected_pvalue": "the maximum t"}
    if first.tfce_pvalue is not None:
        corrections["tfce_pvalue"] = "threshold-free cluster enhancement (TFCE)"
    corrections["fdr_pvalue"] = "the false discovery rate (FDR)"
    report.add_text(
        f"Each map is tested over subjects by {first.n_flips:,} sign flips, and is corrected for "
        f"the {n_places:,} {unit}, but not for the number of maps. The table counts the {unit} "
        f"with p ≤ {LEVEL} under each correction."
    )
    rows: list[list[Any]] = []
    for name, test in tests.items():
        peak = np.argmax(np.nan_to_num(test.t, nan=-np.inf))
        counts = (int(np.sum(getattr(test, one) <= LEVEL)) for one in corrections)
        rows.append([name, *counts, test.t[peak], test.corrected_pvalue[peak]])
    by_correction = (f"By {method}" for method in corrections.values())
    report.add_table(["Tested", *by_correction, "Highest t", "Its corrected p"], rows)


def _add_strongest_regions(report: Report, tests: dict[str, GroupMap], names: list[str]) -> None:
    rows = [
        [name, names[place], test.t[place], test.corrected_pvalue[place]]
        for name, test in tests.items()
        for place in np.argsort(-test.t)[:_MOST_ROWS]
        if test.corrected_pvalue[place] <= LEVEL
    ]
    if rows:
        report.add_table(["Tested", "Strongest regions", "t", "Corrected p"], rows)
