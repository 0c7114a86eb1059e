"""Load one subject's runs, events and confounds as the arrays that a model is fitted to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from .._core.memory import check_fit_memory
from .._core.typing import Array
from ._confounds import drifts, study_confounds
from ._confounds.choice import Choice
from ._confounds.strategies import StrategyLike
from ._design import event_design, study_design, study_events
from ._design.selection import Selection
from ._design.spm import is_spm_conditions
from ._images import RunImages, read_mask, read_measured, read_timing, split_timings
from ._images.runs import listed
from ._masked import Masked


@dataclass(frozen=True)
class Study(Masked):
    """One subject's time series, design and nuisance regressors, as `load_study` returns them.

    Attributes
    ----------
    data : ndarray of shape (n_timepoints, n_voxels)
        The time series of the mask's voxels, with the runs concatenated.
    design : DataFrame of shape (n_timepoints, n_conditions)
        The design matrix, with a regressor for each condition.
    nuisance : ndarray of shape (n_timepoints, n_nuisance)
        The nuisance regressors, such as confounds and drifts.
    scan_onsets : ndarray of shape (n_runs,)
        The index of each run's first time point.
    mask_img : nibabel image
        The mask, in the format that `to_image` returns. The columns of `data` are in the order of
        ``volume[mask]``, as in nilearn. Vertices, grayordinates and parcels are in their file's
        order, with the left hemisphere first.
    tr : list of float, or None if no TR was needed
        Each run's TR, in seconds. If volumes are unevenly spaced, it is their mean interval.
    events : list of DataFrame, or None if a design was given
        Each run's events that belong to the conditions, as `read_events` returns them.
    volume_times : list of ndarray, or None if no TR was needed
        The times of each run's volumes, in seconds, on the same clock as its events' onsets.
    set_aside : DataFrame of shape (n_timepoints, n_kinds), or None if a design was given
        The regressors of the events that are not conditions, and of the modulators. They are also
        included in `nuisance`.
    condition_table : DataFrame, or None if a design was given
        A row for each condition, with its run and its value in each column of the events. A value
        is NaN if it differs between the condition's trials.
    """

    data: Array
    design: pd.DataFrame
    nuisance: Array
    scan_onsets: Array
    mask_img: Any
    tr: list[float] | None
    events: list[pd.DataFrame] | None = None
    volume_times: list[Array] | None = None
    set_aside: pd.DataFrame | None = None
    condition_table: pd.DataFrame | None = None

    @property
    def arrays(self) -> tuple[Array, pd.DataFrame, Array, Array]:
        """The arguments of `MNRSA.fit` and `MNRSA.null_test`."""
        return self.data, self.design, self.nuisance, self.scan_onsets


def load_study(
    bold: Any,
    events: Any = None,
    mask: Any = None,
    *,
    design: Any = None,
    confounds: Any = None,
    confound_columns: Sequence[str] | None = None,
    condition_column: str | Sequence[str] = "trial_type",
    tr: float | None = None,
    hrf_model: str = "glover",
    high_pass: float | None = None,
    start_time: float | None = None,
    confound_strategy: StrategyLike | None = None,
    conditions: Sequence[str] | None = None,
    spm_units: str | None = None,
    trials: Mapping[str, Any] | Sequence[str] | None = None,
    modulators: Sequence[str] | None = None,
    single_trials: bool = False,
) -> Study:
    """Load one subject's runs, with their events or design and their confounds.

    Files whose names state a subject, session or run are paired with the images by those labels.
    Other files are paired by their order. All other inputs are checked before the runs' voxels are
    read.

    Parameters
    ----------
    bold : list of paths or images
        For each run, a 4-D volume, a folder or glob pattern of 3-D volumes, a CIFTI series, or
        GIFTI files of one hemisphere or both. A nested list is one run: its volumes, or its left
        and right hemispheres. A single run needs no list, here or in the arguments below.
    events : list of paths or DataFrames, optional
        Each run's BIDS events or SPM's multiple-conditions file, or what `read_fsl_timing` or
        `read_afni_timing` returns.
    mask : path or image, or a list of two hemispheres', optional
        In the runs' space or on their mesh. By default it is computed from the runs. Voxels that
        are NaN or constant in any run are left out, and counted in a warning.
    design : list of paths, DataFrames or Designs, optional
        Design matrices to use in place of `events`, one for each run or one for all runs. See
        `read_design`.
    confounds : list of paths, DataFrames or arrays, optional
        One table for each run or one for all runs, read as by `read_confounds`. Confounds get
        separate weights in each run, and each flagged non-steady-state volume is removed by a
        regressor of its own. A table in memory with neither n/a nor fMRIPrep's DVARS is assumed to
        hold the columns that you chose, and all of them are used.
    confound_columns, confound_strategy
        As `columns` and `strategy` in `read_confounds`, applied to each run.
    condition_column, hrf_model
        As in `read_events` and `make_design`.
    conditions : list of str, optional
        The names, or patterns such as ``"face*"``, of the events or the design's columns that are
        conditions. All others are modelled as nuisance.
    tr : float, optional
        In seconds. By default it comes from each run's JSON sidecar, or else its header.
    high_pass : float, optional
        A cut-off in hertz. Cosine drifts below this frequency are added to the nuisance.
    start_time : float, optional
        The time of each run's first volume, in seconds. By default it is the reference of the
        slice-timing correction, such as the sidecar's ``StartTime``, or else zero.
    spm_units : {"secs", "scans"}, optional
        As `units` in `read_spm_conditions`.
    trials : dict or list of str, optional
        Criteria on the events' columns that a trial must meet, such as ``{"correct": 1}`` or
        ``["correct=1", "response_time>0.2"]``. The other trials are modelled as nuisance.
    modulators : list of str, optional
        Columns of the events, such as response times, to model as nuisance parametric modulators.
        Each is centred over all trials of all conditions.
    single_trials : bool, default False
        Make each trial a condition, named as in "face_3". `Study.condition_table` describes them.

    Returns
    -------
    Study
    """
    choice = Choice.of(confound_columns, confound_strategy)
    if (events is None) == (design is None):
        raise ValueError("Give either events or a design.")
    if choice and confounds is None:
        raise ValueError("Confound columns or a strategy were named, but no confounds were given.")
    if events is None and (trials or modulators or single_trials):
        raise ValueError("Trials and modulators are taken from events, but a design was given.")
    if events is None and start_time is not None:
        raise ValueError("A start time shifts events, but a design was given: set the lag instead.")
    events = None if events is None else listed(events)
    if spm_units is not None and not any(map(is_spm_conditions, events or [])):
        raise ValueError("SPM's units were given, but no events are SPM's .mat files.")

    runs = RunImages(bold)
    needs_times = events is not None or high_pass is not None
    timings = [read_timing(image, tr, start_time) for image in runs.images] if needs_times else []

    if events is None:
        from_events = None
        regressors = study_design(runs, design, conditions)
    else:
        selection = Selection.of(condition_column, conditions, trials, modulators)
        tables = study_events(runs, events, selection, timings, spm_units)
        from_events = event_design(runs, tables, timings, hrf_model, single_trials)
        regressors = from_events.design
    onsets = runs.onsets if regressors.scan_onsets is None else regressors.scan_onsets
    timings = split_timings(timings, onsets)

    nuisance = [regressors.nuisance]
    if confounds is not None:
        nuisance.append(study_confounds(runs, confounds, choice, onsets))
    if high_pass is not None:
        nuisance.append(block_diag(*(drifts(high_pass, timing) for timing in timings)))

    runs.pairing.warn_of_other_subject(mask)
    space = read_mask(mask, runs.images)
    check_fit_memory(sum(runs.lengths), int(space.mask.sum()))
    data, space = read_measured(runs.images, space)
    return Study(
        data=data,
        design=regressors.design,
        nuisance=np.hstack(nuisance),
        scan_onsets=onsets,
        mask_img=space.mask_image(),
        tr=[timing.tr for timing in timings] or None,
        events=from_events.events if from_events else None,
        volume_times=[timing.times for timing in timings] or None,
        set_aside=from_events.set_aside if from_events else None,
        condition_table=from_events.condition_table if from_events else None,
    )
