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
        "The crossnobis distance between the two sides is tested one-sided, and corrected for the "
        f"number of {result.unit} by Holm's method, but not for the number of contrasts."
    )
    for name, table in (result.contrasts or {}).items():
        title = result.asked_contrasts[name].title
        pvalues = table["corrected_pvalue"].to_numpy()
        add_test_map(report, result, title, "z of the distance", table["z"].to_numpy(), pvalues)


def _add_hypotheses(report: Report, result: SubjectResult) -> None:
    comparison = result.comparison
    unit = result.unit
    report.add_heading("Hypotheses")
    report.add_text(
        f"{EVIDENCE} The p-values come from permuting the conditions' labels, and are corrected "
        f"for the number of {unit}, but not of hypotheses."
    )
    header = [
        "Hypothesis",
        "Median evidence",
        "Highest",
        f"{unit.capitalize()} where it is best, and above zero",
        f"{unit.capitalize()} with corrected p ≤ {LEVEL}",
    ]
    report.add_table(header, result.hypotheses_overview)
    for name, score in comparison.score.items():
        add_test_map(
            report, result, name, "standard score", score, comparison.corrected_pvalue[name]
        )


def _add_response(report: Report, result: SubjectResult) -> None:
    fractions = result.fit.signal_fraction_
    test = result.response_test
    report.add_heading("The response")
    meaning = "signal fraction, which is the fraction of variance that the design explains"
    if test is not None:
        add_test_map(report, result, "Any response", meaning, fractions, test.corrected_pvalue)
        return
    caveat = "Not tested: noise alone gives such a map too"
    values = result.paint(fractions)
    add_map(report, f"The {meaning}.", result.space, values, caveat, result.is_searchlight)


def _add_mean_similarity(report: Report, result: SubjectResult) -> None:
    report.add_heading("The fitted correlations")
    caption = f"The correlation between response patterns: the mean over all {result.unit}."
    plot = plot_similarity if result.responds.any() else partial(plot_in_grey, title=NO_RESPONSE)
    add_matrix(report, caption, plot, np.asarray(result.similarity), result)
