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

#: A file with more named columns than this is not meant to be used whole: the user must choose.
_MAX_DEFAULT_COLUMNS = 36


def read_confounds(
    path: PathLike, columns: Sequence[str] | None = None, *, strategy: StrategyLike | None = None
) -> pd.DataFrame:
    """Read one run's confound regressors.

    Parameters
    ----------
    path : path
        A table with a header, such as fMRIPrep's confounds file, or a file of numbers without a
        header, such as a file of motion parameters.
    columns : list of str, optional
        Column names, or patterns such as ``"motion_outlier*"``. If neither `columns` nor `strategy`
        is given, fMRIPrep's six motion parameters are taken if the table has them, and otherwise
        all columns.
    strategy : str, list of str or dict, optional
        A denoising strategy in nilearn's terms: a preset such as "scrubbing", a list of components
        such as ``["motion", "wm_csf"]``, or the arguments of ``load_confounds``, such as
        ``{"strategy": "simple", "motion": "basic"}``. `columns` are taken in addition.

    Returns
    -------
    DataFrame of shape (n_timepoints, n_confounds)
        An n/a at the start of a column, as in a derivative, is replaced by the column's first
        value. With a strategy, each scrubbed or non-steady-state volume gets a spike regressor,
        which is 1 at that volume and 0 elsewhere. Without a strategy, a warning lists the
        non-steady-state volumes that no chosen column removes; `load_study` does remove them.
    """
    choice = Choice.of(columns, strategy)
    table = choice.open(path)
    choice.warn_of_unmatched([table])
    confounds = choice.take(table)
    remaining = volumes_without_spike(confounds.to_numpy(), non_steady_volumes(table))
    if len(remaining):
        warn(
            f"{path} flags volumes {remaining.tolist()} as non-steady-state, but none of the "
            "chosen columns removes them. Add 'non_steady_state*' to the columns, or pass the "
            "file's path to load_study."
        )
    confounds.attrs["path"] = str(path)
    return confounds


@dataclass(frozen=True)
class Choice:
    """Which confounds to take from each run's table."""

    columns: list[Any]
    strategy: Strategy | None

    @classmethod
    def of(cls, columns: Sequence[str] | None, strategy: StrategyLike | None) -> "Choice":
        if columns is None:
            columns = []
        elif isinstance(columns, str):
            columns = [columns]
        return cls(list(columns), None if strategy is None else as_strategy(strategy))

    def __bool__(self) -> bool:
        return bool(self.columns or self.strategy)

    def open(self, source: Any, name: str = "", n_rows: int | None = None) -> Table:
        """Open a file or a table in memory. `n_rows` is the expected number of rows, if known."""
        if not is_path(source):
            return as_time_series(Table.from_memory(source, name))
        lines = read_lines(source)
        header_keys = {"transx", "rotx"}
        header_keys.update(key(column) for column in self.columns if not names.is_pattern(column))
        table = table_with_column(lines, lambda column: key(column) in header_keys)
        if table is None:
            table = table_of_numbers(lines, source)
        # pandas writes the first row of derivatives as a line of empty cells.
        if n_rows is None:
            has_blank_row = all(
                names.STARTS_MISSING.fullmatch(key(column)) for column in table.names
            )
        else:
            has_blank_row = n_rows == len(table) + 1
        if has_blank_row:
            table = table.with_blank_row()
        return as_time_series(table)

    def take(self, table: Table, is_chosen: bool = False) -> pd.DataFrame:
        """Return the chosen confounds, and with a strategy its spike regressors.

        `is_chosen` says that the table's columns were already selected, so that the default is all
        of them and not only the motion parameters.
        """
        chosen = self._columns(table) if self else _default_columns(table, is_chosen)
        confounds = pd.DataFrame(table.numbers(list(chosen)), columns=list(chosen.values()))
        has_value = confounds.notna()
        is_leading_gap = has_value.cumsum().eq(0) & has_value.any()
        table.refuse_missing(confounds.mask(is_leading_gap, 0).to_numpy(), confounds.columns)
        if self.strategy is None:
            return confounds.bfill()
        flagged = np.union1d(self.strategy.scrubbed(table), non_steady_volumes(table))
        volumes = volumes_without_spike(confounds.to_numpy(), flagged)
        outliers = pd.DataFrame(spikes(volumes, len(table)), columns=volumes).add_prefix("outlier_")
        return pd.concat([confounds.bfill(), outliers], axis=1)

    def warn_of_unmatched(self, tables: list[Table]) -> None:
        """Warn of a pattern that matches no column in any run, as it may be mistyped.

        A pattern that matches in only some runs is normal: a run may have no outliers.
        """
        for pattern in filter(names.is_pattern, self.columns):
            has_match = any(
                pattern in table.names or names.matching(table.names, pattern) for table in tables
            )
            if not has_match:
                others = " or of the other runs" if len(tables) > 1 else ""
                warn(f"No column of {tables[0].source}{others} matches {pattern!r}.")

    def _columns(self, table: Table) -> dict[int, Any]:
        """Map the index of each chosen column to its name in the result."""
        chosen = {}
        if self.strategy:
            chosen = {column: table.names[column] for column in self.strategy.columns(table)}
        for name in self.columns:
            if names.is_pattern(name) and name not in table.names:
                for column in names.matching(table.names, name):
                    chosen[column] = table.names[column]
            else:
                advice = " If only some runs have it, use a pattern such as 'motion_outlier*'."
                chosen[names.find_confound(table, name, advice)] = name
        return chosen


def non_steady_volumes(table: Table) -> Array:
    """Return the indices of the volumes that fMRIPrep flags as non-steady-state."""
    flags = table.numbers(names.matching(table.names, "non_steady_state*"))
    # The threshold also finds the flagged volume in a column that has been demeaned.
    return np.flatnonzero((np.nan_to_num(flags) > 0.5).any(axis=1))


def volumes_without_spike(confounds: Array, volumes: Array) -> Array:
    """Return those of `volumes` for which `confounds` has no spike regressor."""
    is_nonzero = confounds != 0
    is_spike = is_nonzero.sum(axis=0) == 1
    spike_volumes = is_nonzero[:, is_spike].argmax(axis=0)
    return np.setdiff1d(volumes, spike_volumes)


def spikes(volumes: Array, n_timepoints: int) -> Array:
    """Return a spike regressor for each of `volumes`, which removes that volume from a fit."""
    return (np.arange(n_timepoints)[:, None] == volumes).astype(float)


def _default_columns(table: Table, is_chosen: bool) -> dict[int, Any]:
    """Choose the motion parameters of an fMRIPrep table, and all numeric columns of any other."""
    motion = [] if is_chosen else names.motion_names(table)
    if motion and (table.is_file or _is_full_fmriprep_table(table)):
        return {table.find(name): name for name in motion}
    if table.is_file and not table.is_bare:
        table.check_names()
        if len(table.names) > _MAX_DEFAULT_COLUMNS:
            raise ValueError(
                f"{table.source} has {len(table.names)} columns, which is too many to take as "
                "confounds by default. Name the columns that you want, or '*' for all."
            )
    numeric = without_words(table).names
    return {column: name for column, name in enumerate(table.names) if name in numeric}


def _is_full_fmriprep_table(table: Table) -> bool:
    """Whether a data frame is fMRIPrep's full table, and not a selection from it.

    The full table has DVARS and missing values; what ``load_confounds`` returns has neither. If
    only one of the two is present the answer is a guess, so a warning is given.
    """
    has_dvars = bool(names.matching(table.names, "*dvars"))
    has_missing = bool(pd.isna(table.cells).any())
    if has_dvars != has_missing and len(table.names) > len(names.MOTION):
        warn(
            f"{table.source}: taking the six motion parameters only, because this looks like "
            "fMRIPrep's full table. To use all of its columns, pass confound_columns='*'."
        )
    return has_dvars or has_missing
