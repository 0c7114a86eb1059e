"""Distances and contrasts, of a subject or of a group."""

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
    names = pd.Index(result.conditions)
    table = result.distances
    first, second = (
        names.get_indexer(table.index.get_level_values(x)) for x in ("first", "second")
    )
    matrix = np.zeros((len(names), len(names)))
    matrix[first, second] = matrix[second, first] = table["distance"]
    return Matrix(result.conditions, matrix)


def column(name: str) -> Callable[[Any], dict[str, Array]]:
    """Return what takes one column of each of a subject's contrasts."""
    return lambda result: {key: table[name].to_numpy() for key, table in result.contrasts.items()}


def contrasts(result: Any) -> OutputTable:
    """Each has one row in a mask, one for each region of an atlas, or a searchlight's peak."""
    return _by_place(result, result.contrasts, "z")


def contrasts_by_place(result: Any) -> OutputTable:
    tables = {}
    for name, maps in result.contrast_maps.items():
        tests = {
            x: getattr(maps.test, x) for x in ("t", "pvalue", "corrected_pvalue", "fdr_pvalue")
        }
        tables[name] = pd.DataFrame(
            {"distance": maps.distance.mean, "se": maps.distance.se} | tests
        )
    return _by_place(result, tables, "t")


def _by_place(result: Any, tables: dict[str, pd.DataFrame], statistic: str) -> OutputTable:
    rows: list[list[Any]] = []
    for name, table in tables.items():
        values = table.to_numpy()
        if result.is_mask:
            rows.append([name, *values[0]])
        elif result.is_atlas:
            rows += [[name, x, *own] for x, own in zip(result.regions.names, values, strict=True)]
        else:
            peak = np.argmax(table[statistic].fillna(-np.inf))
            rows.append([name, np.sum(table["corrected_pvalue"] <= LEVEL), *values[peak]])
    place = [] if result.is_mask else ["region" if result.is_atlas else "spheres_passing"]
    return OutputTable(["contrast", *place, *table], rows)
