"""Nuisance regressors for the events that are not conditions, and for parametric modulators."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from ..._core.haemodynamics.hrf import TIMING_COLUMNS, Timing, convolve
from ..._core.typing import Array
from ..._core.warn import warn
from .events import MODULATOR, SET_ASIDE


def event_regressors(
    events: list[pd.DataFrame], timings: list[Timing], hrf_model: str
) -> pd.DataFrame:
    """Return a column for each kind of event that is set aside, and for each modulator."""
    for run, (run_events, timing) in enumerate(zip(events, timings, strict=True)):
        _warn_of_late(run_events, timing, run_events.attrs.get("path", f"Run {run + 1}"))
    all_events = pd.concat(events, keys=range(len(events)))
    bounds = np.cumsum([0, *(len(timing.times) for timing in timings)])
    columns = {}
    for name, weights in _weights(all_events):
        weighted = all_events[TIMING_COLUMNS].assign(modulation=weights)[weights != 0]
        columns[name] = np.zeros(bounds[-1])
        for run, run_events in weighted.groupby(level=0):
            in_scan = run_events[run_events["onset"] < timings[run].times[-1]]
            if len(in_scan):
                response = convolve(in_scan.to_numpy(float), timings[run], hrf_model)
                columns[name][bounds[run] : bounds[run + 1]] = response
    nonzero = {name: column for name, column in columns.items() if column.any()}
    return pd.DataFrame(nonzero, index=range(bounds[-1]))


def by_run_with_derivatives(regressors: pd.DataFrame, onsets: Array) -> Array:
    """Return the regressors and their temporal derivatives, with separate columns for each run.

    The derivatives allow for the HRF delay that a fit may estimate.
    """
    blocks = []
    for run in np.split(regressors.to_numpy(float), onsets[1:]):
        nonzero = run[:, run.any(axis=0)]
        scaled = nonzero / np.abs(nonzero).max(axis=0)
        blocks.append(np.hstack([scaled, np.gradient(scaled, axis=0)]))
    return block_diag(*blocks)


def warn_of_inseparable(regressors: pd.DataFrame, design: pd.DataFrame) -> None:
    """Warn of regressors that are linear combinations of the conditions, which a fit refuses."""
    if regressors.empty or design.shape[1] >= len(design):
        return
    values = regressors.to_numpy(float)
    conditions = design.to_numpy()
    betas = np.linalg.lstsq(conditions, values, rcond=None)[0]
    residuals = values - conditions @ betas
    is_collinear = np.linalg.norm(residuals, axis=0) < 1e-8 * np.linalg.norm(values, axis=0)
    names = list(regressors.columns[is_collinear])
    if names:
        warn(
            f"The nuisance regressors {names} are collinear with the conditions, so a fit will be "
            "refused. Remove any events that coincide with all of a condition's trials. If a "
            "modulator is constant within each condition, make it a control instead."
        )


def _warn_of_late(events: pd.DataFrame, timing: Timing, source: str) -> None:
    is_late = (events[SET_ASIDE] != "") & (events["onset"] >= timing.times[-1] + timing.tr)
    if is_late.any():
        cause = "events that are set aside start after the end of the run, and are left out"
        warn(f"{source}: {is_late.sum()} {cause}.")


def _weights(events: pd.DataFrame) -> Iterator[tuple[str, pd.Series]]:
    """Yield the name of each nuisance regressor, and every event's weight in it.

    A modulator is centred on one mean for all conditions and runs, so that it can also explain
    differences between conditions.
    """
    kinds = events[SET_ASIDE]
    for kind in kinds[kinds != ""].unique():
        yield kind, events["modulation"] * (kinds == kind)
    for column in (name for name in events if name.startswith(MODULATOR)):
        name = column.removeprefix(MODULATOR)
        values = events[column].astype(float)
        for kind, kind_values in values.dropna().groupby(kinds):
            if kind_values.nunique() > 1:
                centred = kind_values - kind_values.mean()
                weights = centred.reindex(events.index, fill_value=0.0)
                yield f"{kind or 'Conditions'} by {name}", weights
        if values[kinds == ""].nunique() < 2 and not name.startswith(("pmod:", "tmod:")):
            warn(f"The modulator {name!r} does not vary over the trials, and so has no effect.")
