"""The part of a report that shows an atlas region by region, for a subject or a group."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from .._analysis.regions import MOST_SHOWN, region_title
from .._core.statistics.corrections import LEVEL
from .._core.typing import Array
from ..plotting import plot_embedding, plot_hypotheses
from .distances import add_rdm
from .hypotheses import evidence_caption
from .page import Report


def add_region_table(report: Report, result: Any, columns: Mapping[str, Any]) -> None:
    """Add a row for each region, those that respond first."""
    names = result.regions.names
    columns = dict(columns)
    if result.distances is not None:
        passes = result.distances["corrected_pvalue"] <= LEVEL
        columns["Pairs that differ"] = passes.groupby("region").sum().reindex(names).to_numpy(float)
    order = dict.fromkeys([*result.responding_regions, *range(len(names))])
    report.add_heading("Regions")
    report.add_text(
        "The p-values are corrected for the number of regions. Click a heading to sort."
    )
    rows = ([names[place], *(own[place] for own in columns.values())] for place in order)
    report.add_table(["Region", *columns], rows, is_sortable=True)


def add_each_region(report: Report, result: Any, corrected_pvalues: Mapping[str, Array]) -> None:
    """Add each responding region's RDM and hypotheses, given the hypotheses' p-values."""
    if result.distances is None:
        return
    responding = result.responding_regions
    names = result.regions.names
    report.add_heading("The regions that respond")
    if not responding:
        report.add_text("No test passes in any region. distances.tsv has every region's distances.")
    elif len(responding) > MOST_SHOWN:
        report.add_text(
            f"Some test passes in {len(responding)} regions. These are the {MOST_SHOWN} with the "
            "lowest p-values, and distances.tsv has every region's distances."
        )
    for place in responding[:MOST_SHOWN]:
        report.add_heading(f"In {region_title(names[place])}", level=3)
        table = (
            result.distances.loc[names[place]] if names[place] in result.distances.index else None
        )
        comparison = result.region_comparisons.get(place)
        if table is not None and table["distance"].notna().any():
            caption = "The RDM. Its dots are corrected over all pairs in all regions."
            add_rdm(report, caption, table, result.order)
            if comparison is None and len(table) > 1:
                report.add_figure("The RDM in two dimensions, by MDS.", plot_embedding, table)
        if comparison is not None:
            significant = [bool(own[place] <= LEVEL) for own in corrected_pvalues.values()]
            plot = partial(plot_hypotheses, significant=significant)
            caption = f"{evidence_caption(comparison)} Filled bars are significant when corrected."
            report.add_figure(caption, plot, comparison)
            if len(comparison.ceiling["upper"]) > 1 and np.any(significant):
                report.add_list(comparison.caveats)
