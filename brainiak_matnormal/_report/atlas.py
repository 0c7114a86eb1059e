"""The part of a report that shows an atlas region by region, for a subject or a group."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._analysis.regions import MOST_SHOWN, region_title
from .._core.statistics.corrections import LEVEL
from .._core.typing import Array
from ..plotting import plot_embedding, plot_hypotheses
from ..reprsimil import Comparison
from .distances import add_rdm
from .hypotheses import evidence_caption, is_of_group
from .page import Report


def add_region_table(report: Report, result: Any, columns: Mapping[str, Any]) -> None:
    """Add a table with a row for each region, starting with those that have a significant test.

    `columns` maps each heading to its values, one for each region.
    """
    names = result.regions.names
    columns = dict(columns)
    if result.distances is not None:
        is_significant = result.distances["corrected_pvalue"] <= LEVEL
        n_significant = is_significant.groupby("region").sum().reindex(names)
        columns["Pairs of conditions that differ"] = n_significant.to_numpy(float)
    order = dict.fromkeys([*result.responding_regions, *range(len(names))])
    report.add_heading("Regions")
    report.add_text(
        "The p-values are corrected for the number of regions. Click a heading to sort."
    )
    rows = ([names[region], *(column[region] for column in columns.values())] for region in order)
    report.add_table(["Region", *columns], rows, is_sortable=True)


def add_each_region(report: Report, result: Any, corrected_pvalues: Mapping[str, Array]) -> None:
    """Add the RDM and the hypotheses' evidence for each region that has a significant test.

    `corrected_pvalues` maps each hypothesis to its p-values, one for each region.
    """
    if result.distances is None:
        return
    responding = result.responding_regions
    report.add_heading("Regions with a significant result")
    if not responding:
        report.add_text(
            "No test is significant in any region. The distances of all regions are in "
            "distances.tsv."
        )
    elif len(responding) > MOST_SHOWN:
        report.add_text(
            f"At least one test is significant in {len(responding)} regions. The {MOST_SHOWN} with "
            "the lowest p-values are shown here. The distances of all regions are in distances.tsv."
        )
    for region in responding[:MOST_SHOWN]:
        name = result.regions.names[region]
        comparison = result.region_comparisons.get(region)
        report.add_heading(f"In {region_title(name)}", level=3)
        if name in result.distances.index:
            distances = result.distances.loc[name]
            _add_region_rdm(report, distances, result.order, with_mds=comparison is None)
        if comparison is not None:
            significant = [bool(pvalues[region] <= LEVEL) for pvalues in corrected_pvalues.values()]
            _add_region_evidence(report, comparison, significant)


def _add_region_rdm(
    report: Report, distances: pd.DataFrame, order: list[str], with_mds: bool
) -> None:
    if distances["distance"].isna().all():
        return
    caption = (
        "The RDM. Dots mark the pairs of conditions that differ significantly, corrected over all "
        "pairs in all regions."
    )
    add_rdm(report, caption, distances, order)
    if with_mds and len(distances) > 1:
        caption = "The RDM in two dimensions, by multidimensional scaling (MDS)."
        report.add_figure(caption, plot_embedding, distances)


def _add_region_evidence(report: Report, comparison: Comparison, significant: list[bool]) -> None:
    caption = (
        f"{evidence_caption(comparison)} Filled bars are significant after correction for the "
        "number of regions."
    )
    report.add_figure(caption, partial(plot_hypotheses, significant=significant), comparison)
    if is_of_group(comparison) and np.any(significant):
        report.add_list(comparison.caveats)
