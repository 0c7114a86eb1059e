"""One subject's time series or beta images, with its regions and its question."""

import re
from contextlib import suppress
from dataclasses import replace
from glob import glob
from pathlib import Path
from typing import Any

from ..._analysis.subject_result import LoadedSubject, conditions_of
from ..._core.haemodynamics.hrf import check_tr
from ..._options import LoadingOptions, Options
from ...io import Patterns, Study, atlas_regions, load_patterns, load_study, searchlight_regions
from ...io._backdrop import named_space, read_backdrop
from ...io._betas import companion_files
from ...io._bids.choice import RunChoice
from ...io._bids.layout import Layout, find_layout
from ...io._images.files import open_runs
from ...io._images.spaces import Space
from ...io._images.timing import read_timing, split_timings
from .order import figure_order
from .question import read_question

_OF_BIDS = (
    *("task", "derivatives", "space", "participant_label", "session", "entities", "exclude"),
    *("apply_to", "ignore_events"),
)


def check_bids_flags(loading: LoadingOptions) -> None:
    """For the commands that take either ``--bids`` or ``--bold``."""
    given = [name for name in _OF_BIDS if getattr(loading, name)]
    if given and loading.raw is None:
        raise ValueError(f"--{given[0].replace('_', '-')} needs a folder, as --bids.")
    if loading.confounds and loading.raw:
        raise ValueError("A BIDS folder has its own confounds: choose among them by their columns.")


def read_study(loading: LoadingOptions) -> Study:
    study = load_study(
        loading.bold,
        loading.events,
        loading.mask,
        design=loading.design,
        confounds=loading.confounds,
        spm_units=loading.spm_units,
        **study_arguments(loading),
    )
    return study if study.tr is not None else _with_stated_tr(study, loading)


def read_patterns(loading: LoadingOptions) -> Patterns:
    """Results name every condition by text."""
    patterns = load_patterns(
        loading.images,
        loading.table,
        loading.mask,
        single_trials=bool(loading.single_trials),
        condition_column=loading.condition_column,
        conditions=loading.conditions,
        trials=loading.trials,
        allow_pickle=loading.allow_pickle,
    )
    table = patterns.condition_table.rename(index=str).sort_index()
    return replace(patterns, condition=patterns.condition.astype(str), condition_table=table)


def read_layout(loading: LoadingOptions) -> Layout:
    assert loading.raw is not None
    return find_layout(
        loading.raw,
        loading.derivatives,
        loading.task,
        loading.space,
        loading.participant_label,
        loading.session,
        RunChoice.from_words(loading.entities, loading.exclude),
    )


def subject_data(name: str, study: Study | Patterns, options: Options) -> LoadedSubject:
    """Read all else that the analysis and its report need, so that nothing fails after the fit."""
    asked = options.regions
    loading = options.loading
    space = Space.of(study.mask_img).on(asked.surface)
    label = name.removeprefix("sub-")
    question = read_question(options.question, conditions_of(study), study.condition_table, label)
    order = figure_order(
        options.question.order, conditions_of(study), study.condition_table, question
    )
    question = replace(question, order=order)
    regions = None
    if asked.atlas is not None:
        regions = atlas_regions(asked.atlas, study)
    elif asked.searchlight is not None:
        regions = searchlight_regions(study, asked.searchlight, surface=asked.surface)
    backdrop = read_backdrop(space, loading.anatomy, loading.bold, named_space(loading.images))
    return LoadedSubject(name, study, space, regions, question, backdrop)


def subject_name(paths: list[Path]) -> str:
    """Return the BIDS label in the paths, or else the first path."""
    found = (re.findall(r"(?<![^\W_])sub-[^\W_]+", str(path)) for path in paths)
    labels = dict.fromkeys(labels[-1] for labels in found if labels)
    return ", ".join(labels) or f"the subject of {paths[0]}"


def input_files(paths: list[Path]) -> dict[str, Path]:
    """Return the files among `paths`, in those that are folders, and that match patterns."""
    files = []
    for path in paths:
        if path.is_dir():
            files += sorted([*path.iterdir(), *path.glob("stats/pe*")])  # The second are FEAT's.
        else:
            files += [path] if path.exists() else map(Path, sorted(glob(str(path))))
            files += companion_files(path)
    return {path.as_posix(): path for path in files if path.is_file()}


def study_arguments(loading: LoadingOptions) -> dict[str, Any]:
    """Return the arguments of `load_study` that every command has."""
    return {
        "confound_columns": loading.confound_columns,
        "confound_strategy": strategy_of(loading.confound_strategy),
        "condition_column": loading.condition_column,
        "conditions": loading.conditions,
        "trials": loading.trials,
        "modulators": loading.modulators,
        "single_trials": bool(loading.single_trials),
        "tr": loading.tr,
        "start_time": loading.start_time,
        "hrf_model": loading.hrf,
        "high_pass": loading.high_pass,
    }


def strategy_of(words: list[str] | None) -> dict[str, Any] | None:
    """Turn words such as ``scrubbing fd_threshold=0.2`` into the arguments of a strategy."""
    if words is None:
        return None
    options = (word.split("=", 1) for word in words if "=" in word)
    names = [word for word in words if "=" not in word] or ["simple"]
    strategy = names if len(names) > 1 else names[0]
    return {"strategy": strategy} | {name: _number_or_text(text) for name, text in options}


def _number_or_text(text: str) -> float | str:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


def _with_stated_tr(study: Study, loading: LoadingOptions) -> Study:
    """A ready design needs no TR, but a delay in seconds does: take it if it is stated."""
    if loading.tr is not None:
        return replace(study, tr=[check_tr(loading.tr)] * len(study.scan_onsets))
    with suppress(ValueError):
        timings = [read_timing(run, start_time=0.0) for run in open_runs(loading.bold)]
        runs = split_timings(timings, study.scan_onsets)
        return replace(study, tr=[x.tr for x in runs], volume_times=[x.times for x in runs])
    return study
