"""The part of a group's report that shows each subject's fit, with outliers marked."""

from functools import partial
from typing import Any

from ..._analysis.group.cohort import GroupMembers
from ..._analysis.group.quality import Quality
from ..drawing.figures import plot_subjects
from ..page import Marked, Report

_MEANING = (
    "The delay is how much later the response is than the design, the signal fraction is the share "
    "of variance that the design explains, and p tests for any response. An outlier is over three "
    "robust standard deviations from the median, and differs from it by more than 2 s, a factor of "
    "three, or 5% of the volumes. Outliers are not left out: for that, name them in --exclude."
)


def add_subjects(report: Report, cohort: GroupMembers, quality: Quality) -> None:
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
        report.add_figure("Each subject's fit. Outliers are red.", plot, measures, wide=True)
        cells = [list(map(_marked, *measure)) for measure in measures.values()]
        header = ["Subject", "Runs", "Volumes", "Voxels", *measures, "p"]
        report.add_table(header, zip(names, *counts, *cells, facts["pvalue"], strict=True))
    report.add_list(f"{x.name}: {text}" for x in cohort.members for text in x.summary["warnings"])


def _marked(value: float, is_outlier: bool) -> Any:
    return Marked(value, "outlier") if is_outlier else value
