"""A study's design: from events, or from ready matrices, checked against its runs."""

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
    """What events give a `Study`. `nuisance` holds `set_aside`, for each run apart."""

    design: Design
    events: list[pd.DataFrame]
    set_aside: pd.DataFrame
    condition_table: pd.DataFrame


def study_events(
    runs: RunImages, given: Any, selection: Selection, timings: list[Timing], spm_units: str | None
) -> list[pd.DataFrame]:
    """Return all of each run's events, as `as_events` does."""
    named = {f"Events {i + 1}": source for i, source in enumerate(listed(given))}
    of_tables = {name: x for name, x in named.items() if not is_spm_conditions(x)}
    sources = list((named | as_events_of_runs(of_tables, selection)).values())
    if not any(map(is_spm_conditions, sources)):
        sources = deal_global_times(sources, [timing.duration for timing in timings])
    tables = runs.pairing.in_order(sources, "event files")
    for run, timing in enumerate(timings):  # Times in scans need the TR of their own run.
        if is_spm_conditions(tables[run]):
            tr = timing.tr if timing.is_even else None
            read = read_spm_conditions(tables[run], units=spm_units, tr=tr)
            tables[run] = as_events(read, selection, "")
    every = pd.concat(tables := with_common_codes(tables))
    names = (set(every["trial_type"][rows]) for rows in (every[IS_NAMED], every[SET_ASIDE] == ""))
    selection.check_found(*names)
    for table, name in zip(tables, runs.names, strict=True) if len(every) else ():
        _warn_if_rest(table, name)
    return tables


def _warn_if_rest(events: pd.DataFrame, run: str) -> None:
    source = events.attrs.get("path", "Its table")
    if events.empty:
        cause = f"{source} has no events, so it is fitted as rest"
        warn(f"{run}: {cause}. If it is not rest, leave it out or fill in its events.")
    elif (events[SET_ASIDE] != "").all():
        warn(f"{run}: {source} has no trial of any condition, for all its events are set aside.")


def event_design(
    runs: RunImages, tables: list[pd.DataFrame], timings: list[Timing], hrf_model: str, single: bool
) -> EventDesign:
    """Convolve what `study_events` returned. With `single`, each trial is a condition."""
    chosen = [table[table[SET_ASIDE] == ""].reset_index(drop=True) for table in tables]
    if single and any(name.startswith(MODULATOR) for table in tables for name in table):
        raise ValueError(
            "Single trials leave a modulator nothing to explain. Make its column a control instead."
        )
    chosen = as_single_trials(chosen) if single else chosen
    design = design_at(chosen, timings, hrf_model)
    others = event_regressors(tables, timings, hrf_model)
    if not single:
        warn_of_inseparable(others, design)
    return EventDesign(
        Design(design, by_run_with_derivatives(others, runs.onsets)),
        [table[EVENT_COLUMNS] for table in chosen],
        others,
        condition_table(chosen, list(design)),
    )


def study_design(runs: RunImages, given: Any, conditions: Sequence[str] | None) -> Design:
    """Return one design for all runs, or join each run's, matching conditions by name.

    Its `scan_onsets` include those that AFNI states within an image of several runs.
    """
    sources = listed(given)
    if len(sources) == 1 and len(runs.lengths) > 1:
        return _shared_design(runs, sources[0], conditions)
    sources = runs.pairing.in_order(sources, "designs")
    parts = [as_design(source, conditions) for source in sources]
    onsets = [runs.onsets]
    for run, (source, part) in enumerate(zip(sources, parts, strict=True)):
        check_rows(source, len(part.design), runs.lengths[run], runs.names[run])
        if part.scan_onsets is not None:
            onsets.append(runs.onsets[run] + np.asarray(part.scan_onsets))
    warn_of_similar_names(name for part in parts for name in part.design)
    nuisance = block_diag(*(part.nuisance for part in parts))
    return Design(_joined(parts), nuisance, np.unique(np.concatenate(onsets)))


def _shared_design(runs: RunImages, source: Any, conditions: Sequence[str] | None) -> Design:
    runs.pairing.check_shared(source)
    runs.pairing.warn_if_sorted_as_text("design's rows")
    design = as_design(source, conditions)
    check_rows(source, len(design.design), sum(runs.lengths), "the runs")
    warn_of_similar_names(design.design)
    stated = runs.onsets if design.scan_onsets is None else np.asarray(design.scan_onsets)
    if not np.isin(runs.onsets, stated).all():
        raise ValueError(f"The design's runs start at {stated}, and the images' at {runs.onsets}.")
    return replace(design, scan_onsets=stated)


def _joined(parts: list[Design]) -> pd.DataFrame:
    if len(parts) == 1:
        return parts[0].design
    designs = [part.design for part in parts]
    widths = [design.shape[1] for design in designs]
    is_numbered = any(first in design for design in designs for first in ("ev1", 0))
    if is_numbered and any(set(design) != set(designs[0]) for design in designs):
        raise ValueError(f"The designs have {widths} columns, and no names to match them by.")
    codes = plain_codes(str(name) for design in designs for name in design)
    return pd.concat([x.rename(columns=codes) for x in designs], ignore_index=True).fillna(0.0)
