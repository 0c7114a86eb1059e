"""``--hypotheses``: from their files to their tables, and to their part of a report."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._core.checks import naming
from .._report.page import Report
from .._report.verdicts import LEVEL
from ..io._bids.subject import of_subject
from ..io._hypotheses import Reading, interpret
from ..plotting import plot_hypotheses
from ..reprsimil import Comparison, Hypothesis, RegionComparison
from .tsv import write_tsv

Readings = dict[str, Reading]

_PLACEHOLDER = re.compile(r"^(sub-)?\{subject\}[\W_]*|[\W_]*(sub-)?\{subject\}")

EVIDENCE = (
    "Evidence is the log Bayes factor against a response with no structure, for which it is near "
    "zero or below. It ranks hypotheses, and p tests them. Both rest on products between runs."
)


def named(paths: Sequence[Path] | None) -> dict[str, Path]:
    """Name each hypothesis by its file, without ``{subject}``; if that is all, by its folder."""
    files: dict[str, Path] = {}
    for path in paths or []:
        parts = Path(path.name.removesuffix(".gz")).stem, *reversed(path.absolute().parent.parts)
        name = next(filter(None, (_PLACEHOLDER.sub("", part) for part in parts)))
        if twin := next((own for own in files if own.casefold() == name.casefold()), None):
            raise ValueError(f"{files[twin]} and {path} would both be named {name!r}: rename one.")
        files[name] = path
    return files


def read_hypotheses(
    paths: Sequence[Path] | None, conditions: Sequence[Any], label: str = "{subject}"
) -> Readings:
    """Read a subject's files, and refuse now what `compare` would refuse after the fit."""
    readings = {
        x: interpret(of_subject(path, label), conditions) for x, path in named(paths).items()
    }
    for name, reading in readings.items():
        with naming(f"Hypothesis {name!r}"):
            reading.hypothesis.matrices(conditions)
    return readings


def bare(readings: Readings) -> dict[str, Hypothesis]:
    return {name: reading.hypothesis for name, reading in readings.items()}


def write_comparison(draft: Path, comparison: Comparison) -> None:
    ceiling = [comparison.ceiling[side].mean() for side in ("lower", "upper")]
    header = ["hypothesis", *comparison.table.columns, "ceiling_lower", "ceiling_upper"]
    rows = ([*row, *ceiling] for row in comparison.table.itertuples())
    write_tsv(draft / "hypotheses.tsv", header, rows)
    if len(pairs := comparison.pairwise):
        write_tsv(draft / "pairwise.tsv", list(pairs.columns), pairs.itertuples(index=False))


def add_comparison(report: Report, comparison: Comparison, readings: Readings) -> None:
    is_group = len(comparison.ceiling["upper"]) > 1
    report.verdict += f" {comparison.verdict}"
    report.add_heading("Hypotheses")
    tested = "the spread over subjects" if is_group else "permuting the conditions' labels"
    report.add_text(
        f"{EVIDENCE} The p-values come from {tested}, and are not corrected for the number of "
        "hypotheses; noise alone gives p ≤ 0.05 one time in twenty."
    )
    columns = comparison.table[["log_bf", "se", "ceiling_share", "pvalue"]]
    header = ["Hypothesis", "Evidence", "Standard error", "Share of the ceiling", "p"]
    rows = (
        [name, _shown(value, ".1f"), _shown(error, ".1f"), _shown(share, ".0%"), pvalue]
        for name, value, error, share, pvalue in columns.itertuples()
    )
    report.add_table(header, rows)
    held_out = "held-out subjects" if is_group else "new runs"
    caption = (
        f"Evidence, with its standard error{', and a point for each subject' * is_group}. The band "
        f"is the noise ceiling: what a free structure scores on {held_out}, and as "
        "fitted. A bar below it leaves something unexplained."
    )
    report.add_figure(caption, plot_hypotheses, comparison)
    if len(comparison.pairwise):
        header = ["First", "Second", "Difference in evidence", "p, corrected by Holm's method"]
        pairs = comparison.pairwise.itertuples(index=False)
        report.add_table(
            header, ([a, b, _shown(gap, ".1f"), pvalue] for a, b, gap, pvalue in pairs)
        )
    add_readings(report, readings)


def add_readings(report: Report, readings: Readings) -> None:
    rows = ([name, reading.description] for name, reading in readings.items())
    report.add_table(["Hypothesis", "Its file was read as"], rows)


def write_by_region(draft: Path, result: RegionComparison, labels: list[Any]) -> None:
    highest = np.fmax.reduce(list(result.log_bf.values()))
    tests = result.score, result.pvalue, result.corrected_pvalue
    rows = (
        [label, name, own[i], int(own[i] == highest[i]), *(test[name][i] for test in tests)]
        for i, label in enumerate(labels)
        for name, own in result.log_bf.items()
    )
    header = ["region", "hypothesis", "log_bf", "is_best", "score", "pvalue", "corrected_pvalue"]
    write_tsv(draft / "hypotheses.tsv", header, rows)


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
