"""SPM's multiple-conditions file: names, onsets and durations in a MATLAB ``.mat``."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._core.checks import check_choice, naming
from ..._core.haemodynamics.hrf import check_tr
from ..._core.typing import Array
from ..._core.warn import warn
from .._tables.matlab import read_matlab
from .._tables.text import PathLike, is_path
from .events import EVENT_COLUMNS, MODULATOR, as_events, event_frame
from .selection import Selection

_NEEDED = ("names", "onsets", "durations")
_VARIABLES = (*_NEEDED, "units", "pmod", "tmod")
_UNITS = {"secs": "secs", "seconds": "secs", "scans": "scans"}


def read_spm_conditions(
    path: PathLike, *, units: str | None = None, tr: float | None = None
) -> pd.DataFrame:
    """Read one run from SPM's multiple-conditions file.

    Parameters
    ----------
    path : path
        A MATLAB file with ``names``, ``onsets`` and ``durations``.
    units : {"secs", "scans"}, optional
        The model's "Units for design", which SPM does not keep in this file. Needed unless the
        file has a variable ``units``. The first scan is at zero.
    tr : float, optional
        In seconds. Needed for "scans".

    Returns
    -------
    DataFrame
        As `read_events` returns it, in seconds. Each power of a parametric or time modulation adds
        a column such as ``pmod:face x rt^1``, which `load_study` takes as a modulator.
    """
    variables = read_matlab(
        path, _VARIABLES, "Save it with -v7; FSL's .mat is a design, not events."
    )
    with naming(str(path)):
        if missing := [name for name in _NEEDED if name not in variables]:
            raise ValueError(f"it is no multiple-conditions file of SPM's, for it lacks {missing}.")
        events = _events(*(variables[name] for name in _NEEDED))
        if _units(units, variables.get("units")) == "scans":
            if tr is None:
                raise ValueError("times in scans need one TR, and evenly spaced volumes.")
            events[["onset", "duration"]] *= check_tr(tr)
        events = events.assign(**_modulations(variables, events))
    events = events.sort_values("onset", kind="stable", ignore_index=True)
    events.attrs["path"] = str(path)
    checked = as_events(events, Selection(), "")
    modulations = {x: x.removeprefix(MODULATOR) for x in checked if x.startswith(MODULATOR)}
    return checked[[*EVENT_COLUMNS, *modulations]].rename(columns=modulations)


def is_spm_conditions(source: Any) -> bool:
    return is_path(source) and Path(source).suffix.lower() == ".mat"


def _units(given: str | None, variable: Any) -> str:
    stated = None if variable is None else "".join(_texts(variable)).lower()
    for units in filter(None, [given, stated]):
        check_choice(units, "units", tuple(_UNITS))
    found = {_UNITS[units] for units in (given, stated) if units}
    if len(found) > 1:
        raise ValueError(f"it states times in {stated}, but {given} were asked for.")
    if not found:
        raise ValueError(
            "it does not say whether its times are in seconds or in scans. Pass the SPM model's "
            "units, secs or scans, as --spm-units, spm_units or units."
        )
    return found.pop()


def _events(names: Any, onsets: Any, durations: Any) -> pd.DataFrame:
    names = _texts(names)
    starts = _cells(onsets, len(names), "onsets")
    lengths = _cells(durations, len(names), "durations")
    if not names or len(set(names)) < len(names) or "" in names:
        raise ValueError(f"each condition needs a name of its own, but the names are {names}.")
    parts = []
    for name, start, length in zip(names, starts, lengths, strict=True):
        if not np.isfinite(start).any():  # A condition that the run lacks is empty or NaN.
            continue
        if len(length) not in (1, len(start)):
            raise ValueError(f"{name!r} has {len(start)} onsets but {len(length)} durations.")
        timing = np.column_stack(np.broadcast_arrays(start, length, 1.0))
        parts.append(event_frame(timing, [name] * len(start)))
    return pd.concat(parts or [event_frame(np.empty((0, 3)), [])], ignore_index=True)


def _texts(variable: Any) -> list[str]:
    """Read a cell array of text, or a padded character matrix."""
    values = np.asarray(variable)
    if values.dtype == object:
        return ["".join(_texts(cell)) for cell in values.ravel(order="F")]
    if values.dtype.kind not in "Uiuf":
        raise ValueError("its text is not in a cell array: save it with cellstr.")
    return [x.strip() if isinstance(x, str) else f"{x:g}" for x in values.ravel().tolist()]


def _cells(variable: Any, n_conditions: int, what: str) -> list[Array]:
    """Read a cell for each condition, or the matrix that SciPy saves for lists of one length."""
    values = np.asarray(variable)
    if values.dtype == object:
        cells = list(values.ravel(order="F"))
    else:
        is_flat = n_conditions in (1, values.size)
        cells = list(values.reshape(n_conditions, -1) if is_flat and values.size else values)
    if len(cells) != n_conditions:
        raise ValueError(f"it has {n_conditions} names but {len(cells)} sets of {what}.")
    try:
        return [_numbers(cell) for cell in cells]
    except (ValueError, TypeError):
        raise ValueError(f"its {what} must be numbers.") from None


def _numbers(cell: Any) -> Array:
    values = np.asarray(cell)
    if values.dtype == object:
        return np.concatenate([[], *map(_numbers, values.ravel(order="F"))])
    return values.ravel(order="F").astype(float)


def _modulations(variables: dict[str, Any], events: pd.DataFrame) -> dict[str, pd.Series]:
    """Return a column for each power of each modulation, with NaN for the other conditions."""
    columns = {}
    for place, condition in enumerate(_texts(variables["names"])):
        if not len(onsets := events["onset"][events["trial_type"] == condition]):
            continue
        terms = [
            (f"pmod:{condition} x {x[0]}", *x[1:]) for x in _pmod(variables.get("pmod"), place)
        ]
        orders = np.ravel(variables.get("tmod", []), order="F")[place : place + 1]
        terms += [(f"tmod:{condition} x time", onsets, _numbers(order).sum()) for order in orders]
        for name, values, order in terms:
            if len(values) != len(onsets):
                raise ValueError(f"{name} has {len(values)} values for {len(onsets)} onsets.")
            if count := np.isnan(values).sum():
                warn(f"{count} events have no {name}, and are taken to have its mean.")
            for power in range(1, int(order) + 1):
                columns[f"{name}^{power}"] = pd.Series(np.asarray(values) ** power, onsets.index)
    return columns


def _pmod(variable: Any, place: int) -> list[tuple[str, Array, float]]:
    """Return the name, values and polynomial order of each of one condition's modulations."""
    entries = np.ravel([] if variable is None else variable, order="F")
    if place >= len(entries) or "param" not in (fields := entries.dtype.names or ()):
        return []
    own = {field: np.asarray(entries[place][field]) for field in fields}
    cells = own["param"].ravel(order="F") if own["param"].dtype == object else [own["param"]]
    values = [np.empty(0) if cell is None else _numbers(cell) for cell in cells]
    if not any(map(len, values)):
        return []
    names = (_texts(own["name"]) if "name" in own else []) + [""] * len(values)
    polys = own.get("poly", np.empty(0)).ravel(order="F")
    orders = [x for poly in polys for x in _numbers(poly).tolist() or [1]] + [1] * len(values)
    return [
        (name if name and names.count(name) == 1 else f"{name} {place + 1}".strip(), x, order)
        for place, (name, x, order) in enumerate(zip(names, values, orders, strict=False))
        if len(x)
    ]
