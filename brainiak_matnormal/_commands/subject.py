"""The one path of a subject through ``rsa``, ``patterns`` and ``bids``, once it is loaded."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._analysis.subject import analyse_subject
from .._analysis.subject_result import LoadedSubject, SubjectResult, conditions_of
from .._core.checks import check_count
from .._core.memory import check_memory
from .._core.warn import noted_warnings
from .._options import Options
from .._report.subject.verdict import subject_verdict
from .._results.checks import MapNames, check_disk, check_names, check_room
from .._results.names import Names
from .._results.outputs import SUBJECT
from .._results.publishing import Claim, claim
from .._results.record import Record, settings_of, stamps, subject_summary
from .._results.writing import Written, write_outputs
from ..io import Patterns, Study
from .loading.contrasts import contrast_names
from .loading.question import hypothesis_sources
from .loading.study import input_files, subject_data
from .messages import announce, say

#: A checkpoint holds whole matrices of doubles, and the group's statistics each pair again.
_COPIES_OF_PAIRS = 6

#: The labels' permutations that `compare` draws, with the true order.
_PERMUTATIONS = 200

#: The options that name files. Each subject of a plain folder is given its own.
_FILE_OPTIONS = "mask", "atlas", "surface", "design"


def resolve_defaults(options: Options, tests_regions: bool, resamples: int) -> Options:
    """Check the counts, and fill in the defaults that depend on whether there are regions."""
    tests = options.tests
    question = options.question
    if not hypothesis_sources(question) and (question.control or question.pairs or question.metric):
        raise ValueError(
            "--control, --pairs and --metric need --hypotheses or --hypothesis-columns."
        )
    check_count(tests.surrogates, "--surrogates")
    check_count(tests.seed, "--seed", 0)
    if tests.resamples and options.is_by_region:
        raise ValueError("--resamples gives intervals for one mask, and not for each region.")
    if options.loading.single_trials and (tests.resamples or options.model.rank):
        raise ValueError(
            "--resamples and --rank are for a fitted similarity, and single trials get none."
        )
    if tests.resamples:
        check_count(tests.resamples, "--resamples", 2)
    if tests.null_test is None:
        options = options.changed(null_test=tests_regions or not options.is_by_region)
    if tests.resamples is None:
        has_intervals = not (options.is_by_region or options.loading.single_trials)
        options = options.changed(resamples=resamples if has_intervals else 0)
    return options


def map_names(options: Options) -> MapNames:
    """Return the names of the hypotheses and contrasts that get maps."""
    hypotheses = list(hypothesis_sources(options.question))
    contrasts = contrast_names(options.question.contrast)
    return MapNames(hypotheses, contrasts) if options.is_by_region else MapNames()


def run_in_plain_folder(
    name: str, load: Callable[[Options], tuple[Study | Patterns, Options]], options: Options
) -> None:
    """Analyse the subject of ``rsa`` or ``patterns``. `load` may settle further options."""
    names = Names(options.resources.out)
    check_names(SUBJECT, names, map_names(options))
    with claim(names, options) as claimed, noted_warnings() as notes:
        study, options = load(options)
        data = subject_data(name, study, options)
        record = _plain_record(data, options, claimed.earlier)
        result, written = analyse_and_publish(data, options, claimed, record, notes)
    announce(subject_verdict(result), names, {one.path: name for one in written})


def analyse_and_publish(
    data: LoadedSubject, options: Options, claimed: Claim, record: Record, notes: list[str]
) -> tuple[SubjectResult, list[Written]]:
    """`notes` is the list in which the subject's warnings are being collected."""
    names = claimed.names
    _check_room(data, options, names)
    result = replace(analyse_subject(data, options, names.checkpoint), notes=list(notes))
    if result.regions is not None and result.fit is not None:
        count = len(result.regions)
        say(f"Fitted {count} {result.unit}, {count / result.fit_seconds:.1f} a second.")
    written = write_outputs(SUBJECT, result, claimed.draft, names)
    claimed.publish(replace(record, summary=record.summary | subject_summary(result)), written)
    return result, written


def _check_room(data: LoadedSubject, options: Options, names: Names) -> None:
    n_conditions = 1 if options.loading.single_trials else len(conditions_of(data.study))
    if (regions := data.regions) is None:
        check_room(names.folder, data.space.mask, n_maps=n_conditions, copies=3)
        return
    # A region's value repeats in its voxels, and so takes no more room than a single voxel's.
    copies = _COPIES_OF_PAIRS * len(regions) / len(regions.shown)
    check_room(names.folder, data.space.mask, math.comb(n_conditions, 2), copies)
    n_draws = _PERMUTATIONS * len(data.question.hypotheses)
    if options.tests.null_test:
        n_draws = max(n_draws, options.tests.surrogates)
    n_values = len(regions) * (2 * n_conditions**2 + n_draws)
    if regions.names is not None and not options.loading.single_trials:
        of_summaries = _summary_values(data)
        check_disk(names.folder, 8.0 * of_summaries)
        n_values += 2 * of_summaries
    advice = "use fewer regions, hypotheses or --surrogates"
    check_memory(8.0 * n_values, f"The analysis of {len(regions):,} regions", advice)


def _summary_values(data: LoadedSubject) -> int:
    """Return about how many numbers an atlas's summaries hold: matrices and patterns by run."""
    study = data.study
    if isinstance(study, Study):
        runs = np.split(study.design.to_numpy(), study.scan_onsets[1:])
        widths = [int(run.any(axis=0).sum()) for run in runs]
    else:
        widths = [len(set(study.condition[study.run == run])) for run in set(study.run)]
    n_patterns = max(len(widths), 2) * max(widths)
    matrices = 4 * n_patterns * max(widths) + 3 * len(conditions_of(study)) ** 2
    return sum(matrices + n_patterns * min(len(x), n_patterns) for x in data.regions or [])


def _plain_record(data: LoadedSubject, options: Options, earlier: Record | None) -> Record:
    """The group cannot hold the subjects' own files to be the same, so those are only inputs."""
    values = options.values
    question = data.question
    without_files = options.changed(control=None, pairs=None, **dict.fromkeys(_FILE_OPTIONS))
    own: dict[str, Any] = {name: "given" for name in _FILE_OPTIONS if values[name]}
    if (pairs := options.question.pairs) is not None:
        own["pairs"] = pairs if isinstance(pairs, str) else "given"
    own |= {"task": options.command, "space": "", "control": question.control_names or None}
    record = Record(
        settings_of(without_files) | own,
        hypotheses=dict.fromkeys(question.hypotheses, "given"),
        inputs=stamps(input_files(options.paths), earlier),
    )
    origin = {"has_confounds": bool(options.loading.confounds), "preprocessing": {}}
    return replace(record, summary=record.summary | origin)
