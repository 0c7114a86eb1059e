"""The tables of a comparison of hypotheses in one mask, for a subject or for a group."""

from typing import Any

import numpy as np
import pandas as pd

from ..output import OutputTable

#: Users' scripts may read hypotheses.tsv by position, so these columns and the noise ceiling stay
#: first, and those of later releases follow them.
_FIRST_COLUMNS = ["log_bf", "se", "ceiling_share", "pvalue"]


def hypotheses(result: Any) -> OutputTable:
    comparison = result.comparison
    ceiling = {f"ceiling_{side}": comparison.ceiling[side].mean() for side in ("lower", "upper")}
    first = comparison.table[_FIRST_COLUMNS].assign(**ceiling)
    table = pd.concat([first, comparison.table.drop(columns=_FIRST_COLUMNS)], axis=1)
    return OutputTable(["hypothesis", *table], table.itertuples())


def pairwise(result: Any) -> OutputTable:
    pairs = result.comparison.pairwise
    return OutputTable(list(pairs.columns), pairs.itertuples(index=False))


def robustness(result: Any) -> OutputTable | None:
    """Return the robustness checks, or None for results of format 1, which have no p-values."""
    if result.comparison.table["pvalue"].isna().all():
        return None
    table = pd.concat([result.comparison.table["pvalue"], result.comparison.robustness], axis=1)
    return OutputTable(["hypothesis", *table], table.itertuples())


def item_table(scores: pd.DataFrame, condition_table: pd.DataFrame | None = None) -> OutputTable:
    """Return each condition's score for each hypothesis, with its columns of the events."""
    table = scores.add_prefix("score_").reset_index()
    if condition_table is not None:
        event_columns = condition_table.dropna(axis=1, how="all").reset_index(drop=True)
        event_columns = event_columns.drop(columns=list(table), errors="ignore")
        table = pd.concat([table, event_columns], axis=1)
    cells = table.astype(object).where(table.notna(), np.nan)
    return OutputTable(list(table), cells.itertuples(index=False))
