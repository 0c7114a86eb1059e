"""The peaks of the significant clusters in a map."""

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
    """Return the peak of each cluster that is significant under any correction, strongest first.

    `corrected` has the family-wise, TFCE and FDR p-values, with None for any that is missing.
    """
    assert places.space is not None
    missing = np.full(len(t), np.nan)
    pvalues = np.array([missing if values is None else values for values in corrected])
    significant = np.flatnonzero((pvalues <= LEVEL).any(axis=0))
    # With the strongest first, each cluster's first member is its peak.
    significant = significant[np.argsort(-np.abs(t[significant]))]
    links = places.neighbours[significant][:, significant].tocoo()
    # Differences of opposite signs are separate findings, even if they touch.
    is_positive = t[significant] > 0
    links.data *= is_positive[links.row] == is_positive[links.col]
    _, clusters = connected_components(links != 0, directed=False)
    _, first_members, sizes = np.unique(clusters, return_index=True, return_counts=True)
    voxels = np.flatnonzero(places.space.mask)
    peaks = []
    for first_member, size in sorted(zip(first_members, sizes.tolist(), strict=True)):
        place = significant[first_member]
        corrected_pvalue, tfce_pvalue, fdr_pvalue = pvalues[:, place]
        peaks.append(
            Peak(
                tested=tested,
                place=places.space.grid.location(voxels[place]),
                size=size,
                t=t[place],
                corrected_pvalue=corrected_pvalue,
                tfce_pvalue=tfce_pvalue,
                fdr_pvalue=fdr_pvalue,
            )
        )
    return peaks
