"""The tables of crossnobis distances and of contrasts, for a subject or for a group."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..._core.statistics.corrections import LEVEL
from ..._core.typing import Array
from ..output import Matrix, OutputTable


def indexed(table: pd.DataFrame) -> OutputTable:
    """Return a data frame with its index as the first columns."""
    flat = table.reset_index()
    return OutputTable(list(flat), flat.itertuples(index=False))


def pairs(result: Any) -> OutputTable:
    return indexed(result.distances)


def rdm(result: Any) -> Matrix:
    """Arrange the distances of all pairs of conditions as a symmetric matrix."""
    names = pd.Index(result.conditions)
    table = result.distances
    first = names.get_indexer(table.index.get_level_values("first"))
    second = names.get_indexer(table.index.get_level_values("second"))
    matrix = np.zeros((len(names), len(names)))
    matrix[first, second] = table["distance"]
    matrix[second, first] = table["distance"]
    return Matrix(result.conditions, matrix)


def column(name: str) -> Callable[[Any], dict[str, Array]]:
    """Return a function that takes the column `name` of each contrast in a subject's result."""

    def take(result: Any) -> dict[str, Array]:
        return {contrast: table[name].to_numpy() for contrast, table in result.contrasts.items()}

    return take


def contrasts(result: Any) -> OutputTable:
    """Return the tests of the contrasts of a subject, or of a group in one mask."""
    return _contrast_table(result, result.contrasts, peak_statistic="z")


def contrasts_by_place(result: Any) -> OutputTable:
    """Return a group's tests of the contrasts in an atlas or a searchlight."""
    tables = {}
    for name, maps in result.contrast_maps.items():
        columns = {"distance": maps.distance.mean, "se": maps.distance.se}
        for statistic in ("t", "pvalue", "corrected_pvalue", "fdr_pvalue"):
            columns[statistic] = getattr(maps.test, statistic)
        tables[name] = pd.DataFrame(columns)
    return _contrast_table(result, tables, peak_statistic="t")


def _contrast_table(
    result: Any, tables: dict[str, pd.DataFrame], peak_statistic: str
) -> OutputTable:
    """Join the contrasts' `tables`, each of which has a row for each region or sphere.

    A contrast gets one row for a mask, and one for each region of an atlas. For a searchlight it
    gets the number of significant spheres, and the row with the highest `peak_statistic`.
    """
    rows: list[list[Any]] = []
    for name, table in tables.items():
        values = table.to_numpy()
        if result.is_mask:
            rows.append([name, *values[0]])
        elif result.is_atlas:
            for region, row in zip(result.regions.names, values, strict=True):
                rows.append([name, region, *row])
        else:
            peak = np.argmax(table[peak_statistic].fillna(-np.inf))
            n_significant = np.sum(table["corrected_pvalue"] <= LEVEL)
            rows.append([name, n_significant, *values[peak]])
    header = ["contrast"]
    if not result.is_mask:
        header.append("region" if result.is_atlas else "spheres_passing")
    return OutputTable([*header, *table.columns], rows)
