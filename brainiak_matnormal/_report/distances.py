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
    "The representational dissimilarity matrix (RDM) of crossnobis distances. The distance between "
    "two identical patterns is zero on average, so some estimates are negative."
)
_MDS = (
    "The RDM in two dimensions, by multidimensional scaling (MDS). Noise alone also gives a "
    "layout, so interpret it only for pairs of conditions that differ significantly."
)
_COLUMNS = ["Distance", "Standard error", "z", "p"]


def add_distances(report: Report, table: pd.DataFrame, order: Sequence[str]) -> None:
    """Add the RDM, its MDS plot and its significant pairs."""
    report.add_heading("Which conditions differ")
    if table["distance"].isna().all():
        report.add_text(
            "No crossnobis distances could be computed, because they need two conditions that "
            "each occur in at least two runs."
        )
        return
    add_rdm(report, _RDM, table, order)
    if len(table) > 1:
        report.add_figure(_MDS, plot_embedding, table)
    significant = table[table["corrected_pvalue"] <= LEVEL].sort_values("distance", ascending=False)
    if significant.empty:
        return
    text = f"{_count_sentence(table)} All pairs are listed in distances.tsv."
    if len(significant) > _MOST_ROWS:
        text += f" The table shows the {_MOST_ROWS} largest significant distances."
    report.add_text(text)
    header = ["First condition", "Second condition", *_COLUMNS, "Corrected p"]
    rows = ([*pair, *values] for pair, *values in significant[:_MOST_ROWS].itertuples())
    report.add_table(header, rows, is_sortable=True)


def add_rdm(report: Report, caption: str, table: pd.DataFrame, order: Sequence[str]) -> None:
    """Add the RDM of a table of pairwise distances, with its conditions in the given order."""
    present = {name for pair in table.index for name in pair}
    plot = partial(plot_rdm, order=[name for name in order if name in present])
    report.add_figure(caption, plot, table)


def add_contrasts(
    report: Report, tables: Mapping[str, pd.DataFrame], contrasts: Mapping[str, Contrast]
) -> None:
    """Add the contrasts of one mask."""
    report.add_heading("Contrasts")
    report.add_text(
        "Each row gives the crossnobis distance between the two sides of a contrast, and a "
        "one-sided test of whether it exceeds zero. The p-values are not corrected for the number "
        "of contrasts."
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
    return (
        f"The design cannot test {contrast.title}: each side of a contrast must occur in at least "
        "two runs."
    )


def region_pairs_sentence(table: pd.DataFrame) -> str:
    """Return the verdict on all pairs of conditions in all regions of an atlas."""
    significant = table[table["corrected_pvalue"] <= LEVEL]
    n_tests = table["pvalue"].count()
    correction = f"Holm-corrected over all pairs in all regions, {n_tests:,} tests"
    if significant.empty:
        return f"No pair of conditions differs significantly in any region ({correction})."
    region, first, second = significant["distance"].idxmax()
    distance = significant["distance"].max()
    n_regions = significant.index.get_level_values("region").nunique()
    return (
        f"At least one pair of conditions differs significantly in {n_regions} of the regions "
        f"({correction}). The largest significant distance is between {first} and {second} in "
        f"{region_title(region)} ({distance:.3g})."
    )


def _contrast_sentence(contrast: Contrast, row: pd.Series) -> str:
    if np.isnan(row["pvalue"]):
        return untestable_sentence(contrast)
    differ = "differ" if row["pvalue"] <= LEVEL else "do not differ significantly"
    size = f"crossnobis distance {row['distance']:.3g}, standard error {row['se']:.2g}"
    size += f"; p = {row['pvalue']:.2g}"
    return f"The patterns of {contrast.first_name} and {contrast.second_name} {differ} ({size})."


def _pairs_sentence(table: pd.DataFrame) -> str:
    """Return the verdict on all pairs of conditions in one mask."""
    if len(table) == 1:
        first, second = table.index[0]
        only_pair = Contrast(first_name=first, second_name=second, first=[], second=[])
        return _contrast_sentence(only_pair, table.iloc[0])
    significant = table[table["corrected_pvalue"] <= LEVEL]
    if significant.empty:
        return _count_sentence(table)
    first, second = significant["distance"].idxmax()
    distance = significant["distance"].max()
    return (
        f"{_count_sentence(table)} The largest significant distance is between {first} and "
        f"{second} ({distance:.3g})."
    )


def _count_sentence(table: pd.DataFrame) -> str:
    n_significant = int((table["corrected_pvalue"] <= LEVEL).sum())
    return (
        f"The patterns differ significantly in {n_significant:,} of the "
        f"{table['pvalue'].count():,} pairs of conditions (Holm-corrected p ≤ {LEVEL})."
    )
