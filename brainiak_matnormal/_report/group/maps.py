"""The part of a group's report that tests each region or sphere."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._analysis.group.peaks import Peak
from ..._analysis.group.places import Places
from ..._analysis.group.result import GroupResult
from ..._core.statistics.corrections import LEVEL
from ...reprsimil import GroupMap
from ..atlas import add_each_region, add_region_table
from ..brain_map import add_test_map
from ..headlines import counted
from ..hypotheses import CHECKS, EVIDENCE, NEW_STIMULI, check_headings
from ..page import Report, abridged
from .verdict import drawn_pvalues

_MOST_ROWS = 20


def add_maps(report: Report, result: GroupResult) -> None:
    places = result.regions
    tests = result.map_tests
    assert places is not None
    report.add_heading("Maps")
    if places.neighbours_failure:
        cause = places.neighbours_failure
        report.add_text(f"There is no cluster enhancement, and no table of peaks. {cause}")
    for name, test in tests.items():
        title = name if test.tfce_pvalue is None else f"{name}, with cluster enhancement"
        add_test_map(report, result, title, "group's t", test.t, drawn_pvalues(test))
    if result.hypothesis_maps and not result.cohort.outdated:
        report.add_text(f"{EVIDENCE} What is tested is each subject's standard score.")
    if tests:
        _add_counts(report, tests, result.unit)
        report.add_list(untested_places(tests, places, "fewer than two subjects have a score"))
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


def _add_counts(report: Report, tests: dict[str, GroupMap], unit: str) -> None:
    first = next(iter(tests.values()))
    corrections = {"corrected_pvalue": "the maximum t"}
    if first.tfce_pvalue is not None:
        corrections["tfce_pvalue"] = "threshold-free cluster enhancement (TFCE)"
    corrections["fdr_pvalue"] = "the false discovery rate (FDR)"
    report.add_text(
        f"Each map is tested over subjects by {first.n_flips:,} sign flips, and is corrected for "
        f"{counted(first.pvalue, unit)}, but not for the number of maps. The table counts the "
        f"{unit} with p ≤ {LEVEL} under each correction."
    )
    rows: list[list[Any]] = []
    for name, test in tests.items():
        peak = np.argmax(np.nan_to_num(test.t, nan=-np.inf))
        counts = (int(np.sum(getattr(test, one) <= LEVEL)) for one in corrections)
        rows.append([name, *counts, test.t[peak], test.corrected_pvalue[peak]])
    by_correction = (f"By {method}" for method in corrections.values())
    report.add_table(["Tested", *by_correction, "Highest t", "Its corrected p"], rows)


def untested_places(tests: Mapping[str, Any], places: Places, reason: str) -> list[str]:
    """Say which places a correction does not cover. Each test has a `pvalue` for each place."""
    notes = []
    for name, test in tests.items():
        if (untested := np.flatnonzero(np.isnan(test.pvalue))).size:
            which = f"{len(untested):,} of the {len(places):,} spheres"
            if places.names:
                listing = ", ".join(abridged([places.names[place] for place in untested]))
                which = f"{len(untested)} of the {len(places)} regions ({listing})"
            notes.append(f"{name!r} was not tested in {which}, because there {reason}.")
    return notes


def add_atlas(report: Report, result: GroupResult) -> None:
    """Add the table of regions, each responding region's figures, and the checks."""
    assert result.region_means is not None
    columns: dict[str, Any] = {"Subjects": result.region_means.n_subjects.astype(int)}
    for name, contrast in (result.contrast_maps or {}).items():
        columns[f"{result.asked_contrasts[name].title}: distance"] = contrast.distance.mean
    hypotheses = result.hypothesis_maps or {}
    columns |= {f"{name}: share": x.share for name, x in hypotheses.items() if x.share is not None}
    columns |= {f"{name}: p": test.corrected_pvalue for name, test in result.map_tests.items()}
    add_region_table(report, result, columns)
    pvalues = {name: x.test.corrected_pvalue for name, x in hypotheses.items() if x.test}
    add_each_region(report, result, pvalues)
    if (table := result.region_robustness) is not None:
        report.add_heading("What the results survive")
        report.add_text(
            f"{CHECKS} {NEW_STIMULI} These p-values are not corrected for the number of regions. A "
            "check is n/a if there are too few conditions for it."
        )
        header = ["Region", "Hypothesis", *check_headings(table, result.data.metric)]
        rows = ([*row[0], *row[1:]] for row in table.sort_values("pvalue").itertuples())
        report.add_table(header, rows, is_sortable=True)
