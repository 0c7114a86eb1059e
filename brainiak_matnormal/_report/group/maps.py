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
from ..headlines import count_phrase
from ..hypotheses import CHECKS, EVIDENCE, NEW_STIMULI, ROBUSTNESS_HEADING, check_headings
from ..page import Report, abridged
from .verdict import drawn_pvalues

_MOST_ROWS = 20


def add_maps(report: Report, result: GroupResult) -> None:
    """Add the t-map of each test, the counts of significant regions, and the clusters' peaks."""
    places = result.regions
    tests = result.map_tests
    assert places is not None
    report.add_heading("Maps")
    if places.neighbours_failure:
        cause = places.neighbours_failure
        report.add_text(f"Cluster enhancement and the table of peaks were skipped. {cause}")
    for name, test in tests.items():
        title = name if test.tfce_pvalue is None else f"{name}, with cluster enhancement"
        add_test_map(report, result, title, "group t statistic", test.t, drawn_pvalues(test))
    if result.hypothesis_maps and not result.cohort.outdated:
        report.add_text(f"{EVIDENCE} The group test is applied to the subjects' z-scores.")
    if tests:
        _add_counts(report, tests, result.unit)
        report.add_list(untested_places(tests, places, "fewer than two subjects have a score"))
    add_peaks(report, result.peaks or [], "maximum t")


def add_peaks(report: Report, peaks: list[Peak], method: str) -> None:
    """Add a table of the clusters' peaks. `method` names the family-wise error correction."""
    if not peaks:
        return
    text = "The table lists the peak of each cluster that is significant under any correction."
    if len(peaks) > _MOST_ROWS:
        text += f" Only the {_MOST_ROWS} highest of {len(peaks)} peaks are shown."
    report.add_text(text)
    header = ["Test", "Location", "Cluster size", "t", f"p ({method})", "p (TFCE)", "p (FDR)"]
    highest = sorted(peaks, key=lambda peak: -abs(peak.t))[:_MOST_ROWS]
    report.add_table(header, highest)


def _add_counts(report: Report, tests: dict[str, GroupMap], unit: str) -> None:
    """Add a table of how many regions or spheres are significant under each correction."""
    first_test = next(iter(tests.values()))
    corrections = {"corrected_pvalue": "the maximum t"}
    if first_test.tfce_pvalue is not None:
        corrections["tfce_pvalue"] = "threshold-free cluster enhancement (TFCE)"
    corrections["fdr_pvalue"] = "the false discovery rate (FDR)"
    report.add_text(
        "Each map is tested across subjects by a permutation test with "
        f"{first_test.n_flips:,} sign flips. The p-values are corrected over "
        f"{count_phrase(first_test.pvalue, unit)}, but not for the number of maps. The table "
        f"counts the {unit} with p ≤ {LEVEL} under each correction."
    )
    rows: list[list[Any]] = []
    for name, test in tests.items():
        peak = np.argmax(np.nan_to_num(test.t, nan=-np.inf))
        counts = [int(np.sum(getattr(test, attribute) <= LEVEL)) for attribute in corrections]
        rows.append([name, *counts, test.t[peak], test.corrected_pvalue[peak]])
    count_headings = [f"Significant by {method}" for method in corrections.values()]
    report.add_table(["Test", *count_headings, "Peak t", "Corrected p at the peak"], rows)


def untested_places(tests: Mapping[str, Any], places: Places, reason: str) -> list[str]:
    """Return a note for each test whose `pvalue` is NaN in some regions or spheres."""
    notes = []
    for name, test in tests.items():
        untested = np.flatnonzero(np.isnan(test.pvalue))
        if not untested.size:
            continue
        if places.names:
            listing = ", ".join(abridged([places.names[place] for place in untested]))
            where = f"{len(untested)} of the {len(places)} regions ({listing})"
        else:
            where = f"{len(untested):,} of the {len(places):,} spheres"
        notes.append(f"{name!r} could not be tested in {where}, where {reason}.")
    return notes


def add_atlas(report: Report, result: GroupResult) -> None:
    """Add the table of regions, figures of the significant ones, and the robustness checks."""
    add_region_table(report, result, _region_columns(result))
    corrected_pvalues = {
        name: maps.test.corrected_pvalue
        for name, maps in (result.hypothesis_maps or {}).items()
        if maps.test
    }
    add_each_region(report, result, corrected_pvalues)
    robustness = result.region_robustness
    if robustness is None:
        return
    report.add_heading(ROBUSTNESS_HEADING)
    report.add_text(
        f"{CHECKS} {NEW_STIMULI} These p-values are not corrected for the number of regions. A "
        "check is n/a if there are too few conditions for it."
    )
    header = ["Region", "Hypothesis", *check_headings(robustness, result.data.metric)]
    rows = [
        [region, hypothesis, *pvalues]
        for (region, hypothesis), *pvalues in robustness.sort_values("pvalue").itertuples()
    ]
    report.add_table(header, rows, is_sortable=True)


def _region_columns(result: GroupResult) -> dict[str, Any]:
    assert result.region_means is not None
    columns: dict[str, Any] = {"Subjects": result.region_means.n_subjects.astype(int)}
    for name, contrast in (result.contrast_maps or {}).items():
        columns[f"{result.asked_contrasts[name].title}: distance"] = contrast.distance.mean
    for name, maps in (result.hypothesis_maps or {}).items():
        if maps.share is not None:
            columns[f"{name}: share"] = maps.share
    for name, test in result.map_tests.items():
        columns[f"{name}: p"] = test.corrected_pvalue
    return columns
