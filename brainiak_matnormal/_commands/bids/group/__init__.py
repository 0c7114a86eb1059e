"""The group level: similarity, hypotheses and maps, from what the subjects left."""

from argparse import Namespace
from dataclasses import replace
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from ...._core.checks import check_count
from ...._core.mpi import Ranks
from ...._core.statistics.descriptive import GroupMean
from ...._report.figures import (
    CROSSVALIDATED,
    plot_errors,
    plot_in_grey,
    plot_intervals,
    plot_matrix,
    plot_standardised,
)
from ...._report.page import Report
from ....reprsimil import Comparison, group_compare, group_interval
from ... import hypotheses, output
from ...question import AMPLITUDE, Question, named
from ...rsa.findings import listed_conditions
from ...tsv import write_matrix, write_tsv
from ..names import Names
from ..records import Record, hypotheses_of, publish_with
from ..statistics import STATISTICS, read_question
from . import outdated
from .cohort import Cohort, Member, check_alike, gather, gather_sessions
from .differences import Contrast, write_differences, write_differences_by_region
from .maps import descriptions_of, places_of, write_maps
from .quality import add_subjects, is_unresponsive, responders


def run_group(arguments: Namespace, comm: Any) -> None:
    with (ranks := Ranks(comm)).together():
        if ranks.is_first:
            check_count(arguments.seed, "--seed", 0)
            if arguments.covariates and not (arguments.between or arguments.paired):
                raise ValueError("--covariates are for the test of --between or --paired.")
            if arguments.paired:
                _write_paired(arguments)
            else:
                _write_group(gather(arguments), arguments)


def _write_group(cohort: Cohort, arguments: Namespace) -> None:
    digests, report = (
        _hypotheses_in_force(cohort, arguments),
        _new_report(cohort, responders(cohort)),
    )
    asked = _contrast(cohort, digests, arguments)
    with output.draft_of(cohort.names.folder) as draft:
        if not cohort.has_single_trials:
            _write_similarity(draft, report, cohort)
        if cohort.is_by_region:
            places = write_maps(draft, report, cohort, list(digests), arguments)
            if asked:
                write_differences_by_region(
                    draft, report, asked, cohort.members, places, list(digests)
                )
        elif digests and cohort.outdated:
            _write_comparison(draft, cohort, outdated.untested_comparison(cohort, digests))
        elif digests:
            comparison, question = _compare(cohort, arguments)
            _write_comparison(draft, cohort, comparison)
            hypotheses.add_comparison(report, comparison, question)
            if asked:
                write_differences(draft, report, asked, comparison.explained, comparison.total)
        add_subjects(draft, report, cohort)
        _finish(draft, report, cohort, cohort.names, digests, arguments)


def _write_paired(arguments: Namespace) -> None:
    """Test the change between two sessions, which were fitted apart."""
    cohort = gather_sessions(arguments)
    digests = _hypotheses_in_force(cohort, arguments)
    report, asked = (
        _new_report(cohort, "Two sessions were compared."),
        _contrast(cohort, digests, arguments),
    )
    assert asked is not None
    sessions = list(dict.fromkeys(str((x.names.sessions or [""])[0]) for x in cohort.members))
    names = replace(
        cohort.names,
        sessions=sessions,
        entities=(cohort.names.entities or {}) | {"design": ["paired"]},
    )
    with output.draft_of(names.folder) as draft:
        if cohort.is_by_region:
            places = places_of(cohort, report, arguments)
            write_differences_by_region(draft, report, asked, cohort.members, places, list(digests))
            hypotheses.add_readings(report, descriptions_of(cohort, list(digests)))
        else:
            comparison, question = _compare(cohort, arguments)
            write_differences(draft, report, asked, comparison.explained, comparison.total)
            hypotheses.add_readings(report, question.descriptions)
        _finish(draft, report, cohort, names, digests, arguments)


def _contrast(cohort: Cohort, digests: dict[str, str], arguments: Namespace) -> Contrast | None:
    if not (arguments.between or arguments.paired):
        return None
    if not digests:
        raise ValueError(
            "--between and --paired test the shares of hypotheses, and there are none."
        )
    if cohort.outdated:
        raise ValueError("Shares need results of this release: run the participant level again.")
    return Contrast.of(cohort.members, arguments)


def _new_report(cohort: Cohort, verdict: str) -> Report:
    conditions = (
        "single trials" if cohort.has_single_trials else listed_conditions(cohort.conditions)
    )
    facts = {"Subjects": len(set(map(str, cohort.members))), "Task": cohort.names.task}
    facts |= {"Space": cohort.names.space or None, "Conditions": conditions}
    report = Report("Representational similarity in the group", verdict, facts)
    if cohort.notes:
        report.add_list(cohort.notes)
    if cohort.outdated:
        outdated.announce(report, cohort)
    return report


def _finish(
    draft: Path,
    report: Report,
    cohort: Cohort,
    names: Names,
    digests: dict[str, str],
    arguments: Namespace,
) -> None:
    own = {name: getattr(arguments, name) for name in ("between", "covariates", "paired")}
    summary = cohort.members[0].record.summary
    theirs = [*summary.get("controls", []), *[AMPLITUDE] * summary.get("has_amplitude", False)]
    own["control"] = list(named(arguments.control or [])) or theirs or None
    own["pairs"] = str(arguments.pairs or cohort.settings["pairs"] or "") or None
    has_tfce = any(draft.glob("*stat-tfce*"))
    report.add_methods(**_analysis(cohort) | own, has_tfce=has_tfce, hypotheses=list(digests))
    report.write(
        draft / "report.html", Namespace(**cohort.settings | own, hypotheses=list(digests) or None)
    )
    facts = {"subjects": list(map(str, cohort.members)), "seed": arguments.seed} | own
    written = publish_with(
        Record(cohort.settings, digests, summary=facts), draft, names, arguments.overwrite
    )
    written.sort(key=lambda path: path.suffix == ".html")
    output.say("\n".join([report.verdict, *(f"Wrote {path}" for path in written)]))


def _analysis(cohort: Cohort) -> dict[str, Any]:
    """Return what the methods paragraph says was run."""
    summaries = [member.record.summary for member in cohort.members]
    return cohort.settings | {
        "task": cohort.names.task,
        "space": cohort.names.space,
        "n_subjects": len(set(map(str, cohort.members))),
        "is_patterns": summaries[0].get("is_patterns", False),
        "n_with_confounds": len(
            {str(x) for x in cohort.members if x.record.summary["has_confounds"]}
        ),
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
    group, names = (
        GroupMean.of(cohort.in_group_order([x.read("similarity") for x in cohort.members])),
        cohort.conditions,
    )
    lower = upper = np.full_like(group.mean, np.nan)
    if not cohort.outdated:
        lower, upper = group_interval(summaries := cohort.crossvalidations(), conditions=names)
        lower, upper = np.minimum(lower, group.mean), np.maximum(upper, group.mean)
    write_matrix(draft / f"{'desc-mean_' * cohort.is_by_region}similarity.tsv", names, group.mean)
    columns = group.mean, lower, upper, group.se, group.count
    pairs = combinations(range(len(names)), 2)
    rows = ([names[i], names[j], *(column[i, j] for column in columns)] for i, j in pairs)
    header = ["first", "second", "similarity", "lower", "upper", "se", "subjects"]
    write_tsv(draft / "intervals.tsv", header, rows)

    report.add_heading("Similarity")
    if not cohort.outdated and len(names) > 1:
        centred = GroupMean.of(cohort.in_group_order([one.centred for one in summaries]))
        standardised = centred.mean / max(np.nanmedian(centred.se), 1e-100)
        report.add_figure(
            CROSSVALIDATED, partial(plot_standardised, conditions=names), standardised
        )
    over = "subjects and regions" if cohort.is_by_region else "subjects"
    caption = f"The correlation between response patterns: the mean over {over}."
    plot: Any = plot_matrix
    if is_unresponsive(cohort):
        plot = partial(plot_in_grey, title="No more subjects respond than by chance", plot=plot)
    report.add_figure(caption, partial(plot, conditions=names), group.mean)
    caption = "Its standard error over subjects. A grey pair is in too few of them."
    report.add_figure(caption, partial(plot_errors, conditions=names), group.se)
    if np.isfinite(lower[np.triu_indices(len(names), 1)]).any():
        caption = (
            "Each similarity's 95% interval over subjects, from products between runs, widened to "
            "hold the mean, which noise biases. Grey ones include zero, as with noise alone."
        )
        plot = partial(plot_intervals, conditions=names)
        report.add_figure(caption, plot, (group.mean, lower, upper), wide=True)


def _compare(cohort: Cohort, arguments: Namespace) -> tuple[Comparison, Question]:
    """Also return the first subject's question, which describes all."""
    for member in cohort.members:
        if len(member.conditions) < 2:
            raise ValueError(f"{member} has one condition: leave it out with --participant-label.")
    questions = [_question(cohort, member, arguments) for member in cohort.members]
    control, pairs = ([one.options[name] for one in questions] for name in ("control", "pairs"))
    given, subjects = [one.bare for one in questions], cohort.crossvalidations()
    options = {"control": control, "pairs": None if pairs[0] is None else pairs}
    return group_compare(given, subjects, conditions=cohort.conditions, **options), questions[0]


def _question(cohort: Cohort, member: Member, arguments: Namespace) -> Question:
    """What is given now outranks what the subject was asked."""
    kept, table = read_question(member.names.path(STATISTICS), member.record.summary)
    label, everyones = (
        str(member.names.label),
        () if cohort.has_single_trials else cohort.conditions,
    )
    new = Question.read(arguments, member.conditions, table, label, everyones)
    controlled = new if arguments.control else kept
    pairs = kept.pairs if new.pairs is None else new.pairs
    return Question(
        new.hypotheses or kept.hypotheses, controlled.controls, controlled.has_amplitude, pairs
    )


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
    if comparison.item_scores is not None:
        labels = dict(enumerate(map(str, cohort.members)))
        hypotheses.write_items(draft, comparison.item_scores.rename(labels, level=0), None)
