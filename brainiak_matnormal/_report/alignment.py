"""An alignment's report."""

from typing import Any

import numpy as np

from .. import __version__, plotting
from .._analysis.alignment import AlignmentResult, chance_limit
from ..funcalign import HeldOutScores
from ..io._images.spaces import Space
from .brain_map import add_map
from .drawing.figures import plot_matching
from .page import Explained, Report

_HELD_OUT = (
    "The share of a subject's variance in the held-out time points that the other subjects "
    "predict, after a fit without them. Noise alone gives zero or less."
)


def alignment_report(result: AlignmentResult) -> Report:
    verdict = alignment_verdict(result)
    facts = _facts(result)
    report = Report("Shared response", verdict, facts, result.options.used, result.data.backdrop)
    scores = result.held_out
    if scores is not None and scores.matching:
        caption = (
            "How often 9 held-out time points of a subject best match the others' at that time."
        )
        report.add_figure(caption, plot_matching, scores.matching)
        _add_subjects(report, result)
    if scores is not None and result.space is not None:
        _add_gain(report, result.space, scores)
    if result.is_mask:
        caption = "The strongest shared features."
        report.add_figure(caption, plotting.plot_shared_response, result.fit)
        report.add_figure("The course of the fit.", plotting.plot_objective, result.fit)
    report.add_warnings(result.notes)
    report.add_methods("alignment.txt.jinja", result=result, version=__version__)
    return report


def alignment_verdict(result: AlignmentResult) -> list[str]:
    sentences = _held_out_findings(result)
    if result.options.model.features == "auto":
        sentences.append(f"{result.fit.features_} features were chosen.")
    if result.cross_fit is not None:
        sentences.append(
            f"The training runs were aligned with maps from {result.cross_fit.source}, so that "
            "their noise cannot pass for a shared response."
        )
    return sentences


def _held_out_findings(result: AlignmentResult) -> list[str]:
    if (scores := result.held_out) is None:
        return ["Any data give a shared response: judge the alignment on data that were held out."]
    sentences = []
    if np.isfinite(scores.explained):
        sentences.append(
            f"On held-out time points, the others predict {scores.explained:.2%} of a subject's "
            "variance."
        )
        if round(scores.explained, 4) <= 0:
            sentences.append("That is no better than noise alone.")
    if scores.matching:
        listing = ", ".join(f"{name} {accuracy:.0%}" for name, accuracy in scores.matching.items())
        sentences.append(f"Held-out segments matched: {listing}.")
    if n_unscored := int(np.isnan(result.subject_matching).sum()):
        sentences.append(
            f"In {n_unscored} of the {len(result.data.subjects)} subjects, too few time points "
            "were held out to match segments. A larger --held-out would score them."
        )
    return sentences


def _add_subjects(report: Report, result: AlignmentResult) -> None:
    pairs = zip(result.data.subjects, result.subject_matching, strict=True)
    rows = ([subject.label, len(subject.files), 100 * accuracy] for subject, accuracy in pairs)
    report.add_table(["Subject", "Runs", "Held-out segments matched (%)"], rows, is_sortable=True)


def _add_gain(report: Report, space: Space, scores: HeldOutScores) -> None:
    gain = np.asarray(scores.gain)
    limit = chance_limit(scores)
    if (gain > limit).any():
        caption = "The gain, where it exceeds what chance gives."
        add_map(report, caption, space, gain * (gain > limit))
    measured = gain[np.isfinite(gain)]
    report.add_text(
        "Alignment changes the correlation between a subject's voxels and their prediction from "
        f"the others by {measured.mean():+.3f} on average. With the subjects out of step, 99% of "
        f"the changes are within {limit:.3f}. Beyond that, {np.mean(measured > limit):.0%} of the "
        f"voxels gain and {np.mean(measured < -limit):.0%} lose."
    )


def _facts(result: AlignmentResult) -> dict[str, Any]:
    model = result.fit
    facts = dict[str, Any]()
    if result.held_out_failure:
        cause = f"The shorter fit failed: {result.held_out_failure}"
        facts["Held-out score"] = Explained("none", cause)
    elif result.held_out is not None and result.is_mask:
        facts["Held-out score"] = Explained(f"{result.held_out.explained:.2%}", _HELD_OUT)
    size = result.space.counted() if result.space else "each subject's own voxels"
    is_zscored = not result.options.loading.no_zscore
    facts |= {
        "Subjects": len(result.data.subjects),
        "Data": f"{size}, {model.s_.shape[1]} time points",
        "Runs": 1 if model.run_lengths_ is None else len(model.run_lengths_),
        "Voxels": "z-scored, as new data must be" if is_zscored else "in their own units",
        "Features": model.features_,
        "Weight of the common map": f"{model.anatomy_:.2g}",
        "Shrinkage": f"{model.shrinkage_:.3g}",
        "Shrinkage of the projections": f"{model.projection_shrinkage_:.3g}",
    }
    if result.regions is None:
        return facts | {"Converged": "yes" if model.converged_ else "no"}
    return facts | {"Regions": len(result.regions), "Not fitted": len(model.problems_)}
