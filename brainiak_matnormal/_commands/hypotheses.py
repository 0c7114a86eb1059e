"""A comparison of hypotheses as tables, and as a part of a report."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._core.statistics.corrections import LEVEL
from .._report.page import Report
from ..plotting import plot_hypotheses
from ..reprsimil import Comparison, RegionComparison
from .question import Question
from .tsv import write_tsv

#: Scripts count the columns of hypotheses.tsv, so those that came later follow the ceiling.
_FIRST_COLUMNS = ["log_bf", "se", "ceiling_share", "pvalue"]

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


def write_subject(
    draft: Path, report: Report, comparison: Comparison, question: Question, described: Any
) -> None:
    """`described` is the table of the conditions, or None."""
    write_comparison(draft, comparison)
    write_items(draft, comparison.item_scores, described)
    add_comparison(report, comparison, question)


def write_items(draft: Path, scores: Any, described: Any) -> None:
    """Write each condition's scores, beside what the events say of it."""
    table = scores.add_prefix("score_").reset_index()
    if described is not None:
        known = described.dropna(axis=1, how="all").reset_index(drop=True)
        table = pd.concat([table, known.drop(columns=list(table), errors="ignore")], axis=1)
    cells = table.astype(object).where(table.notna(), np.nan)
    write_tsv(draft / "items.tsv", list(table), cells.itertuples(index=False))


def write_comparison(draft: Path, comparison: Comparison) -> None:
    ceiling = {f"ceiling_{side}": comparison.ceiling[side].mean() for side in ("lower", "upper")}
    first = comparison.table[_FIRST_COLUMNS].assign(**ceiling)
    table = pd.concat([first, comparison.table.drop(columns=_FIRST_COLUMNS)], axis=1)
    write_tsv(draft / "hypotheses.tsv", ["hypothesis", *table], table.itertuples())
    if len(pairs := comparison.pairwise):
        write_tsv(draft / "pairwise.tsv", list(pairs.columns), pairs.itertuples(index=False))


def add_comparison(report: Report, comparison: Comparison, question: Question) -> None:
    is_group = len(comparison.ceiling["upper"]) > 1
    report.verdict += f" {comparison.verdict}"
    report.add_heading("Hypotheses")
    tested = "the spread over subjects" if is_group else "permuting the conditions' labels"
    report.add_text(
        f"{EVIDENCE} The p-values come from {tested}, and are not corrected for the number of "
        "hypotheses; noise alone gives p ≤ 0.05 one time in twenty."
    )
    header = ["Hypothesis", "Evidence", "Standard error", "Share of the ceiling", "p"]
    rows = (
        [name, _shown(value, ".1f"), _shown(error, ".1f"), _shown(share, ".0%"), pvalue]
        for name, value, error, share, pvalue in comparison.table[_FIRST_COLUMNS].itertuples()
    )
    report.add_table(header, rows)
    _add_shares(report, comparison.table)
    caption = f"Evidence, with its standard error{', and a point for each subject' * is_group}."
    if np.isfinite(comparison.ceiling["upper"]).all():
        caption += (
            " The band is the noise ceiling: what a free structure scores on "
            f"{'held-out subjects' if is_group else 'new runs'}, and as fitted. A bar below it "
            "leaves something unexplained."
        )
    report.add_figure(caption, plot_hypotheses, comparison)
    if len(comparison.pairwise):
        header = ["First", "Second", "Difference in evidence", "p, corrected by Holm's method"]
        pairs = comparison.pairwise.itertuples(index=False)
        report.add_table(
            header, ([a, b, _shown(gap, ".1f"), pvalue] for a, b, gap, pvalue in pairs)
        )
    add_readings(report, question.descriptions)


def add_readings(report: Report, descriptions: dict[str, str]) -> None:
    report.add_table(["Given", "It was read as"], descriptions.items())


def _add_shares(report: Report, table: pd.DataFrame) -> None:
    """A share is not shown if the patterns may have no variance at all."""
    rows = []
    for row in table.itertuples():
        limits = f"{row.share:.0%} ({row.share_lower:.0%} to {row.share_upper:.0%})"
        is_known = np.isfinite(row.share_upper)
        unique = (
            row.unique_share
            if is_known or (np.isnan(row.share) and row.unique_pvalue <= LEVEL)
            else np.nan
        )
        rows.append(
            [row.Index, limits if is_known else np.nan, _shown(unique, ".0%"), row.unique_pvalue]
        )
    report.add_text(_SHARES)
    report.add_table(["Hypothesis", "Share (95% interval)", "Unique share", "Unique p"], rows)


def write_by_region(draft: Path, result: RegionComparison, labels: list[Any]) -> None:
    highest = np.fmax.reduce(list(result.log_bf.values()))
    shares = {
        name: own / np.where(result.total[name] > 0, result.total[name], np.nan)
        for name, own in result.explained.items()
    }
    tests = result.score, result.pvalue, result.corrected_pvalue, shares, result.unique_score
    rows = (
        [label, name, own[i], int(own[i] == highest[i]), *(test[name][i] for test in tests)]
        for i, label in enumerate(labels)
        for name, own in result.log_bf.items()
    )
    header = ["region", "hypothesis", "log_bf", "is_best", "score", "pvalue", "corrected_pvalue"]
    write_tsv(draft / "hypotheses.tsv", [*header, "share", "unique_score"], rows)


def overview(result: RegionComparison) -> list[list[Any]]:
    """Return each hypothesis's median and highest evidence, and how often it leads and passes."""
    highest, rows = np.fmax.reduce(list(result.log_bf.values())), []
    for name, own in result.log_bf.items():
        sizes = (np.nanmedian(own), np.nanmax(own)) if np.isfinite(own).any() else (np.nan,) * 2
        places = (own == highest) & (own > 0), result.corrected_pvalue[name] <= LEVEL
        rows.append([name, *sizes, *map(np.count_nonzero, places)])
    return rows


def _shown(value: float, style: str) -> Any:
    return value if np.isnan(value) else format(value, style)
