"""SPM's multiple-conditions file: names, onsets and durations in a MATLAB ``.mat``."""

import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.io import loadmat
from scipy.io.matlab import MatReadError, matfile_version

from ..._core.checks import check_choice, naming
from ..._core.haemodynamics.hrf import check_tr
from ..._core.typing import Array
from ..._core.warn import warn
from .._tables.text import PathLike, is_path
from .events import as_events, event_frame

_NEEDED = ("names", "onsets", "durations")
_VARIABLES = (*_NEEDED, "units", "pmod", "tmod")
_UNITS = {"secs": "secs", "seconds": "secs", "scans": "scans"}


def read_spm_conditions(
    path: PathLike, *, units: str | None = None, tr: float | None = None
) -> pd.DataFrame:
    """Read one run from SPM's multiple-conditions file.

    Parametric and time modulations are no conditions, and are left out with a warning.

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
        As `read_events` returns it, in seconds.
    """
    variables = _load(path)
    with naming(str(path)):
        if missing := [name for name in _NEEDED if name not in variables]:
            raise ValueError(f"it is no multiple-conditions file of SPM's, for it lacks {missing}.")
        events = _events(*(variables[name] for name in _NEEDED))
        if _units(units, variables.get("units")) == "scans":
            if tr is None:
                raise ValueError("times in scans need one TR, and evenly spaced volumes.")
            events[["onset", "duration"]] *= check_tr(tr)
    if any(_holds_anything(variables.get(name, [])) for name in ("pmod", "tmod")):
        warn(f"{path}: its modulations (pmod, tmod) are left out.")
    events.attrs["path"] = str(path)
    return as_events(
        events.sort_values("onset", kind="stable", ignore_index=True), "trial_type", ""
    )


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
    starts, lengths = (
        _cells(onsets, len(names), "onsets"),
        _cells(durations, len(names), "durations"),
    )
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


def _holds_anything(variable: Any) -> bool:
    values = np.asarray(variable)
    if values.dtype.names:
        return any(_holds_anything(values[field]) for field in values.dtype.names)
    if values.dtype == object:
        return any(x is not None and _holds_anything(x) for x in values.ravel())
    return bool(values.size) and (values.dtype.kind == "U" or bool(values.any()))


def _load(path: PathLike) -> dict[str, Any]:
    with open(Path(path).expanduser(), "rb") as stream:
        try:
            if matfile_version(stream)[0] == 2:
                return _load_hdf5(stream)
            return loadmat(stream, variable_names=_VARIABLES)
        except (MatReadError, ValueError, TypeError, IndexError, OSError, zlib.error) as error:
            advice = "Save it with -v7; FSL's .mat is a design, not events."
            raise ValueError(f"{path} is damaged or no MATLAB file ({error}). {advice}") from error


def _load_hdf5(stream: Any) -> dict[str, Any]:
    """Read a file saved with ``-v7.3`` into what `loadmat` would give."""
    import h5py

    def read(node: Any) -> Array:
        if node.attrs.get("MATLAB_empty"):
            return np.empty(0)
        if node.attrs.get("MATLAB_object_decode"):  # Such as an array of strings.
            return np.empty(1, dtype="V1")
        if node.attrs.get("MATLAB_class") == b"char":
            return np.array(["".join(map(chr, row)) for row in node[()].T])
        if isinstance(node, h5py.Group):
            children = list(node.values())
        elif node.dtype == object:
            children = [node.file[reference] for reference in node[()].ravel()]
        else:
            return node[()].T
        return np.fromiter(map(read, children), dtype=object)

    with h5py.File(stream) as file:
        return {name: read(file[name]) for name in _VARIABLES if name in file}
