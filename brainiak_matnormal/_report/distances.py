"""The part of a report that shows which conditions differ, for a subject or a group."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._analysis.question import Contrast
from .._analysis.regions import region_title
from .._core.statistics.corrections import LEVEL
from ..plotting import plot_embedding, plot_rdm
from .page import Report

_MOST_ROWS = 50

_RDM = (
    "The representational dissimilarity matrix (RDM) of crossnobis distances. Equal patterns have "
    "a mean distance of zero, so some are negative."
)
_MDS = (
    "The RDM in two dimensions, by multidimensional scaling (MDS). Noise alone gives a layout too, "
    "so read it only for pairs that differ."
)
_COLUMNS = ["Distance", "Standard error", "z", "p"]


def add_distances(report: Report, table: pd.DataFrame, order: Sequence[str]) -> None:
    """Add the RDM, its MDS plot and its significant pairs."""
    report.add_heading("Which conditions differ")
    if table["distance"].isna().all():
        report.add_text("There are no distances, as no two conditions each occur in two runs.")
        return
    add_rdm(report, _RDM, table, order)
    if len(table) > 1:
        report.add_figure(_MDS, plot_embedding, table)
    significant = table[table["corrected_pvalue"] <= LEVEL].sort_values("distance", ascending=False)
    if len(significant):
        some = (
            f" Those below are the {_MOST_ROWS} largest." if len(significant) > _MOST_ROWS else ""
        )
        report.add_text(f"{_count(table)} distances.tsv has every pair.{some}")
        rows = ([*row[0], *row[1:]] for row in significant[:_MOST_ROWS].itertuples())
        report.add_table(["First", "Second", *_COLUMNS, "Corrected p"], rows, is_sortable=True)


def add_rdm(report: Report, caption: str, table: pd.DataFrame, order: Sequence[str]) -> None:
    present = {name for pair in table.index for name in pair}
    plot = partial(plot_rdm, order=[name for name in order if name in present])
    report.add_figure(caption, plot, table)


def add_contrasts(
    report: Report, tables: Mapping[str, pd.DataFrame], contrasts: Mapping[str, Contrast]
) -> None:
    """Add the contrasts of one mask."""
    report.add_heading("Contrasts")
    report.add_text(
        "The crossnobis distance between the two sides, with its one-sided test. The p-values are "
        "not corrected for the number of contrasts."
    )
    rows = ([contrasts[name].title, *table.iloc[0, :4]] for name, table in tables.items())
    report.add_table(["Contrast", *_COLUMNS], rows)


def distance_sentences(result: Any) -> list[str]:
    """Return the verdict on a mask's contrasts and pairs."""
    sentences = []
    for name, table in (result.contrasts or {}).items():
        sentences.append(_contrast_sentence(result.asked_contrasts[name], table.iloc[0]))
    if result.distances is not None and result.distances["pvalue"].notna().any():
        sentences.append(_pairs_sentence(result.distances))
    return list(dict.fromkeys(sentences))  # With two conditions, a contrast is the only pair.


def untestable_sentence(contrast: Contrast) -> str:
    return f"The design cannot test {contrast.title}: each side must occur in two runs or more."


def region_pairs_sentence(table: pd.DataFrame) -> str:
    """Return the verdict on all pairs in all regions of an atlas."""
    significant = table[table["corrected_pvalue"] <= LEVEL]
    count = table["pvalue"].count()
    correction = f"Holm-corrected over all {count:,} tests of pairs in regions"
    if significant.empty:
        return (
            f"When all pairs are searched, none differs significantly in any region ({correction})."
        )
    (region, first, second) = significant["distance"].idxmax()
    distance = significant["distance"].max()
    n_regions = significant.index.get_level_values("region").nunique()
    return (
        f"Some conditions differ in {n_regions} of the regions ({correction}). The largest "
        f"distance is between {first} and {second} in {region_title(region)} ({distance:.3g})."
    )


def _contrast_sentence(contrast: Contrast, row: pd.Series) -> str:
    if np.isnan(row["pvalue"]):
        return untestable_sentence(contrast)
    differ = "differ" if row["pvalue"] <= LEVEL else "do not differ significantly"
    size = f"crossnobis distance {row['distance']:.3g}, standard error {row['se']:.2g}"
    size += f"; p = {row['pvalue']:.2g}"
    return f"The patterns of {contrast.first_name} and {contrast.second_name} {differ} ({size})."


def _pairs_sentence(table: pd.DataFrame) -> str:
    significant = table[table["corrected_pvalue"] <= LEVEL]
    if len(table) == 1:
        first, second = table.index[0]
        return _contrast_sentence(Contrast(first, second, [], []), table.iloc[0])
    if significant.empty:
        return _count(table)
    (first, second) = significant["distance"].idxmax()
    distance = significant["distance"].max()
    return f"{_count(table)} The largest distance is between {first} and {second} ({distance:.3g})."


def _count(table: pd.DataFrame) -> str:
    n_significant = int((table["corrected_pvalue"] <= LEVEL).sum())
    return (
        f"When all {table['pvalue'].count():,} pairs of conditions are searched, the patterns "
        f"differ in {n_significant:,} of them (Holm-corrected p ≤ {LEVEL})."
    )
