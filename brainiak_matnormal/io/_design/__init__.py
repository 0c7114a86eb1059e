"""Build a study's design from events or from ready-made matrices, and check it against the runs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from ..._core.haemodynamics.hrf import Timing
from ..._core.labels import warn_of_similar_names
from ..._core.warn import warn
from .._images.runs import RunImages, check_rows, listed
from .afni_timing import deal_global_times
from .convolution import design_at, with_common_codes
from .events import (
    EVENT_COLUMNS,
    IS_NAMED,
    MODULATOR,
    SET_ASIDE,
    as_events,
    as_events_of_runs,
    plain_codes,
)
from .matrices import Design, as_design
from .other_events import by_run_with_derivatives, event_regressors, warn_of_inseparable
from .selection import Selection
from .spm import is_spm_conditions, read_spm_conditions
from .trials import as_single_trials, condition_table


class EventDesign(NamedTuple):
    """The parts of a `Study` that come from its events.

    `set_aside` has the regressors of the modulators and of the events that are not conditions. The
    nuisance part of `design` holds them too, with separate columns for each run.
    """

    design: Design
    events: list[pd.DataFrame]
    set_aside: pd.DataFrame
    condition_table: pd.DataFrame


def study_events(
    runs: RunImages, events: Any, selection: Selection, timings: list[Timing], spm_units: str | None
) -> list[pd.DataFrame]:
    """Return each run's events, including those that are set aside, as `as_events` does."""
    named = {f"Events {i + 1}": source for i, source in enumerate(listed(events))}
    not_spm = {name: source for name, source in named.items() if not is_spm_conditions(source)}
    named |= as_events_of_runs(not_spm, selection)
    sources = list(named.values())
    if not any(map(is_spm_conditions, sources)):
        sources = deal_global_times(sources, [timing.duration for timing in timings])
    tables = runs.pairing.in_order(sources, "event files")
    # SPM's files are read once they are paired, because times in scans need their run's TR.
    for run, timing in enumerate(timings):
        if is_spm_conditions(tables[run]):
            tr = timing.tr if timing.is_even else None
            spm_events = read_spm_conditions(tables[run], units=spm_units, tr=tr)
            tables[run] = as_events(spm_events, selection, "")
    tables = with_common_codes(tables)
    all_events = pd.concat(tables)
    trial_types = all_events["trial_type"]
    selection.check_found(
        names=set(trial_types[all_events[IS_NAMED]]),
        chosen=set(trial_types[all_events[SET_ASIDE] == ""]),
    )
    if len(all_events):
        for table, name in zip(tables, runs.names, strict=True):
            _warn_if_no_trials(table, name)
    return tables


def _warn_if_no_trials(events: pd.DataFrame, run: str) -> None:
    source = events.attrs.get("path", "Its table")
    if events.empty:
        warn(
            f"{run}: {source} has no events, so the run is fitted as rest. If it is not a resting "
            "run, leave it out or fill in its events."
        )
    elif (events[SET_ASIDE] != "").all():
        warn(
            f"{run}: {source} has no trial of any condition, because all of its events are set "
            "aside as nuisance."
        )


def event_design(
    runs: RunImages, tables: list[pd.DataFrame], timings: list[Timing], hrf_model: str, single: bool
) -> EventDesign:
    """Convolve the events of `study_events` with the HRF. `single` makes each trial a condition."""
    trials = [table[table[SET_ASIDE] == ""].reset_index(drop=True) for table in tables]
    if single:
        if any(name.startswith(MODULATOR) for table in tables for name in table):
            raise ValueError(
                "Modulators cannot be used with single trials: each trial has its own regressor, "
                "which leaves a modulator nothing to explain. Make its column a control instead."
            )
        trials = as_single_trials(trials)
    design = design_at(trials, timings, hrf_model)
    set_aside = event_regressors(tables, timings, hrf_model)
    if not single:
        warn_of_inseparable(set_aside, design)
    nuisance = by_run_with_derivatives(set_aside, runs.onsets)
    return EventDesign(
        design=Design(design, nuisance),
        events=[table[EVENT_COLUMNS] for table in trials],
        set_aside=set_aside,
        condition_table=condition_table(trials, list(design)),
    )


def study_design(runs: RunImages, designs: Any, conditions: Sequence[str] | None) -> Design:
    """Read one design matrix that covers all runs, or join one for each run by condition name.

    The result's `scan_onsets` include the run starts that an AFNI matrix states within one image.
    """
    sources = listed(designs)
    if len(sources) == 1 and len(runs.lengths) > 1:
        return _shared_design(runs, sources[0], conditions)
    sources = runs.pairing.in_order(sources, "designs")
    run_designs = [as_design(source, conditions) for source in sources]
    onsets = [runs.onsets]
    for run, (source, run_design) in enumerate(zip(sources, run_designs, strict=True)):
        check_rows(source, len(run_design.design), runs.lengths[run], runs.names[run])
        if run_design.scan_onsets is not None:
            onsets.append(runs.onsets[run] + np.asarray(run_design.scan_onsets))
    matrices = [run_design.design for run_design in run_designs]
    warn_of_similar_names(name for matrix in matrices for name in matrix)
    nuisance = block_diag(*(run_design.nuisance for run_design in run_designs))
    scan_onsets = np.unique(np.concatenate(onsets))
    return Design(_concatenated(matrices), nuisance, scan_onsets)


def _shared_design(runs: RunImages, source: Any, conditions: Sequence[str] | None) -> Design:
    """Read one design matrix that covers all runs."""
    runs.pairing.check_shared(source)
    runs.pairing.warn_if_sorted_as_text("design's rows")
    design = as_design(source, conditions)
    check_rows(source, len(design.design), sum(runs.lengths), "the runs")
    warn_of_similar_names(design.design)
    stated = runs.onsets if design.scan_onsets is None else np.asarray(design.scan_onsets)
    if not np.isin(runs.onsets, stated).all():
        raise ValueError(
            f"The design's runs start at volumes {stated}, but the images start at volumes "
            f"{runs.onsets}. Check that the images are those of this design, in the same order."
        )
    return replace(design, scan_onsets=stated)


def _concatenated(designs: list[pd.DataFrame]) -> pd.DataFrame:
    """Stack the runs' design matrices. A condition that a run lacks is zero in that run."""
    if len(designs) == 1:
        return designs[0]
    has_unnamed_columns = any("ev1" in design or 0 in design for design in designs)
    if has_unnamed_columns and any(set(design) != set(designs[0]) for design in designs):
        widths = [design.shape[1] for design in designs]
        raise ValueError(
            f"The runs' designs have {widths} columns, and no names to match them by. Name the "
            "columns, or give every run the same columns."
        )
    codes = plain_codes(str(name) for design in designs for name in design)
    renamed = [design.rename(columns=codes) for design in designs]
    return pd.concat(renamed, ignore_index=True).fillna(0.0)
