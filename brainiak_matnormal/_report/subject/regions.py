"""The report of one subject's atlas or searchlight."""

from functools import partial
from typing import Any

import numpy as np

from ..._analysis.subject_result import SubjectResult
from ..._core.statistics.corrections import LEVEL
from ...plotting import plot_similarity
from ..atlas import add_each_region, add_region_table
from ..brain_map import add_map, add_test_map
from ..drawing.figures import NO_RESPONSE, plot_in_grey
from ..hypotheses import EVIDENCE, add_readings
from ..matrices import add_matrix
from ..page import Report
from .facts import add_inputs


def add_region_results(report: Report, result: SubjectResult) -> None:
    if result.is_atlas:
        add_region_table(report, result, _columns(result))
        add_each_region(report, result, getattr(result.comparison, "corrected_pvalue", {}))
    if result.contrasts is not None:
        _add_contrasts(report, result)
    if result.comparison is not None:
        _add_hypotheses(report, result)
    add_readings(report, result.data.question.descriptions)
    if result.fit is not None:
        _add_response(report, result)
    if result.similarity is not None:
        _add_mean_similarity(report, result)
    if result.has_time_series:
        add_inputs(report, result)


def _columns(result: SubjectResult) -> dict[str, Any]:
    """Return the columns of the table of regions, by their headings."""
    columns: dict[str, Any] = {"Voxels": list(map(len, result.regions or []))}
    if result.fit is not None:
        columns["Signal fraction (%)"] = 100 * result.fit.signal_fraction_
    if result.response_test is not None:
        columns["Any response: p"] = result.response_test.corrected_pvalue
    for name, table in (result.contrasts or {}).items():
        title = result.asked_contrasts[name].title
        columns[f"{title}: distance"] = table["distance"].to_numpy()
        columns[f"{title}: p"] = table["corrected_pvalue"].to_numpy()
    for name in result.data.question.hypotheses:
        columns[f"{name}: share"] = result.comparison.share[name]
        columns[f"{name}: p"] = result.comparison.corrected_pvalue[name]
    return columns


def _add_contrasts(report: Report, result: SubjectResult) -> None:
    report.add_heading("Contrasts")
    report.add_text(
        "The crossnobis distance between the two sides of each contrast is tested against zero "
        f"(one-sided). The p-values are Holm-corrected for the number of {result.unit}, but not "
        "for the number of contrasts."
    )
    for name, table in (result.contrasts or {}).items():
        title = result.asked_contrasts[name].title
        pvalues = table["corrected_pvalue"].to_numpy()
        add_test_map(
            report, result, title, "z-score of the distance", table["z"].to_numpy(), pvalues
        )


def _add_hypotheses(report: Report, result: SubjectResult) -> None:
    comparison = result.comparison
    unit = result.unit
    report.add_heading("Hypotheses")
    report.add_text(
        f"{EVIDENCE} The p-values come from a permutation test of the condition labels. They are "
        f"corrected for the number of {unit}, but not for the number of hypotheses."
    )
    header = [
        "Hypothesis",
        "Median evidence",
        "Highest evidence",
        f"{unit.capitalize()} where it is the best hypothesis and has positive evidence",
        f"{unit.capitalize()} with corrected p ≤ {LEVEL}",
    ]
    report.add_table(header, result.hypotheses_overview)
    for name, score in comparison.score.items():
        pvalues = comparison.corrected_pvalue[name]
        add_test_map(report, result, name, "standard score (z)", score, pvalues)


def _add_response(report: Report, result: SubjectResult) -> None:
    fractions = result.fit.signal_fraction_
    test = result.response_test
    report.add_heading("Response to the design")
    meaning = "signal fraction (the fraction of variance that the design explains)"
    if test is not None:
        add_test_map(report, result, "Any response", meaning, fractions, test.corrected_pvalue)
        return
    caveat = "Not tested: noise alone can give a similar map"
    values = result.paint(fractions)
    add_map(report, f"The {meaning}.", result.space, values, caveat, result.is_searchlight)


def _add_mean_similarity(report: Report, result: SubjectResult) -> None:
    report.add_heading("The fitted correlations")
    caption = f"The fitted correlation between response patterns, averaged over all {result.unit}."
    plot = plot_similarity if result.responds.any() else partial(plot_in_grey, title=NO_RESPONSE)
    add_matrix(report, caption, plot, np.asarray(result.similarity), result)
