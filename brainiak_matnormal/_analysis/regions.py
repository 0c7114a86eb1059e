"""Helpers for analyses of many regions, at both the subject and the group level."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._core.statistics.corrections import LEVEL, holm
from .._core.typing import Array
from ..io._images.spaces import Space

#: At most this many of an atlas's significant regions get their own figures.
MOST_SHOWN = 24


def by_region_and_pair(
    tables: Sequence[pd.DataFrame | None], names: Sequence[str]
) -> pd.DataFrame | None:
    """Concatenate the regions' tables of distances, and Holm-correct over all of their rows."""
    kept = [(name, table) for name, table in zip(names, tables, strict=True) if table is not None]
    if not kept:
        return None
    joined = pd.concat(
        [table for _, table in kept], keys=[name for name, _ in kept], names=["region"]
    )
    return joined.assign(corrected_pvalue=holm(joined["pvalue"].to_numpy()))


def least_by_region(distances: pd.DataFrame, names: Sequence[str]) -> Array:
    """Return the least corrected p-value among each region's pairs."""
    return distances["corrected_pvalue"].groupby("region").min().reindex(names).to_numpy()


def responding(corrected_pvalues: Sequence[Any]) -> list[int]:
    """Return the regions in which any test is significant, by the product of their p-values.

    `corrected_pvalues` is tests x regions.
    """
    if not corrected_pvalues:
        return []
    pvalues = np.nan_to_num(np.array(corrected_pvalues, dtype=float), nan=1)
    log_product = np.log(np.maximum(pvalues, 1e-300)).sum(axis=0)
    order = np.argsort(log_product, kind="stable")
    is_significant = (pvalues <= LEVEL).any(axis=0)
    return order[is_significant[order]].tolist()


def region_title(name: str) -> str:
    return f"region {name}" if name.isdecimal() else name


def place_name(place: int, names: Sequence[str] | None, space: Space | None) -> str:
    """Return a region's name, or else where a sphere's centre is."""
    if names is not None:
        return region_title(names[place])
    assert space is not None
    return f"the sphere at {space.grid.location(np.flatnonzero(space.mask)[place])}"
