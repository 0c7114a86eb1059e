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
        caption = (
            "The test for any response: the variance that the real design explains (line), and "
            "that time-shifted surrogate designs explain (histogram). With noise alone, the line "
            "falls within the histogram."
        )
        report.add_figure(caption, plotting.plot_null_distribution, result.response_test)
    if result.similarity is not None and result.has_time_series:
        _add_fitted_correlations(report, result)
        _add_intervals(report, result)
    elif result.similarity is not None:
        caption = (
            "The fitted correlation between the patterns, after their mean is removed. Noise alone "
            "also gives nonzero correlations."
        )
        add_matrix(report, caption, plotting.plot_similarity, result.similarity, result)
    if result.has_time_series:
        add_inputs(report, result)
        _add_fit(report, result)


def _add_fitted_correlations(report: Report, result: SubjectResult) -> None:
    report.add_heading("The fitted correlations")
    caption = (
        "The fitted correlation between the patterns, without removing their mean: 1 for identical "
        "patterns and 0 for unrelated ones. A response that is common to all conditions raises "
        "every entry."
    )
    plot = plotting.plot_similarity if result.responds else partial(plot_in_grey, title=NO_RESPONSE)
    add_matrix(report, caption, plot, result.fit.C_, result)
    if result.noise_fit is not None:
        caption = (
            "For comparison, the same model fitted to noise: the response was removed from the "
            "data and the design was shifted in time. Strong structure in a fitted matrix does not "
            "by itself show that there is a response."
        )
        plot = partial(plot_in_grey, title="Noise alone")
        add_matrix(report, caption, plot, result.noise_fit.C_, result)


def _add_intervals(report: Report, result: SubjectResult) -> None:
    if result.intervals is None:
        if result.has_pairs:
            report.add_text(
                "To get a confidence interval for each correlation, pass --resamples 20."
            )
        return
    caption = (
        "The 95% confidence interval of each correlation, from "
        f"{result.options.tests.resamples} fits to simulated data: responses like the fitted ones, "
        "added to this subject's noise. Grey intervals include zero, as nearly all would with "
        "noise alone."
    )
    plot = partial(plot_intervals, conditions=result.conditions)
    report.add_figure(caption, plot, (result.similarity, *result.intervals), wide=True)


def _add_fit(report: Report, result: SubjectResult) -> None:
    """Add the map of the SNR and the convergence of the fit."""
    caption = (
        "Each voxel's signal-to-noise ratio (SNR), relative to the typical voxel. Only values "
        "above 2 are shown, because noise alone can produce values up to that."
    )
    snr = result.fit.nSNR_
    caveat = "" if result.responds else NO_RESPONSE
    add_map(report, caption, result.space, snr * (snr > 2), caveat)
    caption = "Convergence of the fit: the objective at each iteration. It should level off."
    report.add_figure(caption, plotting.plot_objective, result.fit)
