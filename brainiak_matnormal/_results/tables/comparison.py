"""A comparison of hypotheses in one mask, of a subject or of a group."""

from typing import Any

import numpy as np
import pandas as pd

from ..output import OutputTable

#: Scripts count the columns of hypotheses.tsv, so those that came later follow the ceiling.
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
    """The first release's results have no tests."""
    if result.comparison.table["pvalue"].isna().all():
        return None
    table = pd.concat([result.comparison.table["pvalue"], result.comparison.robustness], axis=1)
    return OutputTable(["hypothesis", *table], table.itertuples())


def item_table(scores: pd.DataFrame, condition_table: pd.DataFrame | None = None) -> OutputTable:
    """Return each condition's scores, beside what the events say of it."""
    table = scores.add_prefix("score_").reset_index()
    if condition_table is not None:
        known = condition_table.dropna(axis=1, how="all").reset_index(drop=True)
        table = pd.concat([table, known.drop(columns=list(table), errors="ignore")], axis=1)
    cells = table.astype(object).where(table.notna(), np.nan)
    return OutputTable(list(table), cells.itertuples(index=False))
