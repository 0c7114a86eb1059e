"""The part of a report that compares hypotheses in one mask."""

from typing import Any

import numpy as np

from ..plotting import plot_hypotheses
from ..reprsimil import Comparison
from .page import Report

_SHARES = (
    "A share is the part of the patterns' variance that a hypothesis explains, beside independent "
    "patterns and any controls. For single trials, only it and the controls count. The "
    "unique share and its p also control for the other hypotheses, so that one which only "
    "resembles another does not pass. The correlation is what the hypothesis adds between two "
    "runs' patterns that it calls alike; unlike a share, it depends on the signal-to-noise ratio."
)

EVIDENCE = (
    "Evidence is the log Bayes factor against a response with no structure, for which it is near "
    "zero or below. It ranks hypotheses, and p tests them. Both rest on products between runs."
)

CHECKS = (
    "Each hypothesis is tested again under other assumptions. The Mahalanobis metric whitens the "
    "voxels, which weakens smooth patterns; the Euclidean metric does not, and has less power. "
    "With unequal variances, each condition has a variance of its own, so that one strong "
    "condition cannot pass as a category."
)
NEW_STIMULI = (
    "For new stimuli, the conditions' labels are permuted in the same way in all subjects, so that "
    "the result does not rest on these particular stimuli."
)


def add_comparison(report: Report, comparison: Comparison) -> None:
    is_group = len(comparison.ceiling["upper"]) > 1
    report.add_heading("Hypotheses")
    tested = "the spread over subjects" if is_group else "permuting the conditions' labels"
    report.add_text(
        f"{EVIDENCE} The p-values come from {tested}, in the {comparison.metric.capitalize()} "
        "metric. They are not corrected for the number of hypotheses, but the verdict and the "
        "figure's filled bars are, by Bonferroni's method."
    )
    rows = [
        [
            row.Index,
            formatted(row.log_bf, ".1f"),
            formatted(row.se, ".1f"),
            formatted(row.ceiling_share, ".0%"),
            row.pvalue,
        ]
        for row in comparison.table.itertuples()
    ]
    header = ["Hypothesis", "Evidence", "Standard error", "Share of the ceiling", "p"]
    if is_group:
        together = comparison.table["group_log_bf"]
        rows = [[*row, formatted(own, ".1f")] for row, own in zip(rows, together, strict=True)]
        header = [header[0], "Mean evidence", *header[2:], "Evidence of all subjects together"]
    report.add_table(header, rows)
    _add_shares(report, comparison)
    report.add_figure(evidence_caption(comparison), plot_hypotheses, comparison)
    if len(comparison.pairwise):
        header = ["First", "Second", "Difference in evidence", "p, corrected by Holm's method"]
        pairs = comparison.pairwise.itertuples(index=False)
        report.add_table(header, ([a, b, formatted(gap, ".1f"), p] for a, b, gap, p in pairs))
    _add_robustness(report, comparison)


def add_readings(report: Report, descriptions: dict[str, str]) -> None:
    if descriptions:
        report.add_heading("What was asked")
        report.add_table(["Given", "It was read as"], descriptions.items())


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
    report.add_heading("What the results survive", level=3)
    report.add_text(CHECKS if "new_stimuli" not in table else f"{CHECKS} {NEW_STIMULI}")
    report.add_table(["Hypothesis", *check_headings(table, comparison.metric)], table.itertuples())
    report.add_list(robustness.attrs["notes"])


def formatted(value: float, style: str) -> Any:
    """Leave NaN as it is, for the page to show as n/a."""
    return value if np.isnan(value) else format(value, style)


def evidence_caption(comparison: Comparison) -> str:
    is_group = len(comparison.ceiling["upper"]) > 1
    caption = "Evidence, with its standard error"
    caption += ", and a point for each subject." if is_group else "."
    if not np.isfinite(comparison.ceiling["upper"]).all():
        return caption
    return (
        f"{caption} The band is the noise ceiling: what a free structure scores on "
        f"{'held-out subjects' if is_group else 'new runs'}, and as fitted. A bar below it leaves "
        "something unexplained."
    )


def _add_shares(report: Report, comparison: Comparison) -> None:
    assert comparison.reportable_shares is not None
    rows = []
    shares = comparison.reportable_shares.to_numpy()
    for row, (share, unique_share) in zip(comparison.table.itertuples(), shares, strict=True):
        interval = f"{share:.0%} ({row.share_lower:.0%} to {row.share_upper:.0%})"
        shown = np.nan if np.isnan(share) else interval
        limits = f"{row.correlation_lower:.2g} to {row.correlation_upper:.2g}"
        correlation = np.nan if np.isnan(row.correlation) else f"{row.correlation:.2g} ({limits})"
        unique = formatted(unique_share, ".0%"), row.unique_pvalue
        rows.append([row.Index, shown, *unique, correlation])
    report.add_text(_SHARES)
    report.add_table(
        ["Hypothesis", "Share (95% interval)", "Unique share", "Unique p", "Correlation"], rows
    )
