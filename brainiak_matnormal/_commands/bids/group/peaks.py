"""The highest point of each cluster that passes a correction."""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from ...._report.verdicts import LEVEL
from ....io._images.spaces import Space
from ....reprsimil import GroupMap

HEADER = ["tested", "place", "size", "t", "corrected_pvalue", "tfce_pvalue", "fdr_pvalue"]


def peaks(name: str, test: GroupMap, space: Space, neighbours: Any) -> list[list[Any]]:
    """Return a row for each cluster, the strongest first."""
    given = test.corrected_pvalue, test.tfce_pvalue, test.fdr_pvalue
    pvalues = np.array([np.full(len(test.t), np.nan) if x is None else x for x in given])
    passing = np.flatnonzero((pvalues <= LEVEL).any(axis=0))
    passing = passing[np.argsort(-test.t[passing])]
    clusters = connected_components(neighbours[passing][:, passing], directed=False)[1]
    _, firsts, sizes = np.unique(clusters, return_index=True, return_counts=True)
    places = np.flatnonzero(space.mask)
    return [
        [name, space.grid.location(places[peak]), size, test.t[peak], *pvalues[:, peak]]
        for _, peak, size in sorted(zip(firsts, passing[firsts], sizes.tolist(), strict=True))
    ]
