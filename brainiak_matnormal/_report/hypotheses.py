"""The part of a report that compares hypotheses in one mask."""

from typing import Any

import numpy as np

from ..plotting import plot_hypotheses
from ..reprsimil import Comparison
from .page import Report

_SHARES = (
    "The share is the fraction of the pattern variance that a hypothesis explains. The rest is "
    "explained by a pattern that is specific to each condition, and by any controls. (If no "
    "condition repeats, as with single trials, the condition-specific patterns cannot be told from "
    "noise, and are left out.) The unique share and its p-value also control for any other "
    "hypotheses, so a hypothesis is not significant merely because it resembles another. The "
    "correlation says how much more two single-run patterns correlate when the hypothesis predicts "
    "that they are alike. It is not a correlation between RDMs and, unlike the share, it depends "
    "on the signal-to-noise ratio."
)

EVIDENCE = (
    "The evidence for a hypothesis is its log Bayes factor against a null model in which the "
    "patterns have no similarity structure, apart from that of any control models. If the null "
    "model is true, the evidence is near zero or negative. Use the evidence to rank hypotheses, "
    "and the p-value to test them. Both are cross-validated: they use only products of patterns "
    "from different runs."
)

CHECKS = (
    "Each hypothesis is tested again under different assumptions. The Mahalanobis metric whitens "
    "the patterns across voxels, which weakens spatially smooth patterns; the Euclidean metric "
    "does not, but has less power. The test with unequal variances gives each condition its own "
    "variance, so that one condition with a strong pattern cannot be mistaken for a category."
)
NEW_STIMULI = (
    "The test for new stimuli permutes the condition labels in the same way in all subjects, to "
    "check that the result generalises beyond these particular stimuli."
)
ROBUSTNESS_HEADING = "Robustness checks"


def is_of_group(comparison: Comparison) -> bool:
    """Return whether the comparison is of several subjects. Each has its own noise ceiling."""
    return len(comparison.ceiling["upper"]) > 1


def add_comparison(report: Report, comparison: Comparison) -> None:
    """Add the hypotheses' evidence, shares, pairwise tests and robustness checks."""
    report.add_heading("Hypotheses")
    _add_evidence(report, comparison)
    _add_shares(report, comparison)
    report.add_figure(evidence_caption(comparison), plot_hypotheses, comparison)
    if len(comparison.pairwise):
        _add_pairwise_tests(report, comparison)
    _add_robustness(report, comparison)


def _add_evidence(report: Report, comparison: Comparison) -> None:
    is_group = is_of_group(comparison)
    test = "a t-test across subjects" if is_group else "a permutation test of the condition labels"
    text = (
        f"{EVIDENCE} The p-values come from {test}, in the {comparison.metric.capitalize()} metric."
    )
    if len(comparison.table) > 1:
        text += (
            " In the table, they are not corrected for the number of hypotheses. The summary at "
            "the top and the filled bars in the figure use a Bonferroni correction."
        )
    header = [
        "Hypothesis",
        "Mean evidence per subject" if is_group else "Evidence",
        "Standard error",
        "Fraction of the noise ceiling",
        "p",
    ]
    if is_group:
        text += (
            " The group-level evidence is the log Bayes factor for an effect in the group as a "
            "whole. It is derived from the group's p-value, so it reflects how consistent the "
            "subjects are. It can be larger or smaller than the mean evidence per subject."
        )
        header.append("Group-level evidence")
    rows = []
    for hypothesis in comparison.table.itertuples():
        row = [
            hypothesis.Index,
            formatted(hypothesis.log_bf, ".1f"),
            formatted(hypothesis.se, ".1f"),
            formatted(hypothesis.ceiling_share, ".0%"),
            hypothesis.pvalue,
        ]
        if is_group:
            row.append(formatted(hypothesis.group_log_bf, ".1f"))
        rows.append(row)
    report.add_text(text)
    report.add_table(header, rows)


def _add_pairwise_tests(report: Report, comparison: Comparison) -> None:
    header = ["First hypothesis", "Second hypothesis", "Difference in evidence", "Holm-corrected p"]
    rows = [
        [first, second, formatted(difference, ".1f"), pvalue]
        for first, second, difference, pvalue in comparison.pairwise.itertuples(index=False)
    ]
    report.add_table(header, rows)


def add_readings(report: Report, descriptions: dict[str, str]) -> None:
    """Add a table of how each hypothesis, control and contrast was interpreted."""
    if descriptions:
        report.add_heading("How the hypotheses and contrasts were interpreted")
        report.add_table(["Input", "Interpreted as"], descriptions.items())


def check_headings(robustness: Any, metric: str) -> list[str]:
    """Return a heading for each column of `Comparison.robustness`."""
    other = "Euclidean" if metric == "mahalanobis" else "Mahalanobis"
    headings = {
        "pvalue": "p",
        "other_metric": f"p, {other} metric",
        "unequal_variances": "p, unequal variances",
        "new_stimuli": "p, new stimuli",
    }
    return [headings[column] for column in robustness]


def _add_robustness(report: Report, comparison: Comparison) -> None:
    robustness = comparison.robustness
    table = comparison.table[["pvalue"]].join(robustness)
    report.add_heading(ROBUSTNESS_HEADING, level=3)
    report.add_text(CHECKS if "new_stimuli" not in table else f"{CHECKS} {NEW_STIMULI}")
    report.add_table(["Hypothesis", *check_headings(table, comparison.metric)], table.itertuples())
    report.add_list(robustness.attrs["notes"])


def formatted(value: float, style: str) -> Any:
    """Format a number, but return NaN unchanged so that the page shows it as n/a."""
    return value if np.isnan(value) else format(value, style)


def evidence_caption(comparison: Comparison) -> str:
    """Return the caption of the figure that `plot_hypotheses` draws."""
    caption = "The evidence for each hypothesis, with its standard error."
    if is_of_group(comparison):
        caption += " Each point is one subject."
    if not np.isfinite(comparison.ceiling["upper"]).all():
        return caption
    new_data = "held-out subjects" if is_of_group(comparison) else "new runs"
    return (
        f"{caption} The band is the noise ceiling: the evidence for an unconstrained similarity "
        f"structure, on {new_data} (lower edge) and on the data that it was fitted to (upper "
        "edge). A hypothesis below the band leaves some of the structure unexplained."
    )


def _add_shares(report: Report, comparison: Comparison) -> None:
    assert comparison.reportable_shares is not None
    rows = []
    shares = comparison.reportable_shares.to_numpy()
    for row, (share, unique_share) in zip(comparison.table.itertuples(), shares, strict=True):
        rows.append(
            [
                row.Index,
                _with_interval(share, row.share_lower, row.share_upper, ".0%"),
                formatted(unique_share, ".0%"),
                row.unique_pvalue,
                _with_interval(
                    row.correlation, row.correlation_lower, row.correlation_upper, ".2g"
                ),
            ]
        )
    report.add_text(_SHARES)
    header = [
        "Hypothesis",
        "Share (95% interval)",
        "Unique share",
        "p of the unique share",
        "Correlation (95% interval)",
    ]
    report.add_table(header, rows)


def _with_interval(value: float, lower: float, upper: float, style: str) -> Any:
    """Return a text such as "40% (31% to 49%)", or NaN if the value is NaN."""
    if np.isnan(value):
        return np.nan
    return f"{value:{style}} ({lower:{style}} to {upper:{style}})"
