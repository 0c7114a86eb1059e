"""The group level: similarity, hypotheses and maps, from what the subjects left."""

from argparse import Namespace
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from ...._core.checks import check_count
from ...._core.mpi import Ranks
from ...._core.statistics.descriptive import GroupMean
from ...._report.figures import plot_errors, plot_intervals, plot_matrix
from ...._report.page import Report
from ....io._hypotheses import Reading
from ....reprsimil import Comparison, Hypothesis, group_compare, group_interval
from ... import hypotheses, output
from ...tsv import write_matrix, write_tsv
from ..records import Record, hypotheses_of, is_own, publish_with
from . import outdated
from .cohort import Cohort, Member, check_alike, gather
from .maps import write_maps
from .quality import add_subjects, responders


def run_group(arguments: Namespace, comm: Any) -> None:
    with (ranks := Ranks(comm)).together():
        if ranks.is_first:
            check_count(arguments.seed, "--seed", 0)
            _write_group(gather(arguments), arguments)


def _write_group(cohort: Cohort, arguments: Namespace) -> None:
    digests, names = _hypotheses_in_force(cohort, arguments), cohort.names
    facts = {"Subjects": len(cohort.members), "Task": names.task, "Space": names.space}
    report = Report(
        "Representational similarity in the group",
        responders(cohort),
        facts | {"Conditions": cohort.conditions},
    )
    if cohort.notes:
        report.add_list(cohort.notes)
    if cohort.outdated:
        outdated.announce(report, cohort)
    with output.draft_of(names.folder) as draft:
        _write_similarity(draft, report, cohort)
        if cohort.is_by_region:
            write_maps(draft, report, cohort, list(digests), arguments)
        elif digests and cohort.outdated:
            _write_comparison(draft, cohort, outdated.untested_comparison(cohort, digests))
        elif digests:
            _compare(draft, report, cohort, arguments)
        add_subjects(draft, report, cohort)
        report.add_methods(**_analysis(cohort), hypotheses=list(digests))
        report.write(
            draft / "report.html", Namespace(**cohort.settings, hypotheses=list(digests) or None)
        )
        summary = {"subjects": list(map(str, cohort.members)), "seed": arguments.seed}
        written = publish_with(
            Record(cohort.settings, digests, summary=summary), draft, names, arguments.overwrite
        )
    written.sort(key=lambda path: path.suffix == ".html")
    output.say("\n".join([report.verdict, *(f"Wrote {path}" for path in written)]))


def _analysis(cohort: Cohort) -> dict[str, Any]:
    """Return what the methods paragraph says was run."""
    summaries = [member.record.summary for member in cohort.members]
    return cohort.settings | {
        "task": cohort.names.task,
        "space": cohort.names.space,
        "n_subjects": len(summaries),
        "n_with_confounds": sum(one["has_confounds"] for one in summaries),
        "preprocessing": summaries[0]["preprocessing"],
        "outdated": cohort.outdated,
        "by_region": cohort.is_by_region,
    }


def _hypotheses_in_force(cohort: Cohort, arguments: Namespace) -> dict[str, str]:
    """Return the digests of those that are given now, or else of those that the subjects had."""
    given, theirs = (
        hypotheses_of(arguments),
        [member.record.hypotheses for member in cohort.members],
    )
    if not given:
        stated = ([f"{name} ({own[name][:8]})" for name in sorted(own)] for own in theirs)
        check_alike(cohort.members, [{"hypotheses": own or None} for own in stated])
    elif cohort.is_by_region:
        for member, own in zip(cohort.members, theirs, strict=True):
            if lacking := [name for name in given if own.get(name) != given[name]]:
                raise ValueError(
                    f"{member} has no map of evidence for {lacking}: for an atlas or a "
                    "searchlight, pass --hypotheses at the participant level too."
                )
    return given or theirs[0]


def _write_similarity(draft: Path, report: Report, cohort: Cohort) -> None:
    group, names = GroupMean.of(cohort.matrices()), cohort.conditions
    lower = upper = np.full_like(group.mean, np.nan)
    if not cohort.outdated:
        lower, upper = group_interval(cohort.crossvalidations(), conditions=names)
        lower, upper = np.minimum(lower, group.mean), np.maximum(upper, group.mean)
    write_matrix(draft / f"{'desc-mean_' * cohort.is_by_region}similarity.tsv", names, group.mean)
    columns = group.mean, lower, upper, group.se, group.count
    pairs = combinations(range(len(names)), 2)
    rows = ([names[i], names[j], *(column[i, j] for column in columns)] for i, j in pairs)
    header = ["first", "second", "similarity", "lower", "upper", "se", "subjects"]
    write_tsv(draft / "intervals.tsv", header, rows)

    report.add_heading("Similarity")
    over = "subjects and regions" if cohort.is_by_region else "subjects"
    caption = f"The correlation between response patterns: the mean over {over}."
    report.add_figure(caption, partial(plot_matrix, conditions=names), group.mean)
    caption = "Its standard error over subjects. A grey pair is in too few of them."
    report.add_figure(caption, partial(plot_errors, conditions=names), group.se)
    if np.isfinite(lower[np.triu_indices(len(names), 1)]).any():
        caption = (
            "Each similarity's 95% interval over subjects, from products between runs, widened to "
            "hold the mean, which noise biases. Grey ones include zero, as with noise alone."
        )
        plot = partial(plot_intervals, conditions=names)
        report.add_figure(caption, plot, (group.mean, lower, upper), wide=True)


def _compare(draft: Path, report: Report, cohort: Cohort, arguments: Namespace) -> None:
    for member in cohort.members:
        if len(member.conditions) < 2:
            raise ValueError(f"{member} has one condition: leave it out with --participant-label.")
    subjects, readings = cohort.crossvalidations(), _readings(cohort, arguments.hypotheses)
    given = list(map(hypotheses.bare, readings))
    comparison = group_compare(given, subjects, conditions=cohort.conditions)
    _write_comparison(draft, cohort, comparison)
    hypotheses.add_comparison(report, comparison, readings[0])


def _write_comparison(draft: Path, cohort: Cohort, comparison: Comparison) -> None:
    hypotheses.write_comparison(draft, comparison)
    rows = zip(
        map(str, cohort.members),
        *comparison.ceiling.values(),
        *comparison.log_bf.values(),
        strict=True,
    )
    header = ["subject", *(f"ceiling_{side}" for side in comparison.ceiling), *comparison.log_bf]
    write_tsv(draft / "evidence.tsv", header, rows)


def _readings(cohort: Cohort, paths: list[Path] | None) -> list[hypotheses.Readings]:
    """Return each subject's hypotheses: those that are given now, or else those that it had."""
    if not paths:
        return list(map(_kept, cohort.members))
    names, own = list(hypotheses.named(paths)), list(filter(is_own, paths))
    common = hypotheses.read_hypotheses([x for x in paths if x not in own], cohort.conditions)
    readings = []
    for member in cohort.members:
        its = hypotheses.read_hypotheses(own, member.conditions, str(member.names.label))
        for name, (hypothesis, text) in common.items():
            moment = hypothesis.matrices(cohort.conditions)[0][np.ix_(*[cohort.places(member)] * 2)]
            its[name] = Reading(Hypothesis(moment), text)
        readings.append({name: its[name] for name in names})
    return readings


def _kept(member: Member) -> hypotheses.Readings:
    described = zip(
        member.record.summary["readings"].items(), member.read("hypotheses"), strict=True
    )
    return {name: Reading(Hypothesis(moment), text) for (name, text), moment in described}
