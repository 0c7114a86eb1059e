"""The report of one subject's mask."""

from functools import partial

from ... import plotting
from ..._analysis.subject_result import SubjectResult
from ..brain_map import add_map
from ..distances import add_contrasts, add_distances
from ..drawing.figures import (
    CROSSVALIDATED,
    NO_RESPONSE,
    plot_in_grey,
    plot_intervals,
    plot_standardised,
)
from ..hypotheses import add_comparison, add_readings
from ..matrices import add_matrix
from ..page import Report
from .facts import add_inputs


def add_mask_results(report: Report, result: SubjectResult) -> None:
    if result.distances is not None:
        add_distances(report, result.distances, result.order)
    if result.contrasts is not None:
        add_contrasts(report, result.contrasts, result.asked_contrasts)
    if result.comparison is not None:
        add_comparison(report, result.comparison)
    add_readings(report, result.data.question.descriptions)
    report.add_heading("Similarity")
    if result.crossvalidation is not None and result.has_pairs:
        centred = result.crossvalidation.centred
        add_matrix(report, CROSSVALIDATED, plot_standardised, centred, result)
    if result.response_test is not None:
        caption = "The design against shifted copies of it. With noise alone it lies among them."
        report.add_figure(caption, plotting.plot_null_distribution, result.response_test)
    if result.similarity is not None and result.has_time_series:
        _add_fitted_correlations(report, result)
        _add_intervals(report, result)
    elif result.similarity is not None:
        caption = "The fitted correlation between the centred patterns. Noise alone gives some too."
        add_matrix(report, caption, plotting.plot_similarity, result.similarity, result)
    if result.has_time_series:
        add_inputs(report, result)
        _add_fit(report, result)


def _add_fitted_correlations(report: Report, result: SubjectResult) -> None:
    report.add_heading("The fitted correlations")
    caption = (
        "The correlation between whole patterns: 1 for the same, 0 for unrelated. A response that "
        "all conditions share raises every entry."
    )
    plot = plotting.plot_similarity if result.responds else partial(plot_in_grey, title=NO_RESPONSE)
    add_matrix(report, caption, plot, result.fit.C_, result)
    if result.noise_fit is not None:
        caption = (
            "What noise alone gives: the same fit, with the response removed and the design "
            "shifted. Strong structure is by itself no sign of a response."
        )
        plot = partial(plot_in_grey, title="Noise alone")
        add_matrix(report, caption, plot, result.noise_fit.C_, result)


def _add_intervals(report: Report, result: SubjectResult) -> None:
    if result.intervals is None:
        if result.has_pairs:
            report.add_text("For an interval around each similarity, pass --resamples 20.")
        return
    caption = (
        f"Each similarity's 95% interval, from {result.options.tests.resamples} fits of responses "
        "like these, planted in this subject's noise. Grey ones include zero, as nearly all do "
        "with noise alone."
    )
    plot = partial(plot_intervals, conditions=result.conditions)
    report.add_figure(caption, plot, (result.similarity, *result.intervals), wide=True)


def _add_fit(report: Report, result: SubjectResult) -> None:
    caption = (
        "Each voxel's signal-to-noise ratio (SNR) over the typical voxel's, where it is above two. "
        "Noise alone can spread it that far."
    )
    snr = result.fit.nSNR_
    add_map(report, caption, result.space, snr * (snr > 2), "" if result.responds else NO_RESPONSE)
    caption = "The course of the fit: it should level off."
    report.add_figure(caption, plotting.plot_objective, result.fit)
