"""The report of single trials."""

from functools import partial
from typing import Any

import numpy as np

from .. import __version__
from .._analysis.decoding import Decoding
from .._analysis.trials import TrialResult
from .._core.statistics.corrections import LEVEL
from .._core.typing import Array
from ..plotting._drawing import MOST_NAMES, shortened
from .brain_map import add_map, add_mask
from .page import Report

#: The report draws the confusion matrices of this many regions. The saved table has all of them.
_MOST_SHOWN = 6

_DECODING = (
    "The trials of each run are classified by the nearest class mean of the other runs. The "
    "accuracy is balanced (averaged over classes), so the chance level does not depend on the "
    "class sizes. The p-value does not test the accuracy: it is the lowest p-value of the "
    "crossnobis distances between classes, Holm-corrected over the pairs of classes. The "
    "corrected p-value is also Holm-corrected over the regions."
)


def trials_report(result: TrialResult) -> Report:
    report = Report(
        title=f"Single trials of {result.data.name}",
        verdict=trials_verdict(result),
        facts=_facts(result),
        settings=result.options.used,
        backdrop=result.data.backdrop,
    )
    if result.decoding is not None:
        _add_decoding(report, result.decoding)
    report.add_heading("Voxels")
    _add_delay(report, result)
    if result.reliability is not None:
        caption = (
            "Reliability: the correlation of each trial's beta with the mean of its condition in "
            "the other runs. Noise alone gives zero on average. Negative values are not drawn."
        )
        add_map(report, caption, result.space, np.nan_to_num(result.reliability))
    add_mask(report, result.space)
    report.add_warnings(result.notes)
    report.add_methods("trials.txt.jinja", result=result, version=__version__)
    return report


def trials_verdict(result: TrialResult) -> list[str]:
    """Return the sentences that head the report, which the command also prints."""
    sentences = [f"Betas were estimated for {len(result.table)} trials."]
    n_failed = len(result.fit.problems_)
    if n_failed:
        sentences.append(f"Another {n_failed} could not be estimated and are not in the images.")
    if result.decoding is not None:
        sentences += _decoding_findings(result.decoding)
    return sentences


def _decoding_findings(decoding: Decoding) -> list[str]:
    table = decoding.table
    best = table.loc[table["accuracy"].idxmax()]
    where = "" if len(table) == 1 else f" in the best region, {best.name}"
    sentences = [
        f"The column {decoding.column} is decoded with a balanced accuracy of "
        f"{best['accuracy']:.0%}{where} (chance is {best['chance']:.0%})."
    ]
    is_significant = table["corrected_pvalue"] <= LEVEL
    classes = "the two classes" if len(decoding.classes) == 2 else "at least two of the classes"
    finding = f"The patterns of {classes} differ significantly"
    if len(table) > 1:
        count = f"{is_significant.sum()} of the {len(table)} regions"
        sentences.append(f"{finding} in {count} (Holm-corrected p ≤ {LEVEL}).")
    elif is_significant.all():
        sentences.append(f"{finding} (p = {best['pvalue']:.2g}).")
    else:
        sentences.append(f"The classes do not differ significantly (p = {best['pvalue']:.2g}).")
    return sentences


def _facts(result: TrialResult) -> dict[str, Any]:
    whitening = "none; pass --mask or --atlas to get whitened patterns"
    if result.has_patterns:
        whitening = "within the mask" if result.data.regions is None else "within each region"
    return {
        "Data": f"{result.space.counted()}, {len(result.data.study.data)} volumes",
        "Runs": len(result.data.study.scan_onsets),
        "Conditions": result.table["condition"].nunique(),
        "Median delay of the HRF (s)": float(np.median(result.delay)),
        "Spatial whitening": whitening,
    }


def _add_decoding(report: Report, decoding: Decoding) -> None:
    report.add_heading(f"Decoding of {decoding.column}")
    report.add_text(_DECODING)
    header = ["Region", "Voxels", "Accuracy", "Chance", "p", "Corrected p"]
    report.add_table(header, decoding.table.reset_index().to_numpy().tolist(), is_sortable=True)
    plot = partial(_plot_confusion, classes=decoding.classes)
    for name in decoding.table["accuracy"].nlargest(_MOST_SHOWN).index:
        report.add_figure(f"Confusion matrix of {name}.", plot, decoding.confusions[name])


def _add_delay(report: Report, result: TrialResult) -> None:
    earliest = result.delay.min()
    latest = result.delay.max()
    if latest - earliest < 0.05:
        report.add_text(
            "The data give no evidence that the HRF's delay differs between voxels, so all have "
            f"the same delay: {earliest:.1f} s after the canonical HRF."
        )
        return
    caption = (
        "The delay of each voxel's HRF, in seconds after the earliest voxel (whose delay is "
        f"{earliest:.1f} s). Voxels without a clear response stay near the subject's overall delay."
    )
    # Only positive values are drawn, so the small offset keeps the earliest voxel visible.
    add_map(report, caption, result.space, result.delay - earliest + 1e-3)


def _plot_confusion(counts: Array, ax: Any, classes: list[str]) -> None:
    image = ax.imshow(counts / counts.sum(axis=1, keepdims=True), vmin=0, vmax=1, cmap="Blues")
    if len(classes) <= MOST_NAMES:
        names = shortened(classes)
        ax.set_xticks(range(len(names)), names, rotation=90, parse_math=False)
        ax.set_yticks(range(len(names)), names, parse_math=False)
    ax.set(xlabel="Predicted class", ylabel="True class")
    ax.figure.colorbar(image, label="Fraction of the class's trials")
