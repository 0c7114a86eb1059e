"""Nuisance regressors from events: those that are set aside, and modulations of any."""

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
    for run, (own, timing) in enumerate(zip(events, timings, strict=True)):
        _warn_of_late(own, timing, own.attrs.get("path", f"Run {run + 1}"))
    every = pd.concat(events, keys=range(len(events)))
    bounds = np.cumsum([0, *(len(timing.times) for timing in timings)])
    columns = {}
    for name, weights in _weights(every):
        weighted = every[TIMING_COLUMNS].assign(modulation=weights)[weights != 0]
        columns[name] = np.zeros(bounds[-1])
        for run, own in weighted.groupby(level=0):
            if len(seen := own[own["onset"] < timings[run].times[-1]]):
                response = convolve(seen.to_numpy(float), timings[run], hrf_model)
                columns[name][bounds[run] : bounds[run + 1]] = response
    return pd.DataFrame({k: v for k, v in columns.items() if v.any()}, index=range(bounds[-1]))


def by_run_with_derivatives(regressors: pd.DataFrame, onsets: Array) -> Array:
    """Give each run weights of its own. Derivatives allow for the delay that a fit may learn."""
    runs = (run[:, run.any(axis=0)] for run in np.split(regressors.to_numpy(float), onsets[1:]))
    scaled = (run / np.abs(run).max(axis=0) for run in runs)
    return block_diag(*(np.hstack([run, np.gradient(run, axis=0)]) for run in scaled))


def warn_of_inseparable(regressors: pd.DataFrame, design: pd.DataFrame) -> None:
    """Name the regressors that the conditions add up to, since a fit can only refuse them."""
    if regressors.empty or design.shape[1] >= len(design):
        return
    values = regressors.to_numpy(float)
    conditions = design.to_numpy()
    left = values - conditions @ np.linalg.lstsq(conditions, values, rcond=None)[0]
    is_sum = np.linalg.norm(left, axis=0) < 1e-8 * np.linalg.norm(values, axis=0)
    if names := list(regressors.columns[is_sum]):
        warn(
            f"{names} cannot be told from the conditions, so a fit will be refused. Remove events "
            "that share their times with all of a condition's trials. Make a modulator that is "
            "fixed within each condition a control."
        )


def _warn_of_late(events: pd.DataFrame, timing: Timing, source: str) -> None:
    is_late = (events[SET_ASIDE] != "") & (events["onset"] >= timing.times[-1] + timing.tr)
    if is_late.any():
        cause = "events that are set aside start after the end of the run, and are left out"
        warn(f"{source}: {is_late.sum()} {cause}.")


def _weights(events: pd.DataFrame) -> Iterator[tuple[str, pd.Series]]:
    """A modulator has one mean for all conditions and runs, so that it can explain their gaps."""
    kinds = events[SET_ASIDE]
    for kind in kinds[kinds != ""].unique():
        yield kind, events["modulation"] * (kinds == kind)
    for column in (name for name in events if name.startswith(MODULATOR)):
        name = column.removeprefix(MODULATOR)
        values = events[column].astype(float)
        for kind, own in values.dropna().groupby(kinds):
            if own.nunique() > 1:
                centred = (own - own.mean()).reindex(events.index, fill_value=0.0)
                yield f"{kind or 'Conditions'} by {name}", centred
        if values[kinds == ""].nunique() < 2 and not name.startswith(("pmod:", "tmod:")):
            warn(f"The modulator {name!r} does not vary over the trials, and so has no effect.")
