"""Read one subject's time series or beta images, with its regions and hypotheses."""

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

#: The options that apply only to a BIDS folder.
_BIDS_OPTIONS = (
    *("task", "derivatives", "space", "participant_label", "session", "entities", "exclude"),
    *("apply_to", "ignore_events"),
)


def check_bids_flags(loading: LoadingOptions) -> None:
    """Refuse options that do not go with the chosen input, ``--bids`` or ``--bold``."""
    bids_options = [name for name in _BIDS_OPTIONS if getattr(loading, name)]
    if bids_options and loading.raw is None:
        flag = bids_options[0].replace("_", "-")
        raise ValueError(f"--{flag} needs a BIDS folder: give --bids instead of --bold.")
    if loading.confounds and loading.raw:
        raise ValueError(
            "--confounds cannot be used with --bids, as a BIDS folder has its own confounds. "
            "Choose among them with --confound-columns or --confound-strategy."
        )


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
    """Read the beta images, with the conditions' names as text, as the results store them."""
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
    """Find the chosen subjects and runs in the BIDS folder."""
    assert loading.raw is not None
    return find_layout(
        root=loading.raw,
        derivatives=loading.derivatives,
        task=loading.task,
        space=loading.space,
        subjects=loading.participant_label,
        sessions=loading.session,
        choice=RunChoice.from_words(loading.entities, loading.exclude),
    )


def subject_data(name: str, study: Study | Patterns, options: Options) -> LoadedSubject:
    """Read the hypotheses, regions and anatomy now, so that no input fails after the fit."""
    loading = options.loading
    surface = options.regions.surface
    space = Space.of(study.mask_img).on(surface)
    label = name.removeprefix("sub-")
    conditions = conditions_of(study)
    question = read_question(options.question, conditions, study.condition_table, label)
    order = figure_order(options.question.order, conditions, study.condition_table, question)
    regions = None
    if options.regions.atlas is not None:
        regions = atlas_regions(options.regions.atlas, study)
    elif options.regions.searchlight is not None:
        regions = searchlight_regions(study, options.regions.searchlight, surface=surface)
    return LoadedSubject(
        name=name,
        study=study,
        space=space,
        regions=regions,
        question=replace(question, order=order),
        backdrop=read_backdrop(space, loading.anatomy, loading.bold, named_space(loading.images)),
    )


def subject_name(paths: list[Path]) -> str:
    """Return the ``sub-`` label in the paths or, if they have none, a name from the first path."""
    labels = []
    for path in paths:
        matches = re.findall(r"(?<![^\W_])sub-[^\W_]+", str(path))
        if matches:
            labels.append(matches[-1])
    return ", ".join(dict.fromkeys(labels)) or f"the subject of {paths[0]}"


def input_files(paths: list[Path]) -> dict[str, Path]:
    """Return the files that `paths` stand for, each of which is a file, a folder or a pattern."""
    files = []
    for path in paths:
        if path.is_dir():
            feat_estimates = path.glob("stats/pe*")
            files += sorted([*path.iterdir(), *feat_estimates])
            continue
        if path.exists():
            files.append(path)
        else:
            files += [Path(match) for match in sorted(glob(str(path)))]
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
    """Add the TR to a study that was read with ``--design``, if ``--tr`` or the files state it.

    A ready-made design needs no TR, but a lag in seconds does.
    """
    if loading.tr is not None:
        return replace(study, tr=[check_tr(loading.tr)] * len(study.scan_onsets))
    with suppress(ValueError):
        file_timings = [read_timing(run, start_time=0.0) for run in open_runs(loading.bold)]
        run_timings = split_timings(file_timings, study.scan_onsets)
        return replace(
            study,
            tr=[timing.tr for timing in run_timings],
            volume_times=[timing.times for timing in run_timings],
        )
    return study
