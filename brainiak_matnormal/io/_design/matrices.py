"""Read a design matrix from AFNI, FSL or a table, and split it into conditions and nuisance."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core.typing import Array
from ..._core.warn import warn
from .._confounds.choice import spikes
from .._confounds.column_names import is_confound, is_pattern, matching, may_be_confound
from .._tables.layout import table_of_numbers
from .._tables.series import as_time_series, without_words
from .._tables.table import Table
from .._tables.text import PathLike, is_path, read_lines
from . import fsl as _fsl
from .afni_matrix import afni_layout, check_stated, read_fields

_ADVICE = "To say which columns are conditions, use the argument conditions, or --conditions."


@dataclass(frozen=True)
class Design:
    """A design matrix, split into conditions and nuisance.

    Attributes
    ----------
    design : DataFrame of shape (n_timepoints, n_conditions)
    nuisance : ndarray of shape (n_timepoints, n_nuisance)
    scan_onsets : ndarray of shape (n_runs,), or None if the file does not say
    """

    design: pd.DataFrame
    nuisance: Array
    scan_onsets: Array | None = None


def read_design(path: PathLike, *, conditions: Sequence[str] | None = None) -> Design:
    """Read a design matrix, and split it into conditions and nuisance regressors.

    The format is recognised from the file's content. In AFNI's ``.xmat.1D``, the baseline and
    motion columns are nuisance. Censored time points are restored as rows of zeros, each with a
    spike regressor that removes it from the fit.

    FSL's ``.mat`` files and ``.1D`` files without a header do not name their columns, so these are
    called "ev1", "ev2" and so on. The ``.fsf`` beside a ``.mat`` says which columns are derivatives
    and confounds; without that information, a warning is given.

    Constants, linear trends, and columns with nilearn's or fMRIPrep's names for confounds and
    derivatives are nuisance too.

    Parameters
    ----------
    path : path
    conditions : list of str, optional
        The names, or patterns such as ``"face*"``, of the columns that are conditions. All others
        are then nuisance.

    Returns
    -------
    Design
    """
    lines = read_lines(path)
    fields = read_fields(lines)
    fsl_shape = _fsl.stated_shape(lines)
    if fields.keys() & {"ColumnGroups", "ColumnLabels", "ni_dimen"}:
        table = table_of_numbers([line for line in lines if not line.is_comment], path)
        return _from_afni(table, fields, conditions)
    table = without_words(as_time_series(table_of_numbers(lines, path)))
    for unit, count in fsl_shape.items():
        check_stated(table, unit, count)
    if table.is_bare:
        table = replace(table, names=_numbered(len(table.names)))
    allowed = _fsl.which_are_conditions(path, len(table.names)) if fsl_shape else None
    design = _split(table, conditions, allowed)
    if table.is_bare and allowed is None and not conditions and design.design.shape[1] > 1:
        cause = f"{path} names no columns, so ev1, ev2 and so on are all taken as conditions"
        warn(f"{cause}, even if they are confounds. {_ADVICE}")
    return design


def as_design(source: Any, conditions: Sequence[str] | None) -> Design:
    """Return a `Design` from a file, a table in memory, or another `Design`."""
    if is_path(source):
        return read_design(source, conditions=conditions)
    if not isinstance(source, Design):
        table = as_time_series(Table.from_memory(source, "The design"))
        return _split(without_words(table), conditions)
    if not conditions:
        return source
    split = as_design(source.design, conditions)
    return replace(
        source, design=split.design, nuisance=np.hstack([source.nuisance, split.nuisance])
    )


def _numbered(n_columns: int) -> list[str]:
    return [f"ev{number + 1}" for number in range(n_columns)]


def _from_afni(table: Table, fields: dict[str, str], conditions: Sequence[str] | None) -> Design:
    """Split an AFNI matrix, and restore the time points that were censored."""
    layout = afni_layout(fields, table)
    named = replace(table, names=layout.names or _numbered(len(table.names)))
    split = _split(named, conditions, layout.is_stimulus)
    design = _with_censored_rows(split.design, layout.kept)
    nuisance = _with_censored_rows(split.nuisance, layout.kept)
    censored = spikes(np.flatnonzero(~layout.kept), len(layout.kept))
    return Design(design, np.hstack([nuisance, censored]), layout.scan_onsets)


def _with_censored_rows(matrix: pd.DataFrame | Array, kept: Array) -> pd.DataFrame:
    """Insert a row of zeros at each time point that is not `kept`."""
    at_kept_times = pd.DataFrame(matrix).set_axis(np.flatnonzero(kept))
    return at_kept_times.reindex(range(len(kept)), fill_value=0.0)


def _split(table: Table, conditions: Sequence[str] | None, allowed: Array | None = None) -> Design:
    """Split a table's columns into conditions and nuisance.

    `allowed` marks the columns that the file's header counts as conditions.
    """
    matrix = table.numbers(range(len(table.names)))
    if conditions:
        is_condition = _chosen(table, [conditions] if isinstance(conditions, str) else conditions)
    else:
        is_condition = _likely_conditions(table, matrix, allowed)
    if not is_condition.any():
        if conditions:
            raise ValueError(f"{table.source} has none of the columns {conditions}.")
        raise ValueError(f"{table.source} has only baseline and nuisance columns. {_ADVICE}")
    # A confound's derivative starts with n/a, which takes the next value.
    starts_missing = np.isnan(matrix[0]) & ~is_condition
    if len(matrix) > 1:
        matrix[0, starts_missing] = matrix[1, starts_missing]
    table.refuse_missing(matrix, table.names)
    names = [name for name, keep in zip(table.names, is_condition, strict=True) if keep]
    replace(table, names=names).check_names()
    return Design(pd.DataFrame(matrix[:, is_condition], columns=names), matrix[:, ~is_condition])


def _chosen(table: Table, conditions: Sequence[str]) -> Array:
    """Mark the columns that `conditions` name. A run may lack one, so that is only a warning."""
    is_chosen = np.zeros(len(table.names), dtype=bool)
    for name in conditions:
        if is_pattern(name) and name not in table.names:
            columns = matching(table.names, name)
        else:
            columns = [table.find(name)] if table.has(name) else []
        if not columns:
            warn(f"{table.source} has no condition {name!r}.")
        is_chosen[columns] = True
    return is_chosen


def _likely_conditions(table: Table, matrix: Array, allowed: Array | None) -> Array:
    """Tell conditions from nuisance by their names and shapes, and warn of unclear ones."""
    names = np.array(list(map(str, table.names)))
    is_constant = (np.ptp(matrix, axis=0) == 0) & matrix.any(axis=0)
    is_candidate = ~(is_constant | is_confound(table.names))
    if allowed is not None:
        is_candidate &= allowed
    stems = [re.sub(r"_(derivative|dispersion)$", "", name) for name in names]
    is_derivative = (stems != names) & np.isin(stems, names)
    steps = np.diff(matrix, axis=0) if len(matrix) > 4 else np.zeros_like(matrix)
    is_linear_trend = np.ptp(steps, axis=0) < 1e-3 * np.abs(steps[0])
    is_condition = is_candidate & ~(is_derivative | is_linear_trend)
    is_spike = (np.count_nonzero(matrix, axis=0) == 1) & (len(matrix) > 4)
    if is_spike[is_condition].all():  # If every condition is a spike, none of them stands out.
        is_spike[:] = False
    is_suspect = is_spike | list(map(may_be_confound, names))
    for columns, verdict in [
        (
            is_candidate & ~is_condition,
            "are derivatives or linear trends, and are taken as nuisance",
        ),
        (is_condition & is_suspect, "look like confounds, but are taken as conditions"),
    ]:
        if columns.any():
            warn(f"{table.source}: {names[columns].tolist()} {verdict}. {_ADVICE}")
    return is_condition
