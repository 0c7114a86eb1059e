"""The group's maps and tables of regions, with p-values that are corrected over each map."""

from argparse import Namespace
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from ...._core.statistics.descriptive import GroupMean
from ...._core.typing import Array
from ...._report.brain_map import add_map, add_pvalue_map
from ...._report.page import Report
from ...._report.verdicts import LEVEL
from ....reprsimil import GroupMap, group_map
from ...hypotheses import EVIDENCE
from ...output import outside
from ...tsv import write_tsv
from ..names import contrast
from .cohort import Cohort
from .places import Places

_MOST_ROWS = 20


def write_maps(
    draft: Path, report: Report, cohort: Cohort, hypotheses: list[str], arguments: Namespace
) -> None:
    places, columns, seed = Places.of(cohort), {}, arguments.seed
    if places.space and "{subject}" not in str(arguments.surface):
        places = replace(places, space=places.space.on(arguments.surface))
    report.add_heading("Maps")
    columns["signal_fraction"] = GroupMean.of(_stacked(cohort, places, "signal_fraction")).mean
    if places.space:
        places.space.write_mask(draft / "mask")
        painted = _write(draft / "signal_fraction", places, columns["signal_fraction"])
        add_map(report, "The mean signal fraction.", places.space, painted)
    tests = {}
    if cohort.settings["null_test"]:
        scores = _stacked(cohort, places, "response")
        tests["Any response"] = test = group_map(scores, random_state=seed)
        _write_test(draft, report, places, "response", "Any response", test)
        columns |= {"t": test.t, "pvalue": test.pvalue, "corrected_pvalue": test.corrected_pvalue}
    _write_similarity(draft, cohort, places, columns)
    if hypotheses:
        tests |= _write_hypotheses(draft, report, cohort, places, hypotheses, seed)
    if tests:
        _add_outcome(report, places, tests)


def _stacked(cohort: Cohort, places: Places, statistic: str, hypothesis: str = "") -> Array:
    """Return subjects x places."""
    rows = []
    for index, member in enumerate(cohort.members):
        values = member.read(statistic)
        if hypothesis:
            values = values[:, list(member.record.hypotheses).index(hypothesis)]
        rows.append(places.take(index, values))
    return np.array(rows)


def _write(stem: Path, places: Places, values: Array, names: list[str] | None = None) -> Array:
    if places.space is None:
        return values
    places.space.write(painted := places.paint(values), stem, names, outside(stem.name))
    return painted


def _write_test(
    draft: Path, report: Report, places: Places, label: str, title: str, test: GroupMap
) -> None:
    maps = {"t": test.t, "p": test.pvalue, "p_desc-corrected": test.corrected_pvalue}
    for statistic, values in maps.items():
        _write(draft / f"contrast-{label}_stat-{statistic}_statmap", places, values)
    if places.space:
        add_pvalue_map(report, title, places.space, places.paint(test.corrected_pvalue))


def _write_similarity(
    draft: Path, cohort: Cohort, places: Places, columns: dict[str, Array]
) -> None:
    pairs = list(combinations(cohort.conditions, 2))
    column_of = {frozenset(pair): column for column, pair in enumerate(pairs)}
    total, count = np.zeros((2, places.rows.shape[1], len(pairs)), np.float32)
    for index, member in enumerate(cohort.members):  # One at a time, as these maps are many.
        own = [column_of[frozenset(pair)] for pair in combinations(member.conditions, 2)]
        values = places.take(index, member.read("pairs"))
        total[:, own] += np.nan_to_num(values)
        count[:, own] += np.isfinite(values)
    mean, names = total / np.where(count > 0, count, np.nan), list(map(" / ".join, pairs))
    _write(draft / "similarity", places, mean, names)
    volumes = ([index, *pair] for index, pair in enumerate(pairs))
    write_tsv(draft / "volumes.tsv", ["volume", "first", "second"], volumes)
    if places.names:
        rows = zip(places.names, count.max(axis=1), *columns.values(), *mean.T, strict=True)
        write_tsv(draft / "regions.tsv", ["region", "subjects", *columns, *names], rows)


def _write_hypotheses(
    draft: Path, report: Report, cohort: Cohort, places: Places, names: list[str], seed: int
) -> dict[str, GroupMap]:
    tests, rows = {}, list[Any]()
    for name in names:
        log_bf = GroupMean.of(_stacked(cohort, places, "log_bf", name))
        painted = _write(draft / f"evidence-{name}", places, log_bf.mean, [name])
        if places.space:
            add_map(
                report, f"The mean evidence for {name}, where above zero.", places.space, painted
            )
        columns = [log_bf.mean, log_bf.se, *np.full((3, len(log_bf.mean)), np.nan)]
        if not cohort.outdated:
            test = group_map(_stacked(cohort, places, "score", name), random_state=seed)
            _write_test(draft, report, places, contrast(name), name, test)
            columns[2:] = test.t, test.pvalue, test.corrected_pvalue
            if np.isfinite(test.pvalue).any():
                tests[name] = test
            else:
                report.verdict += f" The design cannot test {name!r}: see the subjects' reports."
        if places.names:
            rows += [[name, *row] for row in zip(places.names, *columns, strict=True)]
        else:
            peak = np.argmax(np.nan_to_num(columns[2 * (name in tests)], nan=-np.inf))
            n_passing = np.sum(columns[-1] <= LEVEL) if name in tests else np.nan
            rows.append([name, n_passing, *(column[peak] for column in columns)])
    place = "region" if places.names else "spheres_passing"
    header = ["hypothesis", place, "log_bf", "se", "t", "pvalue", "corrected_pvalue"]
    write_tsv(draft / "hypotheses.tsv", header, rows)
    if not cohort.outdated:
        report.add_text(f"{EVIDENCE} What is tested is each subject's standard score.")
    readings = cohort.members[0].record.summary["readings"]
    report.add_table(["Hypothesis", "Its file was read as"], ([x, readings[x]] for x in names))
    return tests


def _add_outcome(report: Report, places: Places, tests: dict[str, GroupMap]) -> None:
    unit, n_flips = "regions" if places.names else "spheres", next(iter(tests.values())).n_flips
    passing = {name: int(np.sum(test.corrected_pvalue <= LEVEL)) for name, test in tests.items()}
    if 1 / n_flips > LEVEL:
        report.verdict += f" With {len(places.rows)} subjects, the group's p cannot reach {LEVEL}."
    else:
        counts = "; ".join(f"{count} for {name!r}" for name, count in passing.items())
        report.verdict += f" {unit.capitalize()} that pass in the group when corrected: {counts}."
    report.add_text(
        f"Each map is tested over subjects by {n_flips:,} changes of their signs, and is "
        f"corrected for the {places.rows.shape[1]:,} {unit}, but not for the number of maps."
    )
    header = [
        "Tested",
        f"{unit.capitalize()} with corrected p ≤ {LEVEL}",
        "Highest t",
        "Its corrected p",
    ]
    rows = []
    for name, test in tests.items():
        peak = np.argmax(np.nan_to_num(test.t, nan=-np.inf))
        rows.append([name, passing[name], test.t[peak], test.corrected_pvalue[peak]])
    report.add_table(header, rows)
    if places.names and any(passing.values()):
        found = (
            [name, places.names[i], test.t[i], test.corrected_pvalue[i]]
            for name, test in tests.items()
            for i in np.argsort(-test.t)[:_MOST_ROWS]
            if test.corrected_pvalue[i] <= LEVEL
        )
        report.add_table(["Tested", "Strongest regions", "t", "Corrected p"], found)
