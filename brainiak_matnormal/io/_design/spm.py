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
        path,
        _VARIABLES,
        "Save it with -v7. If it is FSL's .mat, give it as a design, not as events.",
    )
    with naming(str(path)):
        missing = [name for name in _NEEDED if name not in variables]
        if missing:
            raise ValueError(
                f"it is not an SPM multiple-conditions file: it lacks the variables {missing}."
            )
        events = _events(variables["names"], variables["onsets"], variables["durations"])
        if _units(units, variables.get("units")) == "scans":
            if tr is None:
                raise ValueError(
                    "its times are in scans, and converting them to seconds needs a TR and evenly "
                    "spaced volumes."
                )
            events[["onset", "duration"]] *= check_tr(tr)
        events = events.assign(**_modulations(variables, events))
    events = events.sort_values("onset", kind="stable", ignore_index=True)
    events.attrs["path"] = str(path)
    checked = as_events(events, Selection(), "")
    modulations = {
        name: name.removeprefix(MODULATOR) for name in checked if name.startswith(MODULATOR)
    }
    return checked[[*EVENT_COLUMNS, *modulations]].rename(columns=modulations)


def is_spm_conditions(source: Any) -> bool:
    return is_path(source) and Path(source).suffix.lower() == ".mat"


def _units(requested: str | None, variable: Any) -> str:
    """Return "secs" or "scans", from the user's argument or the file's variable ``units``."""
    stated = None if variable is None else "".join(_texts(variable)).lower()
    for units in filter(None, [requested, stated]):
        check_choice(units, "units", tuple(_UNITS))
    distinct = {_UNITS[units] for units in (requested, stated) if units}
    if len(distinct) > 1:
        raise ValueError(f"it states times in {stated}, but you gave the units {requested}.")
    if not distinct:
        raise ValueError(
            "it does not say whether its times are in seconds or in scans. Pass the SPM model's "
            "units, secs or scans, as --spm-units, spm_units or units."
        )
    return distinct.pop()


def _events(names: Any, onsets: Any, durations: Any) -> pd.DataFrame:
    names = _texts(names)
    onsets_by_condition = _cells(onsets, len(names), "onsets")
    durations_by_condition = _cells(durations, len(names), "durations")
    if not names or len(set(names)) < len(names) or "" in names:
        raise ValueError(f"each condition needs a name of its own, but the names are {names}.")
    frames = []
    for name, starts, lengths in zip(
        names, onsets_by_condition, durations_by_condition, strict=True
    ):
        if not np.isfinite(starts).any():  # A condition that the run lacks is empty or NaN.
            continue
        if len(lengths) not in (1, len(starts)):
            raise ValueError(f"{name!r} has {len(starts)} onsets but {len(lengths)} durations.")
        timing = np.column_stack(np.broadcast_arrays(starts, lengths, 1.0))
        frames.append(event_frame(timing, [name] * len(starts)))
    if not frames:
        frames.append(event_frame(np.empty((0, 3)), []))
    return pd.concat(frames, ignore_index=True)


def _texts(variable: Any) -> list[str]:
    """Read a cell array of text, or a padded character matrix."""
    values = np.asarray(variable)
    if values.dtype == object:
        return ["".join(_texts(cell)) for cell in values.ravel(order="F")]
    if values.dtype.kind not in "Uiuf":
        raise ValueError("its text is not in a cell array: save it with cellstr.")
    cells = values.ravel().tolist()
    return [cell.strip() if isinstance(cell, str) else f"{cell:g}" for cell in cells]


def _cells(variable: Any, n_conditions: int, what: str) -> list[Array]:
    """Return each condition's numbers, from a cell array or from a matrix.

    SciPy saves a matrix instead of a cell array if all conditions have equally many values.
    """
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
    """Flatten a MATLAB array, or nested cell arrays, into a vector of floats."""
    values = np.asarray(cell)
    if values.dtype == object:
        return np.concatenate([[], *map(_numbers, values.ravel(order="F"))])
    return values.ravel(order="F").astype(float)


def _modulations(variables: dict[str, Any], events: pd.DataFrame) -> dict[str, pd.Series]:
    """Return a column for each power of each modulation, with NaN for the other conditions."""
    columns = {}
    time_orders = np.ravel(variables.get("tmod", []), order="F")
    for index, condition in enumerate(_texts(variables["names"])):
        onsets = events["onset"][events["trial_type"] == condition]
        if not len(onsets):
            continue
        terms = [
            (f"pmod:{condition} x {name}", values, order)
            for name, values, order in _pmod(variables.get("pmod"), index)
        ]
        if index < len(time_orders):
            terms.append((f"tmod:{condition} x time", onsets, _numbers(time_orders[index]).sum()))
        for name, values, order in terms:
            if len(values) != len(onsets):
                raise ValueError(f"{name} has {len(values)} values for {len(onsets)} onsets.")
            n_missing = np.isnan(values).sum()
            if n_missing:
                warn(f"{n_missing} events have no {name}, and are taken to have its mean.")
            for power in range(1, int(order) + 1):
                columns[f"{name}^{power}"] = pd.Series(np.asarray(values) ** power, onsets.index)
    return columns


def _pmod(variable: Any, condition_index: int) -> list[tuple[str, Array, float]]:
    """Return the name, values and polynomial order of each of one condition's modulations."""
    entries = np.ravel([] if variable is None else variable, order="F")
    fields = entries.dtype.names or ()
    if condition_index >= len(entries) or "param" not in fields:
        return []
    pmod = {field: np.asarray(entries[condition_index][field]) for field in fields}
    cells = pmod["param"].ravel(order="F") if pmod["param"].dtype == object else [pmod["param"]]
    parameters = [np.empty(0) if cell is None else _numbers(cell) for cell in cells]
    if not any(map(len, parameters)):
        return []
    names = _texts(pmod["name"]) if "name" in pmod else []
    orders: list[float] = []
    for poly in pmod.get("poly", np.empty(0)).ravel(order="F"):
        orders += _numbers(poly).tolist() or [1]
    modulations = []
    for index, values in enumerate(parameters):
        if not len(values):
            continue
        name = names[index] if index < len(names) else ""
        if not name or names.count(name) > 1:
            name = f"{name} {index + 1}".strip()
        order = orders[index] if index < len(orders) else 1
        modulations.append((name, values, order))
    return modulations
