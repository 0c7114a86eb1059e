"""The report of a functional alignment with a shared response model."""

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
    "The fraction of a subject's variance that the other subjects predict, in time points that "
    "were held out of the fit. Noise alone gives zero or less."
)


def alignment_report(result: AlignmentResult) -> Report:
    report = Report(
        title="Shared response",
        verdict=alignment_verdict(result),
        facts=_facts(result),
        settings=result.options.used,
        backdrop=result.data.backdrop,
    )
    scores = result.held_out
    if scores is not None and scores.matching:
        caption = (
            "Time-segment matching: how often a segment of 9 held-out time points from one subject "
            "is most similar to the other subjects' segment from the same time."
        )
        report.add_figure(caption, plot_matching, scores.matching)
        _add_subjects(report, result)
    if scores is not None and result.space is not None:
        _add_gain(report, result.space, scores)
    if result.is_mask:
        caption = "The time courses of the strongest shared features."
        report.add_figure(caption, plotting.plot_shared_response, result.fit)
        caption = "Convergence of the fit: the objective at each iteration. It should level off."
        report.add_figure(caption, plotting.plot_objective, result.fit)
    report.add_warnings(result.notes)
    report.add_methods("alignment.txt.jinja", result=result, version=__version__)
    return report


def alignment_verdict(result: AlignmentResult) -> list[str]:
    """Return the sentences that head the report, which the command also prints."""
    sentences = _held_out_findings(result)
    if result.options.model.features == "auto":
        sentences.append(
            f"The number of features was chosen automatically: {result.fit.features_}."
        )
    if result.cross_fit is not None:
        sentences.append(
            f"The data that the model was fitted to were each aligned by a model of "
            f"{result.cross_fit.source}, so that overfitting cannot inflate their intersubject "
            "correlation."
        )
    return sentences


def _held_out_findings(result: AlignmentResult) -> list[str]:
    scores = result.held_out
    if scores is None:
        return [
            "The alignment was not scored on held-out data. The model finds a shared response even "
            "in noise, so check it on data that were not used in the fit."
        ]
    sentences = []
    if np.isfinite(scores.explained):
        sentences.append(
            f"On held-out time points, the other subjects predict {scores.explained:.2%} of a "
            "subject's variance."
        )
        if round(scores.explained, 4) <= 0:
            sentences.append("That is no better than noise alone.")
    if scores.matching:
        listing = ", ".join(f"{name} {accuracy:.0%}" for name, accuracy in scores.matching.items())
        sentences.append(f"Held-out segments matched: {listing}.")
    n_unscored = int(np.isnan(result.subject_matching).sum())
    if n_unscored:
        sentences.append(
            f"In {n_unscored} of the {len(result.data.subjects)} subjects, too few time points "
            "were held out for time-segment matching. Increase --held-out to score them."
        )
    return sentences


def _add_subjects(report: Report, result: AlignmentResult) -> None:
    pairs = zip(result.data.subjects, result.subject_matching, strict=True)
    rows = ([subject.label, len(subject.files), 100 * accuracy] for subject, accuracy in pairs)
    report.add_table(["Subject", "Runs", "Held-out segments matched (%)"], rows, is_sortable=True)


def _add_gain(report: Report, space: Space, scores: HeldOutScores) -> None:
    """Add how much alignment raises each voxel's correlation with the other subjects."""
    gain = np.asarray(scores.gain)
    limit = chance_limit(scores)
    is_above_chance = gain > limit
    if is_above_chance.any():
        caption = (
            "The gain from alignment: the increase in each voxel's correlation with its prediction "
            "from the other subjects. Only gains above the chance level are shown."
        )
        add_map(report, caption, space, gain * is_above_chance)
    measured = gain[np.isfinite(gain)]
    fraction_gaining = np.mean(measured > limit)
    fraction_losing = np.mean(measured < -limit)
    report.add_text(
        "Alignment changes the correlation between a subject's voxels and their prediction from "
        f"the other subjects by {measured.mean():+.3f} on average. This is measured on "
        "the original voxels of held-out data, and is not the intersubject correlation of the "
        "aligned images. To estimate the chance level, "
        "the subjects' time series were shifted out of step with each other; 99% of the changes "
        f"were then within ±{limit:.3f}. In the real data, {fraction_gaining:.0%} of the voxels "
        f"gain more than that, and {fraction_losing:.0%} lose more than that."
    )


def _facts(result: AlignmentResult) -> dict[str, Any]:
    model = result.fit
    facts = dict[str, Any]()
    if result.held_out_failure:
        cause = f"The fit without the held-out time points failed: {result.held_out_failure}"
        facts["Held-out score"] = Explained("none", cause)
    elif result.held_out is not None and result.is_mask:
        facts["Held-out score"] = Explained(f"{result.held_out.explained:.2%}", _HELD_OUT)
    size = result.space.counted() if result.space else "each subject's own voxels"
    is_zscored = not result.options.loading.no_zscore
    facts |= {
        "Subjects": len(result.data.subjects),
        "Data": f"{size}, {model.s_.shape[1]} time points",
        "Runs": 1 if model.run_lengths_ is None else len(model.run_lengths_),
        "Voxels": "z-scored; z-score any new data too" if is_zscored else "in their original units",
        "Features": model.features_,
        "Reliance on anatomical alignment (0 to 1)": f"{model.anatomy_:.2g}",
        "Shrinkage": f"{model.shrinkage_:.3g}",
        "Shrinkage of the projections": f"{model.projection_shrinkage_:.3g}",
    }
    if result.regions is None:
        return facts | {"Converged": "yes" if model.converged_ else "no"}
    return facts | {
        "Regions": len(result.regions),
        "Regions that could not be fitted": len(model.problems_),
    }
