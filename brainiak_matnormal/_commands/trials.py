"""``trials``: from runs and their events to a beta image for every trial."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from .._analysis.trials import TrialData, analyse_trials
from .._core.warn import noted_warnings, warn
from .._options import Options
from .._report.trials import trials_verdict
from .._results.checks import check_room
from .._results.dataset import check_not_another_dataset, describe_dataset
from .._results.names import Names
from .._results.outputs import TRIALS
from .._results.publishing import claim
from .._results.record import Record, settings_of, stamps
from .._results.writing import write_outputs
from ..io import Study, atlas_regions
from ..io._backdrop import read_backdrop
from ..io._bids.layout import Layout
from ..io._bids.subject import SubjectFiles
from ..io._images.spaces import Space
from .bids.subject import analysis_of, inputs_of, load_subject, with_subject_paths
from .loading.study import check_bids_flags, input_files, read_layout, read_study, subject_name
from .messages import announce, say

_TITLE = "Single-trial responses"
_SETTINGS = (
    *("task", "space", "session", "entities", "condition_column", "conditions", "trials"),
    *("confound_columns", "confound_strategy", "high_pass", "tr", "start_time", "spm_units"),
    *("hrf", "lag", "decode"),
)


def run(options: Options) -> None:
    _check_options(options)
    options = options.changed(single_trials=True)
    if options.loading.raw is not None:
        _run_subjects(read_layout(options.loading), options)
        return
    name = subject_name(options.loading.bold)
    names = Names(options.resources.out)
    _run_subject(name, names, input_files(options.paths), _load_files, options)


def _check_options(options: Options) -> None:
    loading = options.loading
    check_bids_flags(loading)
    if loading.raw is None and not loading.events:
        raise ValueError("--bold needs --events, with a table for each run.")
    if loading.raw is not None and (loading.events or loading.spm_units):
        raise ValueError(
            "--events and --spm-units cannot be used with --bids: the events are read from the "
            "BIDS folder."
        )
    if options.question.decode and not (loading.mask or options.regions.atlas):
        raise ValueError("--decode needs a region of interest as --mask, or an --atlas.")


def _load_files(options: Options) -> tuple[Study, Options]:
    return read_study(options.loading), options


def _run_subjects(layout: Layout, options: Options) -> None:
    """Run each subject of a BIDS folder. A subject who fails does not stop the others."""
    out = options.resources.out
    check_not_another_dataset(out, layout)
    options = options.changed(task=layout.task, space=layout.space, session=layout.sessions)
    describe_dataset(out, layout, _TITLE, settings_of(options, _SETTINGS))
    failures = []
    for label in layout.images:
        names = analysis_of(layout).names(out, label)
        # The same folder may hold the subject's RSA results, which must keep their names.
        names = replace(names, prefix=f"{names.prefix}model-trials_")
        try:
            files = SubjectFiles.of(layout, label)
            subject_options = with_subject_paths(options, label)
            inputs = inputs_of(files, subject_options)
            load = partial(load_subject, files)
            _run_subject(f"sub-{label}", names, inputs, load, subject_options)
        except (ValueError, OSError, MemoryError) as error:
            warn(f"sub-{label}: failed: {error}")
            failures.append(f"sub-{label}")
    if failures:
        count = f"{len(failures)} of {len(layout.images)}"
        raise ValueError(f"{count} subjects failed: {', '.join(failures)}. The causes are above.")


def _run_subject(
    name: str,
    names: Names,
    inputs: dict[str, Path],
    load: Callable[[Options], tuple[Study, Options]],
    options: Options,
) -> None:
    """Estimate and publish one subject's single-trial betas, unless they are up to date."""
    with claim(names, options) as claimed, noted_warnings() as notes:
        record = Record(settings_of(options, _SETTINGS), inputs=stamps(inputs, claimed.earlier))
        if claimed.is_up_to_date(record) and not options.resources.overwrite:
            say(f"{name}: Up to date.")
            return
        study, options = load(options)
        data = _trial_data(name, study, options)
        n_trials = study.design.shape[1]
        check_room(names.folder, data.space.mask, n_maps=n_trials, copies=2)
        result = analyse_trials(data, options)
        result = replace(result, notes=list(notes))
        written = write_outputs(TRIALS, result, claimed.draft, names)
        claimed.publish(record, written)
    announce(trials_verdict(result), names, {file.path: name for file in written})


def _trial_data(name: str, study: Study, options: Options) -> TrialData:
    loading = options.loading
    atlas = options.regions.atlas
    space = Space.of(study.mask_img).on(options.regions.surface)
    regions = None if atlas is None else atlas_regions(atlas, study)
    backdrop = read_backdrop(space, loading.anatomy, loading.bold)
    return TrialData(
        name=name,
        study=study,
        space=space,
        regions=regions,
        is_region=loading.mask is not None,
        backdrop=backdrop,
    )
