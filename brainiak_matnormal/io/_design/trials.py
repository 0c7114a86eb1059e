"""Single trials as conditions, and what the events' columns say of each condition."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._tables.cells import is_missing, is_number, to_number
from .events import COLUMN, NO_NAME


def as_single_trials(events: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """Name each trial by its condition and its turn among that condition's, as in "face_3"."""
    counts: dict[str, int] = {}

    def numbered(name: str) -> str:
        counts[name] = counts.get(name, 0) + 1
        return f"{name}_{counts[name]}"

    ordered = (run.sort_values("onset", kind="stable") for run in events)
    return [run.assign(trial_type=list(map(numbered, run["trial_type"]))) for run in ordered]


def condition_table(events: list[pd.DataFrame], conditions: Sequence[str]) -> pd.DataFrame:
    """Return each condition's value in each column; NaN if it has none, or its trials differ."""
    every = pd.concat([run.assign(run=number + 1) for number, run in enumerate(events)])
    columns = {x.removeprefix(COLUMN): typed(every[x]) for x in every if x.startswith(COLUMN)}
    table = pd.DataFrame({"run": every["run"].to_numpy()} | columns)
    groups = table.groupby(every["trial_type"].to_numpy())
    return groups.first().where(groups.nunique(dropna=False) == 1).reindex(conditions)


def typed(cells: pd.Series) -> np.ndarray:
    """Return numbers if all cells hold one, and else text. Missing values are NaN or None."""
    texts = ["" if pd.isna(cell) else cell for cell in cells]
    if all(is_number(text) or is_missing(text) for text in texts):
        return np.array(list(map(to_number, texts)))
    return np.array([None if text in NO_NAME else text for text in texts], object)
