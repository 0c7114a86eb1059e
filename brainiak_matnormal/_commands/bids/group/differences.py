"""``--between``, ``--covariates`` and ``--paired``: whose shares differ."""

from argparse import Namespace
from dataclasses import dataclass
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control, norm

from ...._core.statistics.corrections import LEVEL
from ...._core.typing import Array
from ...._core.warn import warn
from ...._report.brain_map import add_pvalue_map
from ...._report.figures import plot_shares
from ...._report.page import Report
from ....io._bids.participants import read_participants
from ....reprsimil import ShareTest, group_share
from ...tsv import write_tsv
from ..names import contrast
from .cohort import Member
from .peaks import peaks, write_peaks
from .places import Places

_MEANING = (
    "A hypothesis's share is the part of the patterns' variance that it explains. Unlike evidence, "
    "it hardly depends on the signal-to-noise ratio. It is a ratio of means over subjects, and "
    "its two-sided p comes from the jackknife; p is not corrected for the number of hypotheses."
)


@dataclass(frozen=True)
class Contrast:
    """The arguments of `group_share` for some members; `groups` are for figures, or None."""

    name: str
    variable: pd.Series
    covariates: pd.DataFrame
    subjects: list[str]
    groups: pd.Series | None

    @classmethod
    def of(cls, members: list[Member], arguments: Namespace) -> Self:
        labels = [str(member.names.label) for member in members]
        columns = [*filter(None, [arguments.between]), *(arguments.covariates or [])]
        table = pd.DataFrame(index=range(len(members)))
        if columns:
            table = read_participants(arguments.raw / "participants.tsv", labels, columns)
        between = table.pop(arguments.between) if arguments.between else None
        if arguments.paired:
            first, second = (x.removeprefix("ses-") for x in arguments.paired)
            session = pd.Series([str((x.names.sessions or [""])[0]) for x in members])
            is_later, name = 1.0 * (session != session[0]), f"ses-{second} - ses-{first}"
            # A covariate cancels within a subject, unless it may bear on the change too.
            numbers = _as_numbers(table)
            further = pd.concat([numbers, (numbers - numbers.mean()).mul(is_later, axis=0)], axis=1)
            if between is None:
                return cls(name, is_later, further, labels, session)
            if (codes := _as_numbers(between.to_frame())).shape[1] != 1:
                raise ValueError("With --paired, --between takes two groups or a number.")
            further = pd.concat([further, is_later, codes], axis=1)
            name, groups = f"({name}) x ({_named(between)})", _groups(between, session)
            return cls(name, is_later * codes.iloc[:, 0], further, labels, groups)
        assert between is not None
        return cls(_named(between), between, table, labels, _groups(between))

    def test(self, explained: Array, total: Array) -> ShareTest:
        return group_share(explained, total, self.variable, self.covariates, self.subjects)


def write_differences(
    draft: Path,
    report: Report,
    asked: Contrast,
    explained: dict[str, Array],
    total: dict[str, Array],
) -> None:
    """For one mask. Each hypothesis has a value for each member."""
    above, below = (np.column_stack(list(x.values())) for x in (explained, total))
    test = asked.test(above, below)
    rows = list(zip(explained, test.estimate, test.se, test.pvalue, strict=True))
    header = ["hypothesis", "estimate", "se", "pvalue", "contrast"]
    write_tsv(draft / "shares.tsv", header, ([*row, asked.name] for row in rows))
    differing = [repr(name) for name, *_, pvalue in rows if pvalue <= LEVEL]
    if np.isfinite(test.pvalue).any():
        listing = ", ".join(differing) or "none"
        report.verdict += f" Shares that differ by {asked.name} (p ≤ {LEVEL}): {listing}."
    _say_untested(report, [name for name, *_, pvalue in rows if np.isnan(pvalue)])
    _introduce(report, asked)
    report.add_table(["Hypothesis", "Difference or slope", "Standard error", "p"], rows)
    if asked.groups is not None and (is_tested := np.isfinite(test.pvalue)).any():
        caption = "Each group's share, with its standard error. A point is one subject's own ratio."
        plot = partial(
            plot_shares, hypotheses=[*compress(explained, is_tested)], groups=asked.groups
        )
        report.add_figure(caption, plot, (above[:, is_tested], below[:, is_tested]))


def write_differences_by_region(
    draft: Path,
    report: Report,
    asked: Contrast,
    members: list[Member],
    places: Places,
    names: list[str],
) -> None:
    _introduce(report, asked)
    rows, counts, untested, highest = list[Any](), [], [], []
    for name in names:
        test = asked.test(*(places.stacked(members, x, name) for x in ("explained", "total")))
        adjusted, is_tested = test.pvalue.copy(), np.isfinite(test.pvalue)
        if not is_tested.any():
            untested.append(name)
            continue
        adjusted[is_tested] = false_discovery_control(adjusted[is_tested])
        maps = {
            "effect": test.estimate,
            "se": test.se,
            "p": test.pvalue,
            "p_desc-corrected": test.corrected_pvalue,
            "p_desc-fdr": adjusted,
        }
        for statistic, values in maps.items():
            places.write(draft / f"contrast-{contrast(name)}Share_stat-{statistic}_statmap", values)
        counts.append([name, *(int(np.sum(x <= LEVEL)) for x in (test.corrected_pvalue, adjusted))])
        highest += peaks(name, _strength(test), [test.corrected_pvalue, None, adjusted], places)
        if places.space:
            add_pvalue_map(
                report, f"The share of {name}", places.space, places.paint(test.corrected_pvalue)
            )
        if places.names:
            rows += [
                [name, *row, asked.name] for row in zip(places.names, *maps.values(), strict=True)
            ]
    if rows:
        header = [
            "hypothesis",
            "region",
            "estimate",
            "se",
            "pvalue",
            "corrected_pvalue",
            "fdr_pvalue",
        ]
        write_tsv(draft / "shares.tsv", [*header, "contrast"], rows)
    _say_untested(report, untested)
    if not counts:
        return
    listing = "; ".join(f"{count} for {name!r}" for name, count, _ in counts)
    report.verdict += f" Places whose share differs by {asked.name}, when corrected: {listing}."
    report.add_table(
        ["Hypothesis", "Places that pass Holm's correction", "At a false discovery rate of 5%"],
        counts,
    )
    write_peaks(draft / "sharepeaks.tsv", report, highest, places, "Holm's method")
    if passing := [row[:-1] for row in rows if row[5] <= LEVEL]:
        header = ["Hypothesis", "Region", "Difference or slope", "Standard error", "p"]
        report.add_table([*header, "By Holm's method", "By FDR"], passing)


def _strength(test: ShareTest) -> Array:
    """Return t; or for more than two groups, which have none, the normal quantile of p."""
    t = test.estimate / np.where(test.se > 0, test.se, np.nan)
    return np.where(np.isnan(test.estimate), norm.isf(test.pvalue / 2), t)


def _say_untested(report: Report, names: list[str]) -> None:
    if names:
        warn(
            note := f"The shares of {names} could not be tested, as the patterns show no variance "
            "to share. Trials that do not repeat need a --control, such as their category."
        )
        report.verdict += f" {note}"


def _as_numbers(table: pd.DataFrame) -> pd.DataFrame:
    """Turn words into an indicator of each level but the first; a row that lacks a value is NaN."""
    numbers = pd.get_dummies(table, drop_first=True, dtype=float) if table.size else table
    return numbers.mul(np.where(table.notna().all(axis=1), 1, np.nan), axis=0)


def _introduce(report: Report, asked: Contrast) -> None:
    report.add_heading(f"Differences: {asked.name}")
    report.add_text(_MEANING)


def _named(column: pd.Series) -> str:
    if pd.api.types.is_numeric_dtype(column):
        return f"each unit of {column.name}"
    levels = sorted(column.dropna().unique())
    return f"{column.name}: {' - '.join(levels[::-1]) if len(levels) == 2 else ', '.join(levels)}"


def _groups(column: pd.Series, session: pd.Series | None = None) -> pd.Series | None:
    if pd.api.types.is_numeric_dtype(column) and column.nunique() > 2:
        return None
    labels = column.astype(str).where(column.notna())
    return labels if session is None else labels + ", " + session
