"""Single trials as conditions, and what the events' columns say of each condition."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._tables.cells import is_missing, is_number, to_number
from .events import COLUMN, NO_NAME


def as_single_trials(events: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """Rename each trial to its condition and its number within that condition, as in "face_3"."""
    counts: dict[str, int] = {}

    def numbered(name: str) -> str:
        counts[name] = counts.get(name, 0) + 1
        return f"{name}_{counts[name]}"

    ordered = (run.sort_values("onset", kind="stable") for run in events)
    return [run.assign(trial_type=list(map(numbered, run["trial_type"]))) for run in ordered]


def condition_table(events: list[pd.DataFrame], conditions: Sequence[str]) -> pd.DataFrame:
    """Return each condition's value in each column of the events.

    The value is NaN if the condition has none, or if it differs between the condition's trials.
    """
    trials = pd.concat([run.assign(run=number + 1) for number, run in enumerate(events)])
    columns = {"run": trials["run"].to_numpy()}
    for name in trials:
        if name.startswith(COLUMN):
            columns[name.removeprefix(COLUMN)] = typed(trials[name])
    groups = pd.DataFrame(columns).groupby(trials["trial_type"].to_numpy())
    is_constant = groups.nunique(dropna=False) == 1
    return groups.first().where(is_constant).reindex(conditions)


def typed(cells: pd.Series) -> np.ndarray:
    """Return numbers if all cells hold one, and else text. Missing values are NaN or None."""
    texts = ["" if pd.isna(cell) else cell for cell in cells]
    if all(is_number(text) or is_missing(text) for text in texts):
        return np.array(list(map(to_number, texts)))
    return np.array([None if text in NO_NAME else text for text in texts], object)
