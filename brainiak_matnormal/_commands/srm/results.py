"""An alignment's tables, maps and report."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from ... import plotting
from ..._core.typing import Array
from ..._report.brain_map import add_map, underlay_of
from ..._report.figures import plot_matching
from ..._report.page import Report
from ...funcalign import MNSRM
from ..tsv import write_tsv
from .brains import Brains
from .held_out import Judgement
from .sources import Viewer


def write_loadings(
    draft: Path, model: MNSRM, brains: Brains, viewers: list[Viewer]
) -> dict[str, str]:
    """Write the maps of this rank's subjects, and return whose each file is."""
    owners = {}
    for index, space in brains.spaces.items():
        stem = draft / f"loadings-{index + 1:02}"
        for path in space.write(model.loadings_[index].T, stem, _feature_names(model)):
            owners[path.name] = f"subject {index + 1}: {viewers[index].files}"
    return owners


def write_summary(
    draft: Path,
    model: Any,
    brains: Brains,
    viewers: list[Viewer],
    judgement: Judgement,
    arguments: Namespace,
) -> Report:
    is_whole, regions = isinstance(model, MNSRM), brains.regions
    variances = model.rho2_ if is_whole else np.full(len(viewers), np.nan)
    rows = ([i + 1, x.files, variances[i], len(x.runs)] for i, x in enumerate(viewers))
    write_tsv(draft / "subjects.tsv", ["subject", "bold", "residual_variance", "runs"], rows)
    if regions is None or regions.names:
        write_tsv(
            draft / "shared_response.tsv",
            _feature_names(model, regions and regions.names),
            model.s_.T,
        )
    if regions is not None and regions.names:
        counts = np.bincount(model.feature_regions_, minlength=len(regions))
        gains = [
            np.nan if judgement.gain is None else judgement.gain[own].mean() for own in regions
        ]
        table = map(list, zip(regions.names, map(len, regions), counts, gains, strict=True))
        write_tsv(draft / "regions.tsv", ["region", "voxels", "features", "gain"], table)

    report = Report(
        "Shared response", judgement.verdict, judgement.facts | _facts(model, brains, arguments)
    )
    if judgement.matching:
        caption = (
            "How often 9 held-out time points of a subject best match the others' at that time."
        )
        report.add_figure(caption, plot_matching, judgement.matching)
    if brains.shared:
        brains.shared.write_mask(draft / "mask")
    if brains.shared and judgement.gain is not None:
        report.underlay = underlay_of(brains.shared, arguments.anatomy, [viewers[0].first])
        brains.shared.write(judgement.gain, draft / "gain")
        _add_gain(report, brains, judgement.gain, np.asarray(judgement.chance_gain))
    if is_whole:
        report.add_figure("The strongest shared features.", plotting.plot_shared_response, model)
        report.add_figure("The course of the fit.", plotting.plot_objective, model)
    report.write(draft / "report.html", arguments)
    return report


def _add_gain(report: Report, brains: Brains, gain: Array, by_chance: Array) -> None:
    assert brains.shared is not None
    limit = np.nanquantile(np.abs(by_chance), 0.99)
    shares = (np.mean(sign * gain[np.isfinite(gain)] > limit) for sign in (1, -1))
    text = (
        "Alignment changes the correlation between a subject's voxels and their prediction from "
        f"the others by {np.nanmean(gain):+.3f} on average. With the subjects out of step, 99% of "
        f"the changes are within {limit:.3f}. "
        + "Beyond that, {:.0%} of the voxels gain and {:.0%} lose.".format(*shares)
    )
    if (gain > limit).any():
        add_map(
            report,
            "The gain, where it exceeds what chance gives.",
            brains.shared,
            gain * (gain > limit),
        )
    report.add_text(text)


def _facts(model: Any, brains: Brains, arguments: Namespace) -> dict[str, Any]:
    size = brains.shared.counted() if brains.shared else "each subject's own voxels"
    facts = {
        "Subjects": len(brains.files),
        "Data": f"{size}, {model.s_.shape[1]} time points",
        "Runs": 1 if model.run_lengths_ is None else len(model.run_lengths_),
        "Voxels": "in their own units" if arguments.no_zscore else "z-scored, as new data must be",
        "Weight of the common map": f"{model.anatomy_:.2g}",
        "Shrinkage": f"{model.shrinkage_:.3g}",
        "Shrinkage of the projections": f"{model.projection_shrinkage_:.3g}",
    }
    if brains.regions is None:
        return facts | {"Converged": "yes" if model.converged_ else "no"}
    return facts | {"Regions": len(brains.regions), "Not fitted": len(model.problems_)}


def _feature_names(model: Any, regions: Any = None) -> list[str]:
    if not regions:
        return [f"feature_{number + 1}" for number in range(len(model.s_))]
    places = model.feature_regions_
    numbers = np.arange(len(places)) - np.searchsorted(places, places) + 1
    return [f"{regions[place]}_feature_{n}" for place, n in zip(places, numbers, strict=True)]
