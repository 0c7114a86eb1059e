"""Nuisance regressors from fMRIPrep's tables, from plain motion files, or from memory."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._core.typing import Array
from ..._core.warn import warn
from .._tables.layout import table_of_numbers, table_with_column
from .._tables.series import as_time_series, without_words
from .._tables.table import Table, key
from .._tables.text import PathLike, is_path, read_lines
from . import column_names as names
from .strategies import Strategy, StrategyLike, as_strategy

#: A file with more named columns than this offers a choice, and is not meant to be used whole.
_MOST_UNCHOSEN = 36


def read_confounds(
    path: PathLike, columns: Sequence[str] | None = None, *, strategy: StrategyLike | None = None
) -> pd.DataFrame:
    """Read one run's confounds.

    Parameters
    ----------
    path : path
        A table with a header, such as fMRIPrep's, or bare numbers, such as a motion file.
    columns : list of str, optional
        Names, or patterns such as ``"motion_outlier*"``. Without these or a `strategy`, fMRIPrep's
        six motion parameters if the table has them, and otherwise all.
    strategy : str, list of str or dict, optional
        As nilearn names them: a preset such as "scrubbing", components such as
        ``["motion", "wm_csf"]``, or ``load_confounds``' arguments such as
        ``{"strategy": "simple", "motion": "basic"}``. `columns` are added to it.

    Returns
    -------
    DataFrame of shape (n_timepoints, n_confounds)
        A column's leading n/a, as in a derivative, takes the first value that follows. A strategy
        removes each scrubbed or non-steady-state volume by a column that is 1 there alone. Without
        one, flagged volumes that stay are named in a warning; `load_study` removes them.
    """
    choice = Choice.of(columns, strategy)
    table = choice.open(path)
    choice.warn_of_unmatched([table])
    confounds = choice.take(table)
    if len(kept := unremoved(confounds.to_numpy(), non_steady_volumes(table))):
        advice = "Add 'non_steady_state*' to the columns, or give load_study the path."
        cause = f"flags volumes {kept.tolist()} as non-steady-state, and they are not removed."
        warn(f"{path} {cause} {advice}")
    confounds.attrs["path"] = str(path)
    return confounds


@dataclass(frozen=True)
class Choice:
    """Which confounds to take from each run's table."""

    columns: list[Any]
    strategy: Strategy | None

    @classmethod
    def of(cls, columns: Sequence[str] | None, strategy: StrategyLike | None) -> "Choice":
        listed = [] if columns is None else [columns] if isinstance(columns, str) else list(columns)
        return cls(listed, None if strategy is None else as_strategy(strategy))

    def __bool__(self) -> bool:
        return bool(self.columns or self.strategy)

    def open(self, source: Any, name: str = "", n_rows: int | None = None) -> Table:
        """Return a file's table or one in memory, which should have `n_rows` if that is known."""
        if not is_path(source):
            return as_time_series(Table.from_memory(source, name))
        lines = read_lines(source)
        known = {"transx", "rotx", *(key(x) for x in self.columns if not names.is_pattern(x))}
        table = table_with_column(lines, lambda name: key(name) in known)
        table = table_of_numbers(lines, source) if table is None else table
        # pandas writes the first row of derivatives as a line of empty cells.
        starts_missing = all(names.STARTS_MISSING.fullmatch(key(x)) for x in table.names)
        if starts_missing if n_rows is None else n_rows == len(table) + 1:
            table = table.with_blank_row()
        return as_time_series(table)

    def take(self, table: Table, is_chosen: bool = False) -> pd.DataFrame:
        """Return the confounds. A table that `is_chosen` already is not cut down by default."""
        chosen = self._columns(table) if self else _default_columns(table, is_chosen)
        confounds = pd.DataFrame(table.numbers(list(chosen)), columns=list(chosen.values()))
        is_leading = confounds.notna().cumsum().eq(0) & confounds.notna().any()
        table.refuse_missing(confounds.mask(is_leading, 0).to_numpy(), confounds.columns)
        if self.strategy is None:
            return confounds.bfill()
        flagged = np.union1d(self.strategy.scrubbed(table), non_steady_volumes(table))
        volumes = unremoved(confounds.to_numpy(), flagged)
        removers = pd.DataFrame(spikes(volumes, len(table)), columns=volumes).add_prefix("outlier_")
        return pd.concat([confounds.bfill(), removers], axis=1)

    def warn_of_unmatched(self, tables: list[Table]) -> None:
        """A run may have no outliers, but a pattern that matches in no run may be mistyped."""
        for pattern in filter(names.is_pattern, self.columns):
            if not any(pattern in x.names or names.matching(x.names, pattern) for x in tables):
                others = " or of the other runs" * (len(tables) > 1)
                message = f"No column of {tables[0].source}{others} matches {pattern!r}."
                warn(message)

    def _columns(self, table: Table) -> dict[int, Any]:
        """Return each chosen column, and its name in the result."""
        chosen = {i: table.names[i] for i in self.strategy.columns(table)} if self.strategy else {}
        for name in self.columns:
            if names.is_pattern(name) and name not in table.names:
                chosen |= {i: table.names[i] for i in names.matching(table.names, name)}
            else:
                advice = " A pattern such as 'motion_outlier*' takes whichever columns a run has."
                chosen[names.find_confound(table, name, advice)] = name
        return chosen


def non_steady_volumes(table: Table) -> Array:
    """Return the volumes that fMRIPrep flags as taken before the signal had settled."""
    flags = table.numbers(names.matching(table.names, "non_steady_state*"))
    # A flag whose mean was removed is still highest at its volume.
    return np.flatnonzero((np.nan_to_num(flags) > 0.5).any(axis=1))


def unremoved(confounds: Array, volumes: Array) -> Array:
    """Return those of `volumes` that no column of `confounds` singles out."""
    is_set = confounds != 0
    return np.setdiff1d(volumes, is_set[:, is_set.sum(axis=0) == 1].argmax(axis=0))


def spikes(volumes: Array, n_timepoints: int) -> Array:
    """Return a regressor for each of `volumes`, which removes it from a fit."""
    return (np.arange(n_timepoints)[:, None] == volumes).astype(float)


def _default_columns(table: Table, is_chosen: bool) -> dict[int, Any]:
    motion = [] if is_chosen else names.motion_names(table)
    if motion and (table.is_file or _is_fmripreps_whole(table)):
        return {table.find(name): name for name in motion}
    if table.is_file and not table.is_bare:
        table.check_names()
        if len(table.names) > _MOST_UNCHOSEN:
            advice = "name those that you want, or '*' for all."
            raise ValueError(f"{table.source} has {len(table.names)} columns: {advice}")
    numeric = without_words(table).names
    return {column: name for column, name in enumerate(table.names) if name in numeric}


def _is_fmripreps_whole(table: Table) -> bool:
    """Tell fMRIPrep's table, with its DVARS and n/a, from a choice such as ``load_confounds``'."""
    signs = [bool(names.matching(table.names, "*dvars")), bool(pd.isna(table.cells).any())]
    if any(signs) and not all(signs) and len(table.names) > len(names.MOTION):
        advice = "For all of its columns, pass confound_columns='*'."
        message = f"{table.source}: taking the six motion parameters, as from a file. {advice}"
        warn(message)
    return any(signs)
