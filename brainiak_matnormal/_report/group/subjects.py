"""The part of a group's report that shows each subject's fit, with outliers marked."""

from functools import partial
from typing import Any

from ..._analysis.group.cohort import GroupMembers
from ..._analysis.group.quality import Quality
from ..drawing.figures import plot_subjects
from ..page import Marked, Report

_MEANING = (
    "The delay is how much later the response occurs than the design predicts. The signal fraction "
    "is the fraction of variance that the design explains. The p-value tests whether the subject "
    "responds to the design at all. A value is marked as an outlier if it is more than three "
    "robust standard deviations from the median, and also differs from the median by more than "
    "2 s (delay), a factor of three (signal fraction) or 5% of the volumes (removed volumes). "
    "Outliers are still included in the analysis. To leave a subject out, pass it to --exclude."
)


def add_subjects(report: Report, cohort: GroupMembers, quality: Quality) -> None:
    """Add each subject's amount of data, quality measures and warnings."""
    names = [member.name for member in cohort.members]
    facts = quality.facts
    counts = [facts[name].astype(int) for name in ("runs", "volumes", "voxels")]
    report.add_heading("Subjects")
    if cohort.is_of_patterns:
        report.add_table(
            ["Subject", "Runs", "Patterns", "Voxels"], zip(names, *counts, strict=True)
        )
    else:
        is_outlier = quality.is_outlier
        measures = {
            "Delay (s)": (facts["delay"], is_outlier["delay"]),
            "Signal fraction (%)": (100 * facts["signal_fraction"], is_outlier["signal_fraction"]),
            "Removed volumes (%)": (quality.percent_removed, is_outlier["removed_volumes"]),
        }
        report.add_text(_MEANING)
        plot = partial(plot_subjects, labels=[member.label for member in cohort.members])
        report.add_figure(
            "Quality measures by subject. Outliers are red.", plot, measures, wide=True
        )
        cells = [list(map(_marked, *measure)) for measure in measures.values()]
        header = ["Subject", "Runs", "Volumes", "Voxels", *measures, "p"]
        report.add_table(header, zip(names, *counts, *cells, facts["pvalue"], strict=True))
    report.add_list(
        f"{member.name}: {warning}"
        for member in cohort.members
        for warning in member.summary["warnings"]
    )


def _marked(value: float, is_outlier: bool) -> Any:
    return Marked(value, "outlier") if is_outlier else value
