"""The highest point of each cluster that passes a correction."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..._core.statistics.corrections import LEVEL
from ..._core.typing import Array
from .places import Places


class Peak(NamedTuple):
    """The fields are the columns of ``peaks.tsv``."""

    tested: str
    place: str
    size: int
    t: float
    corrected_pvalue: float
    tfce_pvalue: float
    fdr_pvalue: float


def find_peaks(tested: str, t: Array, corrected: list[Array | None], places: Places) -> list[Peak]:
    """Return one for each cluster, the strongest first. `corrected` follow the fields of `Peak`."""
    assert places.space is not None
    pvalues = np.array([np.full(len(t), np.nan) if one is None else one for one in corrected])
    passing = np.flatnonzero((pvalues <= LEVEL).any(axis=0))
    passing = passing[np.argsort(-np.abs(t[passing]))]
    links = places.neighbours[passing][:, passing].tocoo()
    # Differences of opposite signs are separate findings, even if they touch.
    links.data *= (t[passing][links.row] > 0) == (t[passing][links.col] > 0)
    clusters = connected_components(links != 0, directed=False)[1]
    _, firsts, sizes = np.unique(clusters, return_index=True, return_counts=True)
    voxels = np.flatnonzero(places.space.mask)
    return [
        Peak(tested, places.space.grid.location(voxels[peak]), size, t[peak], *pvalues[:, peak])
        for _, peak, size in sorted(zip(firsts, passing[firsts], sizes.tolist(), strict=True))
    ]
