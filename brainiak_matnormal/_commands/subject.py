"""The steps that ``rsa``, ``patterns`` and ``bids`` share for one subject: check, fit and write."""

import math
from collections.abc import Callable
from dataclasses import replace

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

#: How many float32 values the disk holds for each pair of conditions in a region. The checkpoint
#: has whole matrices of doubles, and the maps and the statistics for the group have each pair too.
_COPIES_OF_PAIRS = 6

#: How many permutations of the conditions' labels `compare` uses, counting the true order.
_PERMUTATIONS = 200

#: The options whose files may differ between subjects who are fitted by ``rsa`` or ``patterns``.
_FILE_OPTIONS = "mask", "atlas", "surface", "design"


def resolve_defaults(
    options: Options, null_test_in_regions: bool, default_resamples: int
) -> Options:
    """Check the options of the tests, and fill in the defaults that depend on the command.

    By default, one mask gets the null test and `default_resamples` refits for its intervals. An
    atlas or a searchlight gets no intervals, and the null test only if `null_test_in_regions`.
    """
    _check_test_options(options)
    if options.tests.null_test is None:
        options = options.changed(null_test=null_test_in_regions or not options.is_by_region)
    if options.tests.resamples is None:
        has_intervals = not (options.is_by_region or options.loading.single_trials)
        options = options.changed(resamples=default_resamples if has_intervals else 0)
    return options


def _check_test_options(options: Options) -> None:
    tests = options.tests
    question = options.question
    if not hypothesis_sources(question) and (question.control or question.pairs or question.metric):
        raise ValueError(
            "--control, --pairs and --metric need --hypotheses or --hypothesis-columns."
        )
    check_count(tests.surrogates, "--surrogates")
    check_count(tests.seed, "--seed", 0)
    if tests.resamples and options.is_by_region:
        raise ValueError(
            "--resamples gives intervals for one mask only, so it cannot be used with --atlas or "
            "--searchlight."
        )
    if options.model.no_similarity and options.regions.searchlight is None:
        raise ValueError("--no-similarity only speeds up a searchlight, so it needs --searchlight.")
    if options.model.no_similarity and options.model.rank:
        raise ValueError("--rank applies to the similarity matrix, which --no-similarity skips.")
    if options.loading.single_trials and (tests.resamples or options.model.rank):
        raise ValueError(
            "--resamples and --rank cannot be used with --single-trials. They apply to the fitted "
            "similarity matrix, and none is fitted to single trials."
        )
    if tests.resamples:
        check_count(tests.resamples, "--resamples", 2)


def map_names(options: Options) -> MapNames:
    """Return the names of the hypotheses and contrasts that get maps."""
    hypotheses = list(hypothesis_sources(options.question))
    contrasts = contrast_names(options.question.contrast)
    return MapNames(hypotheses, contrasts) if options.is_by_region else MapNames()


def run_in_plain_folder(
    name: str, load: Callable[[Options], tuple[Study | Patterns, Options]], options: Options
) -> None:
    """Analyse the subject of ``rsa`` or ``patterns``, and write files without BIDS names.

    `load` returns the data, and the options with any changes that the data call for.
    """
    names = Names(options.resources.out)
    check_names(SUBJECT, names, map_names(options))
    with claim(names, options) as claimed, noted_warnings() as notes:
        study, options = load(options)
        data = subject_data(name, study, options)
        record = _plain_record(data, options, claimed.earlier)
        result, written = analyse_and_publish(data, options, claimed, record, notes)
    announce(subject_verdict(result), names, {file.path: name for file in written})


def analyse_and_publish(
    data: LoadedSubject, options: Options, claimed: Claim, record: Record, notes: list[str]
) -> tuple[SubjectResult, list[Written]]:
    """Fit and test a subject, and publish the results.

    `notes` is the list in which the subject's warnings are being collected, for the report.
    """
    names = claimed.names
    _check_room(data, options, names)
    result = analyse_subject(data, options, names.checkpoint)
    result = replace(result, notes=list(notes))
    if result.regions is not None and result.fit is not None:
        n_regions = len(result.regions)
        say(f"Fitted {n_regions} {result.unit} ({n_regions / result.fit_seconds:.1f} per second).")
    written = write_outputs(SUBJECT, result, claimed.draft, names)
    record = replace(record, summary=record.summary | subject_summary(result))
    claimed.publish(record, written)
    return result, written


def _check_room(data: LoadedSubject, options: Options, names: Names) -> None:
    """Raise an error before the fit if its results would not fit in memory or on the disk."""
    n_conditions = len(conditions_of(data.study)) if options.fits_similarity else 1
    regions = data.regions
    if regions is None:
        check_room(names.folder, data.space.mask, n_maps=n_conditions, copies=3)
        return
    # All voxels of a region have the same value, so compressed they take the room of one voxel.
    copies = _COPIES_OF_PAIRS * len(regions) / len(regions.shown)
    check_room(names.folder, data.space.mask, n_maps=math.comb(n_conditions, 2), copies=copies)
    n_draws = _PERMUTATIONS * len(data.question.hypotheses)
    if options.tests.null_test:
        n_draws = max(n_draws, options.tests.surrogates)
    n_values = len(regions) * (2 * n_conditions**2 + n_draws)
    is_atlas = regions.names is not None
    if is_atlas and not options.loading.single_trials:
        n_summary_values = _count_summary_values(data)
        check_disk(names.folder, 8.0 * n_summary_values)
        n_values += 2 * n_summary_values
    advice = "use fewer regions, hypotheses or --surrogates"
    if options.fits_similarity and not is_atlas:
        advice = f"pass --no-similarity, or {advice}"
    check_memory(8.0 * n_values, f"The analysis of {len(regions):,} regions", advice)


def _count_summary_values(data: LoadedSubject) -> int:
    """Estimate how many numbers the cross-validation summaries of an atlas's regions hold.

    Each region's summary has some matrices over the conditions, and each run's patterns.
    """
    study = data.study
    if isinstance(study, Study):
        designs = np.split(study.design.to_numpy(), study.scan_onsets[1:])
        conditions_per_run = [int(design.any(axis=0).sum()) for design in designs]
    else:
        conditions_per_run = [len(set(study.condition[study.run == run])) for run in set(study.run)]
    n_runs = max(len(conditions_per_run), 2)  # A single run is split into halves.
    most_conditions = max(conditions_per_run)
    n_patterns = n_runs * most_conditions
    n_matrix_values = 4 * n_patterns * most_conditions + 3 * len(conditions_of(study)) ** 2
    return sum(
        n_matrix_values + n_patterns * min(len(voxels), n_patterns) for voxels in data.regions or []
    )


def _plain_record(data: LoadedSubject, options: Options, earlier: Record | None) -> Record:
    """Return the record of a subject who is fitted by ``rsa`` or ``patterns``.

    The group level requires the same settings in all subjects, but their masks and other files may
    differ. So the settings only say "given" for such a file, and its digest is among the inputs.
    """
    without_files = options.changed(control=None, pairs=None, **dict.fromkeys(_FILE_OPTIONS))
    settings = settings_of(without_files)
    values = options.values
    settings |= {name: "given" for name in _FILE_OPTIONS if values[name]}
    pairs = options.question.pairs
    if pairs is not None:
        settings["pairs"] = pairs if isinstance(pairs, str) else "given"
    settings["task"] = options.command
    settings["space"] = ""
    settings["control"] = data.question.control_names or None
    record = Record(
        settings=settings,
        hypotheses=dict.fromkeys(data.question.hypotheses, "given"),
        inputs=stamps(input_files(options.paths), earlier),
    )
    origin = {"has_confounds": bool(options.loading.confounds), "preprocessing": {}}
    return replace(record, summary=record.summary | origin)
