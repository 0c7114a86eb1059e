"""``patterns``: from beta images to what ``rsa`` gives, in a folder that the group level reads."""

import shutil
from argparse import Namespace
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..io import Patterns, load_patterns
from ..plotting import plot_similarity
from ..reprsimil import PatternRSA, RegionPatternRSA
from . import hypotheses, output
from .arguments import fit_defaults
from .bids.records import RECORD, Record, settings_of, write_json
from .bids.statistics import subject_summary, write_statistics
from .question import Question, check_asked
from .rsa import is_by_region, subject_of
from .rsa.findings import Findings, add_matrix, new_report, study_facts
from .rsa.inputs import space_of
from .rsa.regions import regions_of, write_regions
from .rsa.whole import add_crossvalidated
from .tsv import write_matrix


def run(arguments: Namespace) -> None:
    check_asked(arguments)
    earlier, subject = (
        output.check_writable(arguments),
        subject_of([*arguments.images, arguments.out]),
    )
    chosen = {
        name: getattr(arguments, name) for name in ("condition_column", "conditions", "trials")
    }
    given = load_patterns(
        arguments.images,
        arguments.table,
        arguments.mask,
        single_trials=bool(arguments.single_trials),
        **chosen,
    )
    # Results name every condition by text.
    table = given.condition_table.rename(index=str).sort_index()
    patterns = replace(given, condition=given.condition.astype(str), condition_table=table)
    checkpoint = arguments.out / ".checkpoint"
    arguments.single_trials = len(table) == len(patterns.data) or None
    question = Question.read(arguments, list(table.index), table, subject.removeprefix("sub-"))
    with output.draft_of(arguments.out) as draft:
        space_of(patterns, arguments).write_mask(draft / "mask")
        findings = _analyse(
            draft,
            patterns,
            question,
            arguments,
            {"Subject": subject} | study_facts(patterns),
            checkpoint,
        )
        write_statistics(draft, findings, patterns, question)
        findings.report.write(draft / "report.html", arguments)
        write_json(draft / RECORD, asdict(_record(findings, patterns, question, arguments)))
        written = output.publish(draft)
    output.remove_stale(earlier, written)
    shutil.rmtree(checkpoint, ignore_errors=True)
    output.announce(findings.report, arguments.out, dict.fromkeys(written, subject))


def _analyse(
    draft: Path,
    patterns: Patterns,
    question: Question,
    arguments: Namespace,
    facts: dict[str, Any],
    checkpoint: Path,
) -> Findings:
    options: dict[str, Any] = {
        "n_nureg": "auto" if arguments.n_nureg is None else arguments.n_nureg
    }
    options |= {"random_state": arguments.seed, "verbose": not arguments.quiet}
    if is_by_region(arguments):
        regions = regions_of(patterns, arguments)
        model = RegionPatternRSA(regions, n_jobs=arguments.jobs, checkpoint=checkpoint, **options)
        return write_regions(draft, model, patterns, question, arguments, facts)
    whole, similarity = PatternRSA(**options), np.empty((0, 0))
    verdict = "Noise alone can give a matrix with structure: read the cross-validated one."
    report = new_report(
        "Representational similarity of patterns", verdict, facts, patterns, arguments
    )
    summary = whole.crossvalidate(*patterns.arrays)
    add_crossvalidated(draft, report, summary, patterns, arguments)
    if not arguments.single_trials:
        whole.fit(*patterns.arrays).save(draft / "model.npz")
        write_matrix(draft / "similarity.tsv", whole.conditions_.tolist(), similarity := whole.C_)
        caption = "The fitted correlation between the centred patterns. Noise alone gives some too."
        add_matrix(report, caption, plot_similarity, similarity, patterns)
    if question:
        comparison = whole.compare(question.bare, *patterns.arrays, **question.options)
        hypotheses.write_subject(draft, report, comparison, question, patterns.condition_table)
    return Findings(report, whole, similarity, np.nan, np.nan, summary=summary)


def _record(
    findings: Findings, patterns: Patterns, question: Question, arguments: Namespace
) -> Record:
    """Each subject is given files of its own, so the group cannot hold them to be the same."""
    own = {k: v for k, v in vars(arguments).items() if k not in ("images", "table")}
    for name in ("mask", "atlas", "surface", "pairs"):
        own[name] = own[name] if isinstance(own[name], str) else own[name] and "given"
    own["control"] = [*question.controls, *["amplitude"] * question.has_amplitude] or None
    analysis = {"task": "patterns", "space": "", "session": None, "null_test": False}
    settings = fit_defaults() | settings_of(Namespace(**own)) | analysis
    summary = subject_summary(findings, patterns, question) | {"is_patterns": True}
    return Record(settings, dict.fromkeys(question.hypotheses, "given"), summary=summary)
