"""The report of one subject's atlas or searchlight."""

from functools import partial

import numpy as np

from ..._analysis.subject_result import SubjectResult
from ..._core.statistics.corrections import LEVEL
from ...plotting import plot_similarity
from ..drawing.brain_map import add_map, add_pvalue_map
from ..drawing.figures import CROSSVALIDATED, NO_RESPONSE, plot_in_grey, plot_standardised
from ..hypotheses import EVIDENCE, add_readings
from ..page import Report
from .facts import add_inputs
from .matrices import add_matrix


def add_region_results(report: Report, result: SubjectResult) -> None:
    if result.crossvalidation is not None:
        report.add_heading("Similarity")
        caption = f"All {result.unit} together. {CROSSVALIDATED}"
        add_matrix(report, caption, plot_standardised, result.crossvalidation.centred, result)
    if result.comparison is not None:
        _add_hypotheses(report, result)
    if result.fit is not None:
        _add_response(report, result)
    if result.similarity is not None:
        _add_matrices(report, result)
    if result.has_time_series:
        add_inputs(report, result)


def _add_hypotheses(report: Report, result: SubjectResult) -> None:
    comparison, unit = result.comparison, result.unit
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
    for name, log_bf in comparison.log_bf.items():
        pvalues = result.paint(comparison.corrected_pvalue[name])
        if (passes := pvalues <= LEVEL).any():
            caption = f"The evidence for {name}, where it passes when corrected."
            add_map(report, caption, result.space, result.paint(log_bf) * passes)
            add_pvalue_map(report, name, result.space, pvalues)
    add_readings(report, result.data.question.descriptions)


def _add_response(report: Report, result: SubjectResult) -> None:
    fractions, test = result.fit.signal_fraction_, result.response_test
    report.add_heading("The response")
    passes = result.responds if test else fractions > np.nanquantile(fractions, 0.9)
    where = "where the test for any response passes" if test else "in the highest tenth"
    caption = (
        f"The signal fraction, which is the share of variance that the design explains, {where}."
    )
    if passes.any():
        caveat = "" if test else "Not tested: noise alone gives such a map too"
        add_map(report, caption, result.space, result.paint(fractions * passes), caveat)
    else:
        report.add_text(f"None of the {result.unit} stands out, so no map is drawn.")
    if test:
        add_pvalue_map(report, "Any response", result.space, result.paint(test.corrected_pvalue))


def _add_matrices(report: Report, result: SubjectResult) -> None:
    report.add_heading("The fitted correlations")
    caption = f"The correlation between response patterns: the mean over all {result.unit}."
    plot = plot_similarity if result.responds.any() else partial(plot_in_grey, title=NO_RESPONSE)
    add_matrix(report, caption, plot, np.asarray(result.similarity), result)
    if result.region_crossvalidations:
        report.add_heading("The regions in which the design explains the most")
    for place, summary in result.region_crossvalidations.items():
        name = f"Region {result.fit.regions.names[place]}"
        caption = f"{name}: centred and cross-validated. Noise alone stays pale."
        add_matrix(report, caption, plot_standardised, summary.centred, result)
        fraction = result.fit.signal_fraction_[place]
        caption = f"{name}: the design explains {fraction:.2%} of the variance."
        add_matrix(report, caption, plot_similarity, result.fit.C_[place], result)
