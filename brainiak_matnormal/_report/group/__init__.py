"""The group's report."""

from functools import partial
from typing import Any

from ..._analysis.group.result import GroupResult
from ..._options import in_use
from ..distances import add_contrasts, add_distances
from ..drawing.figures import (
    CROSSVALIDATED,
    plot_errors,
    plot_in_grey,
    plot_intervals,
    plot_matrix,
    plot_standardised,
)
from ..hypotheses import add_comparison, add_readings
from ..matrices import add_matrix
from ..page import Report, abridged
from .differences import add_differences
from .maps import add_atlas, add_maps
from .methods import methods_facts
from .subjects import add_subjects
from .verdict import group_verdict


def group_report(result: GroupResult) -> Report:
    report = Report(
        title="Representational similarity in the group",
        verdict=group_verdict(result),
        facts=_facts(result),
        settings=_settings(result),
        backdrop=result.data.backdrop,
    )
    report.add_list([*map(str, result.left_out), *result.notes])
    if result.is_mask and result.distances is not None:
        add_distances(report, result.distances, result.order)
    if result.contrasts is not None:
        add_contrasts(report, result.contrasts, result.asked_contrasts)
    if result.is_atlas and result.region_means is not None:
        add_atlas(report, result)
    if result.region_means is not None:
        add_maps(report, result)
    if result.comparison is not None and not result.cohort.outdated:
        add_comparison(report, result.comparison)
    if result.differences is not None:
        add_differences(report, result)
    add_readings(report, result.descriptions)
    if result.similarity is not None:
        _add_similarity(report, result)
    if result.quality is not None:
        add_subjects(report, result.cohort, result.quality)
    report.add_methods(**methods_facts(result))
    return report


def _facts(result: GroupResult) -> dict[str, Any]:
    cohort = result.cohort
    facts: dict[str, Any] = {"Subjects": len(cohort.subjects)}
    if cohort.settings["space"]:  # Only a BIDS study states these.
        facts |= {"Task": cohort.settings["task"], "Space": cohort.settings["space"]}
    conditions = "single trials" if cohort.has_single_trials else abridged(cohort.conditions)
    return facts | {"Conditions": conditions}


def _settings(result: GroupResult) -> dict[str, Any]:
    """Return the settings of the subjects' fits, updated with those of the group level."""
    settings = dict(result.cohort.settings)
    question = result.options.question
    if result.cohort.is_of_patterns:
        settings["hrf"] = None
        settings["lag"] = None
    if question.paired:
        settings["session"] = None
    group_settings = {
        "between": question.between,
        "covariates": question.covariates,
        "paired": question.paired,
        "hypotheses": list(result.data.hypotheses),
        "control": result.control_names,
        "contrast": [contrast.title for contrast in result.asked_contrasts.values()],
        "metric": result.data.metric if result.data.hypotheses else None,
        "order": question.order or settings["order"],
        "pairs": question.pairs or settings["pairs"],
    }
    return in_use(settings | group_settings)


def _add_similarity(report: Report, result: GroupResult) -> None:
    similarity = result.similarity
    conditions = result.conditions
    assert similarity is not None
    report.add_heading("Similarity")
    if similarity.standardised is not None:
        caption = CROSSVALIDATED
        if not result.is_mask:
            caption += f" The voxels of all {result.unit} are pooled."
        add_matrix(report, caption, plot_standardised, similarity.standardised, result)
    averaged_over = "subjects" if result.is_mask else "subjects and regions"
    caption = f"The fitted correlation between response patterns, averaged over {averaged_over}."
    plot: Any = plot_matrix
    if result.quality is not None and result.quality.is_unresponsive:
        plot = partial(plot_in_grey, title="No more subjects respond than by chance", plot=plot)
    add_matrix(report, caption, plot, similarity.fitted.mean, result)
    caption = (
        "The standard error of the mean correlation across subjects. A pair of conditions is grey "
        "if too few subjects have it."
    )
    add_matrix(report, caption, plot_errors, similarity.fitted.se, result)
    if similarity.has_intervals:
        caption = (
            "The 95% confidence interval of each correlation across subjects, from cross-validated "
            "products of patterns. Noise biases the mean fitted correlation (the dot), so each "
            "interval is widened to include it. Grey intervals include zero, as they would with "
            "noise alone."
        )
        limits = similarity.fitted.mean, similarity.lower, similarity.upper
        report.add_figure(
            caption, partial(plot_intervals, conditions=conditions), limits, wide=True
        )
