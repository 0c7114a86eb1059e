"""The group's maps and tables of regions, with p-values that are corrected over each map."""

from argparse import Namespace
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import t as student

from ...._core.statistics.corrections import LEVEL
from ...._core.statistics.descriptive import GroupMean
from ...._core.typing import Array
from ...._report.brain_map import add_pvalue_map, underlay_of
from ...._report.page import Report
from ....io._images.formats.volumes import VolumeGrid
from ....reprsimil import GroupMap, group_map
from ...hypotheses import EVIDENCE, add_readings
from ...question import Question, is_own
from ...tsv import write_tsv
from ..names import contrast
from .cohort import Cohort
from .peaks import peaks, write_peaks
from .places import Places

_MOST_ROWS = 20
_COLUMNS = "log_bf se t pvalue corrected_pvalue fdr_pvalue share unique_corrected_pvalue"


def places_of(cohort: Cohort, report: Report, arguments: Namespace) -> Places:
    """Add the meshes and neighbours to the group's places, and the anatomy to its report."""
    places = Places.of(cohort)
    if places.space:
        surface = None if is_own(arguments.surface) else arguments.surface
        anatomy = None if is_own(arguments.anatomy) else arguments.anatomy
        report.underlay = underlay_of(places.space, anatomy, [], cohort.names.space)
        places = replace(places, space=places.space.on(surface))
    if places.space and not places.names:
        try:
            places = replace(places, neighbours=places.space.neighbours())
        except ValueError as error:
            if arguments.tfce:
                raise
            report.add_text(f"There is no cluster enhancement, and no table of peaks. {error}")
    return places


def write_maps(
    draft: Path, report: Report, cohort: Cohort, hypotheses: list[str], arguments: Namespace
) -> Places:
    report.add_heading("Maps")
    places = places_of(cohort, report, arguments)
    tester = _Tester(draft, report, places, arguments)
    columns = {
        "signal_fraction": GroupMean.of(places.stacked(cohort.members, "signal_fraction")).mean
    }
    if places.space:
        places.space.write_mask(draft / "mask")
    places.write(draft / "signal_fraction", columns["signal_fraction"])
    tests = {}
    if cohort.settings["null_test"]:
        scores = places.stacked(cohort.members, "response")
        tests["Any response"] = test = tester.test(scores, "response", "Any response")
        columns |= {"t": test.t, "pvalue": test.pvalue, "corrected_pvalue": test.corrected_pvalue}
    _write_similarity(draft, cohort, places, columns)
    if hypotheses:
        tests |= _write_hypotheses(tester, cohort, hypotheses)
    if tests:
        _add_outcome(report, places, tests)
        rows = [
            row
            for name, x in tests.items()
            for row in peaks(name, x.t, [x.corrected_pvalue, x.tfce_pvalue, x.fdr_pvalue], places)
        ]
        write_peaks(draft / "peaks.tsv", report, rows, places, "the maximum")
    return places


class _Tester:
    """Tests maps, and writes and draws each. Spheres have neighbours, and regions have none."""

    def __init__(self, draft: Path, report: Report, places: Places, arguments: Namespace) -> None:
        self.draft, self.report, self.places = draft, report, places
        self._options = {"random_state": arguments.seed}
        if places.space and places.neighbours is not None and arguments.tfce is not False:
            power = 0.5 if isinstance(places.space.grid, VolumeGrid) else 1
            self._options |= {"neighbours": places.neighbours, "extent_power": power}

    def test(self, scores: Array, label: str, title: str) -> GroupMap:
        test, places = group_map(scores, **self._options), self.places
        corrected = {
            "corrected": test.corrected_pvalue,
            "fdr": test.fdr_pvalue,
            "tfce": test.tfce_pvalue,
        }
        maps = {"t": test.t, "p": test.pvalue, "tfce": test.tfce}
        for statistic, values in (maps | {f"p_desc-{k}": v for k, v in corrected.items()}).items():
            if values is not None:
                places.write(self.draft / f"contrast-{label}_stat-{statistic}_statmap", values)
        if places.space:
            title += ", with cluster enhancement" * (test.tfce_pvalue is not None)
            add_pvalue_map(self.report, title, places.space, places.paint(_drawn(test)))
        return test


def _write_similarity(
    draft: Path, cohort: Cohort, places: Places, columns: dict[str, Array]
) -> None:
    pairs = [] if cohort.has_single_trials else list(combinations(cohort.conditions, 2))
    column_of = {frozenset(pair): column for column, pair in enumerate(pairs)}
    total, count = np.zeros((2, places.rows.shape[1], len(pairs)), np.float32)
    for index, member in enumerate(
        cohort.members if pairs else []
    ):  # One at a time, as these maps are many.
        own = [column_of[frozenset(pair)] for pair in combinations(member.conditions, 2)]
        values = places.take(index, member.read("pairs"))
        total[:, own] += np.nan_to_num(values)
        count[:, own] += np.isfinite(values)
    mean, names = total / np.where(count > 0, count, np.nan), list(map(" / ".join, pairs))
    if pairs:
        places.write(draft / "similarity", mean, names)
        volumes = ([index, *pair] for index, pair in enumerate(pairs))
        write_tsv(draft / "volumes.tsv", ["volume", "first", "second"], volumes)
    if places.names:
        counts = count.max(axis=1) if pairs else np.sum(places.rows >= 0, axis=0)
        rows = zip(places.names, counts, *columns.values(), *mean.T, strict=True)
        write_tsv(draft / "regions.tsv", ["region", "subjects", *columns, *names], rows)


def _write_hypotheses(tester: _Tester, cohort: Cohort, names: list[str]) -> dict[str, GroupMap]:
    places, report, members, tests, rows = (
        tester.places,
        tester.report,
        cohort.members,
        {},
        list[Any](),
    )
    has_shares = all(member.record.is_current for member in members)
    for name in names:
        log_bf = GroupMean.of(places.stacked(members, "log_bf", name))
        places.write(tester.draft / f"evidence-{name}", log_bf.mean, [name])
        columns = [log_bf.mean, log_bf.se, *np.full((6, len(log_bf.mean)), np.nan)]
        if not cohort.outdated:
            test = tester.test(places.stacked(members, "score", name), contrast(name), name)
            columns[2:6] = test.t, test.pvalue, test.corrected_pvalue, np.asarray(test.fdr_pvalue)
            if np.isfinite(test.pvalue).any():
                tests[name] = test
            else:
                report.verdict += f" The design cannot test {name!r}: see the subjects' reports."
        if has_shares:
            explained, total = (places.stacked(members, x, name) for x in ("explained", "total"))
            columns[6], columns[7] = _shares(explained, total), columns[4]
            places.write(tester.draft / f"contrast-{contrast(name)}_stat-share_statmap", columns[6])
        if has_shares and len(names) > 1:
            scores, title = (
                places.stacked(members, "unique_score", name),
                f"{name}, beyond the others",
            )
            columns[7] = (
                unique := tester.test(scores, f"{contrast(name)}Unique", title)
            ).corrected_pvalue
            tests |= {title: unique} if np.isfinite(unique.pvalue).any() else {}
        if places.names:
            rows += [[name, *row] for row in zip(places.names, *columns, strict=True)]
        else:
            peak = np.argmax(np.nan_to_num(columns[2 * (name in tests)], nan=-np.inf))
            n_passing = np.sum(columns[4] <= LEVEL) if name in tests else np.nan
            rows.append([name, n_passing, *(column[peak] for column in columns)])
    header = ["hypothesis", "region" if places.names else "spheres_passing", *_COLUMNS.split()]
    write_tsv(tester.draft / "hypotheses.tsv", header, rows)
    if not cohort.outdated:
        report.add_text(f"{EVIDENCE} What is tested is each subject's standard score.")
    add_readings(report, descriptions_of(cohort, names))
    return tests


def _shares(explained: Array, total: Array) -> Array:
    """Give none where a mask's would have no finite limits: a ratio of noise can be anything."""
    whole = GroupMean.of(total)
    is_clear = whole.mean > student.ppf(0.975, whole.count - 1) * whole.se
    return GroupMean.of(explained).mean / np.where(is_clear, whole.mean, np.nan)


def descriptions_of(cohort: Cohort, hypotheses: list[str]) -> dict[str, str]:
    """Return what the subjects' maps were asked, in words."""
    summary = cohort.members[0].record.summary
    words = {name: summary["readings"][name] for name in hypotheses}
    words |= {f"Control: {name}": text for name, text in summary.get("controls", {}).items()}
    words |= Question(has_amplitude=summary.get("has_amplitude", False)).descriptions
    return words | (
        {"Pairs that count": "those that --pairs chose"} if cohort.settings["pairs"] else {}
    )


def _counted(tests: dict[str, GroupMap], unit: str) -> str:
    """Count what the figures show, so that the two agree."""
    counts = "; ".join(f"{np.sum(_drawn(x) <= LEVEL)} for {name!r}" for name, x in tests.items())
    how = ", with cluster enhancement" * any(x.tfce_pvalue is not None for x in tests.values())
    return f" {unit.capitalize()} that pass in the group when corrected{how}: {counts}."


def _drawn(test: GroupMap) -> Array:
    return test.corrected_pvalue if test.tfce_pvalue is None else test.tfce_pvalue


def _add_outcome(report: Report, places: Places, tests: dict[str, GroupMap]) -> None:
    unit, n_flips = "regions" if places.names else "spheres", next(iter(tests.values())).n_flips
    passing = {name: int(np.sum(test.corrected_pvalue <= LEVEL)) for name, test in tests.items()}
    if 1 / n_flips > LEVEL:
        report.verdict += f" With {len(places.rows)} subjects, the group's p cannot reach {LEVEL}."
    else:
        report.verdict += _counted(tests, unit)
    report.add_text(
        f"Each map is tested over subjects by {n_flips:,} changes of their signs, and is "
        f"corrected for the {places.rows.shape[1]:,} {unit}, but not for the number of maps: by "
        "the maximum t, by threshold-free cluster enhancement (TFCE), and for the false discovery "
        f"rate (FDR), each at {LEVEL}."
    )
    header = ["Tested", f"{unit.capitalize()} that pass by the maximum", "By TFCE", "By FDR"]
    rows = []
    for name, test in tests.items():
        peak = np.argmax(np.nan_to_num(test.t, nan=-np.inf))
        others = (
            np.nan if x is None else int(np.sum(x <= LEVEL))
            for x in (test.tfce_pvalue, test.fdr_pvalue)
        )
        rows.append([name, passing[name], *others, test.t[peak], test.corrected_pvalue[peak]])
    report.add_table([*header, "Highest t", "Its corrected p"], rows)
    if places.names and any(passing.values()):
        found = (
            [name, places.names[i], test.t[i], test.corrected_pvalue[i]]
            for name, test in tests.items()
            for i in np.argsort(-test.t)[:_MOST_ROWS]
            if test.corrected_pvalue[i] <= LEVEL
        )
        report.add_table(["Tested", "Strongest regions", "t", "Corrected p"], found)
