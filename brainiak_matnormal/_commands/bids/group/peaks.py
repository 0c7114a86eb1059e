"""The highest point of each cluster that passes a correction."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from ...._core.statistics.corrections import LEVEL
from ...._core.typing import Array
from ...._report.page import Report
from ...tsv import write_tsv
from .places import Places

_COLUMNS = ["tested", "place", "size", "t", "corrected_pvalue", "tfce_pvalue", "fdr_pvalue"]
_MOST_ROWS = 20

Rows = list[list[Any]]


def peaks(name: str, t: Array, corrected: list[Array | None], places: Places) -> Rows:
    """Return a row for each cluster, the strongest first. `corrected` follow the columns."""
    if places.space is None or places.neighbours is None:
        return []
    pvalues = np.array([np.full(len(t), np.nan) if x is None else x for x in corrected])
    passing = np.flatnonzero((pvalues <= LEVEL).any(axis=0))
    passing = passing[np.argsort(-np.abs(t[passing]))]
    links = places.neighbours[passing][:, passing].tocoo()
    # Differences of opposite signs are separate findings, even if they touch.
    links.data *= (t[passing][links.row] > 0) == (t[passing][links.col] > 0)
    clusters = connected_components(links != 0, directed=False)[1]
    _, firsts, sizes = np.unique(clusters, return_index=True, return_counts=True)
    voxels = np.flatnonzero(places.space.mask)
    return [
        [name, places.space.grid.location(voxels[peak]), size, t[peak], *pvalues[:, peak]]
        for _, peak, size in sorted(zip(firsts, passing[firsts], sizes.tolist(), strict=True))
    ]


def write_peaks(path: Path, report: Report, rows: Rows, places: Places, method: str) -> None:
    """`method` names the correction of the family-wise error."""
    if places.neighbours is None:
        return
    write_tsv(path, _COLUMNS, rows)
    if rows:
        some = f" (the {_MOST_ROWS} highest of {len(rows)})" * (len(rows) > _MOST_ROWS)
        report.add_text(f"The peak of each cluster that passes any of the corrections{some}:")
        header = ["Tested", "Place", "Size", "t", f"p, by {method}", "p, by TFCE", "p, by FDR"]
        report.add_table(header, sorted(rows, key=lambda row: -abs(row[3]))[:_MOST_ROWS])
