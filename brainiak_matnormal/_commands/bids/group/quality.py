"""Each subject's delay, signal fraction and removed volumes, with outliers marked."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import binom

from ...._core.statistics.corrections import LEVEL
from ...._core.statistics.descriptive import outliers
from ...._core.typing import Array
from ...._report.figures import plot_subjects
from ...._report.page import Marked, Report
from ...tsv import write_tsv
from .cohort import Cohort

_COLUMNS = ["runs", "volumes", "voxels", "delay", "signal_fraction", "removed_volumes", "pvalue"]

_MEANING = (
    "The delay is how much later the response is than the design, the signal fraction is the share "
    "of variance that the design explains, and p tests for any response. An outlier is over three "
    "robust standard deviations from the median, and differs from it by more than 2 s, a factor of "
    "three, or 5% of the volumes. Outliers are not left out: for that, name the others in "
    "--participant-label."
)


def responders(cohort: Cohort) -> str:
    pvalues = _column(cohort, "pvalue")
    if np.isnan(pvalues).all():
        return f"The {len(pvalues)} subjects were not tested for a response to the design."
    where = " somewhere, corrected over regions" * cohort.is_by_region
    found = f"{np.sum(pvalues <= LEVEL)} of {len(pvalues)} subjects"
    return f"A response to the design was found in {found} (p <= {LEVEL}{where})."


def is_unresponsive(cohort: Cohort) -> bool:
    """Whether the subjects were tested, and chance could give as many who respond."""
    pvalues = _column(cohort, "pvalue")
    count, passing = np.isfinite(pvalues).sum(), np.sum(pvalues <= LEVEL)
    return bool(count and binom.sf(passing - 1, count, LEVEL) > LEVEL)


def add_subjects(draft: Path, report: Report, cohort: Cohort) -> None:
    columns, names = {name: _column(cohort, name) for name in _COLUMNS}, [*map(str, cohort.members)]
    delay, fraction = columns["delay"], 100 * columns["signal_fraction"]
    removed = 100 * columns["removed_volumes"] / columns["volumes"]
    measures = {
        "Delay (s)": (delay, outliers(delay, 2)),
        "Signal fraction (%)": (fraction, outliers(np.log(np.maximum(fraction, 1e-6)), np.log(3))),
        "Removed volumes (%)": (removed, outliers(removed, 5)),
    }
    marks = np.transpose([is_outlier for _, is_outlier in measures.values()])
    stand_out = [" ".join(np.array(_COLUMNS[3:6])[own]) or "n/a" for own in marks]
    rows = zip(names, *columns.values(), stand_out, strict=True)
    write_tsv(draft / "subjects.tsv", ["subject", *_COLUMNS, "outlier_in"], rows)

    report.add_heading("Subjects")
    if cohort.members[0].record.summary.get("is_patterns"):
        sizes = (columns[name].astype(int) for name in _COLUMNS[:3])
        report.add_table(["Subject", "Runs", "Patterns", "Voxels"], zip(names, *sizes, strict=True))
        return
    report.add_text(_MEANING)
    plot = partial(plot_subjects, labels=[name.removeprefix("sub-") for name in names])
    report.add_figure("Each subject's fit. Outliers are red.", plot, measures, wide=True)
    counts = [columns[name].astype(int) for name in _COLUMNS[:3]]
    cells = [list(map(_marked, *measure)) for measure in measures.values()]
    header = ["Subject", "Runs", "Volumes", "Voxels", *measures, "p"]
    report.add_table(header, zip(names, *counts, *cells, columns["pvalue"], strict=True))
    report.add_list(f"{x}: {text}" for x in cohort.members for text in x.record.summary["warnings"])


def _marked(value: float, is_outlier: bool) -> Any:
    return Marked(value, "outlier") if is_outlier else value


def _column(cohort: Cohort, name: str) -> Array:
    return np.array([member.record.summary[name] for member in cohort.members], dtype=float)
