"""The part of a report that compares hypotheses in one mask."""

from typing import Any

import numpy as np

from ..plotting import plot_hypotheses
from ..reprsimil import Comparison
from .page import Report

_SHARES = (
    "A share is the part of the patterns' variance that a hypothesis explains, beside independent "
    "patterns and any controls; of trials that do not repeat, beside the controls alone. The "
    "unique share and its p also control for the other hypotheses, so that one which only "
    "resembles another does not pass."
)

EVIDENCE = (
    "Evidence is the log Bayes factor against a response with no structure, for which it is near "
    "zero or below. It ranks hypotheses, and p tests them. Both rest on products between runs."
)


def add_comparison(report: Report, comparison: Comparison) -> None:
    is_group = len(comparison.ceiling["upper"]) > 1
    report.add_heading("Hypotheses")
    tested = "the spread over subjects" if is_group else "permuting the conditions' labels"
    report.add_text(
        f"{EVIDENCE} The p-values come from {tested}, and are not corrected for the number of "
        "hypotheses; noise alone gives p ≤ 0.05 one time in twenty."
    )
    rows = (
        [
            row.Index,
            formatted(row.log_bf, ".1f"),
            formatted(row.se, ".1f"),
            formatted(row.ceiling_share, ".0%"),
            row.pvalue,
        ]
        for row in comparison.table.itertuples()
    )
    report.add_table(
        ["Hypothesis", "Evidence", "Standard error", "Share of the ceiling", "p"], rows
    )
    _add_shares(report, comparison)
    report.add_figure(_caption(comparison, is_group), plot_hypotheses, comparison)
    if len(comparison.pairwise):
        header = ["First", "Second", "Difference in evidence", "p, corrected by Holm's method"]
        pairs = comparison.pairwise.itertuples(index=False)
        report.add_table(header, ([a, b, formatted(gap, ".1f"), p] for a, b, gap, p in pairs))


def add_readings(report: Report, descriptions: dict[str, str]) -> None:
    report.add_table(["Given", "It was read as"], descriptions.items())


def formatted(value: float, style: str) -> Any:
    """Leave NaN as it is, for the page to show as n/a."""
    return value if np.isnan(value) else format(value, style)


def _caption(comparison: Comparison, is_group: bool) -> str:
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
        rows.append([row.Index, shown, formatted(unique_share, ".0%"), row.unique_pvalue])
    report.add_text(_SHARES)
    report.add_table(["Hypothesis", "Share (95% interval)", "Unique share", "Unique p"], rows)
