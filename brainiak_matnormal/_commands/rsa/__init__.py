"""``rsa``: from a subject's files to a similarity matrix, maps and a report."""

import re
import shutil
from argparse import Namespace
from pathlib import Path
from typing import Any

from ..._core.checks import check_count
from ...io import Study
from ...reprsimil import MNRSA, RegionRSA
from .. import output
from ..question import Question, check_asked
from .delay import lag_in_trs
from .findings import Findings, study_facts
from .inputs import read_study, space_of
from .regions import regions_of, write_regions
from .whole import write_whole


def run(arguments: Namespace) -> None:
    earlier = output.check_writable(arguments)
    settle(arguments, tests_regions=False, resamples=0)
    study, subject = read_study(arguments), subject_of(arguments.bold)
    label = subject.removeprefix("sub-")
    question = Question.read(arguments, list(study.design), study.condition_table, label)
    checkpoint = arguments.out / ".checkpoint"
    with output.draft_of(arguments.out) as draft:
        report = analyse(draft, study, question, arguments, subject, checkpoint).report
        report.write(draft / "report.html", arguments)
        written = output.publish(draft)
    output.remove_stale(earlier, written)
    shutil.rmtree(checkpoint, ignore_errors=True)
    output.announce(report, arguments.out, dict.fromkeys(written, subject))


def is_by_region(arguments: Namespace) -> bool:
    return arguments.atlas is not None or arguments.searchlight is not None


def settle(arguments: Namespace, tests_regions: bool, resamples: int) -> None:
    """Check the counts, and fill in the defaults that depend on whether there are regions."""
    check_asked(arguments)
    check_count(arguments.surrogates, "--surrogates")
    check_count(arguments.seed, "--seed", 0)
    if arguments.null_test is None:
        arguments.null_test = tests_regions or not is_by_region(arguments)
    if arguments.resamples is None:
        arguments.resamples = 0 if is_by_region(arguments) or arguments.single_trials else resamples
    if arguments.resamples and is_by_region(arguments):
        raise ValueError("--resamples gives intervals for one mask, and not for each region.")
    if arguments.single_trials and (arguments.resamples or arguments.rank):
        raise ValueError(
            "--resamples and --rank are for a fitted similarity, and single trials get none."
        )
    if arguments.resamples:
        check_count(arguments.resamples, "--resamples", 2)


def analyse(
    draft: Path,
    study: Study,
    question: Question,
    arguments: Namespace,
    subject: str,
    checkpoint: Path,
) -> Findings:
    """Fit, and write all but the report. Regions keep their finished work in `checkpoint`."""
    options: dict[str, Any] = {
        "n_nureg": "auto" if arguments.n_nureg is None else arguments.n_nureg,
        "rank": arguments.rank,
        "lag": lag_in_trs(arguments.lag, study),
        "random_state": arguments.seed,
        "verbose": not arguments.quiet,
    }
    space_of(study, arguments).write_mask(draft / "mask")
    facts = {"Subject": subject} | study_facts(study)
    if not is_by_region(arguments):
        return write_whole(draft, MNRSA(**options), study, question, arguments, facts)
    model = RegionRSA(
        regions_of(study, arguments), n_jobs=arguments.jobs, checkpoint=checkpoint, **options
    )
    return write_regions(draft, model, study, question, arguments, facts)


def subject_of(paths: list[Path]) -> str:
    """Return the BIDS label in the paths, or else the first path."""
    found = (re.findall(r"(?<![^\W_])sub-[^\W_]+", str(path)) for path in paths)
    labels = dict.fromkeys(labels[-1] for labels in found if labels)
    return ", ".join(labels) or f"the subject of {paths[0]}"
