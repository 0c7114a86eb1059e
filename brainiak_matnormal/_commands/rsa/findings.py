"""What one subject's analysis found, and what its report says of the data."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._core.haemodynamics.response import Response
from ..._core.typing import Array
from ..._report.brain_map import add_mask, underlay_of
from ..._report.figures import (
    CROSSVALIDATED,
    plot_design,
    plot_response,
    plot_standardised,
    removed_volumes,
)
from ..._report.page import Explained, Report
from ...io import Patterns, Regions, Study
from ...io._images.names import natural_order
from ...io._images.spaces import Space
from ...reprsimil import CrossValidation, RegionComparison
from .delay import common_tr
from .inputs import space_of

DELAY = (
    "How much later the response is than the design expects. A second or two is common; more "
    "suggests that events and images are out of step. Noise alone rarely gives one."
)
_SET_ASIDE = "Other events and modulators, which are modelled as nuisance."


@dataclass(frozen=True)
class Findings:
    """Of regions, `similarity` and `signal_fraction` are means, and `pvalue` is the lowest.

    Single trials have an empty `similarity`.
    """

    report: Report
    model: Any
    similarity: Array
    signal_fraction: float
    pvalue: float
    regions: Regions | None = None
    response_scores: Array | None = None
    comparison: RegionComparison | None = None
    summary: CrossValidation | None = None


def conditions_of(study: Study | Patterns) -> list[str]:
    return list(study.design if isinstance(study, Study) else study.condition_table.index)


def add_matrix(
    report: Report, caption: str, plot: Callable[..., Any], matrix: Array, study: Study | Patterns
) -> None:
    """Patterns' conditions are sorted as text, but a figure must have 10 after 9."""
    names = conditions_of(study)
    order = list(range(len(names)))
    if isinstance(study, Patterns):
        order.sort(key=lambda place: natural_order(names[place]))
    plot = partial(plot, conditions=[names[place] for place in order])
    report.add_figure(caption, plot, matrix[np.ix_(order, order)])


def add_centred(
    report: Report, summary: CrossValidation, study: Study | Patterns, caption: str = CROSSVALIDATED
) -> None:
    add_matrix(report, caption, plot_standardised, summary.centred, study)


def new_report(
    title: str, verdict: str, facts: dict[str, Any], study: Study | Patterns, arguments: Namespace
) -> Report:
    report, runs = Report(title, verdict, facts), getattr(arguments, "bold", [])
    report.underlay = underlay_of(space_of(study, arguments), arguments.anatomy, runs)
    return report


def listed_conditions(names: list[str]) -> list[str]:
    return names if len(names) <= 100 else [*names[:10], f"and {len(names) - 10:,} more"]


def study_facts(study: Study | Patterns) -> dict[str, Any]:
    size, conditions = Space.of(study.mask_img).counted(), listed_conditions(conditions_of(study))
    if isinstance(study, Patterns):
        data = f"{size}, {len(study.data)} patterns"
        return {"Data": data, "Runs": len(set(study.run)), "Conditions": conditions}
    removed = "Scrubbed or taken before the signal had settled; each has a regressor to itself."
    aside = [] if study.set_aside is None else list(study.set_aside)
    return {
        "Data": f"{size}, {len(study.data)} time points",
        "Runs": len(study.scan_onsets),
        "TR in seconds": sorted(set(study.tr)) if study.tr else "not stated",
        "Conditions": conditions,
        **({"Set aside": Explained(aside, _SET_ASIDE)} if aside else {}),
        "Nuisance regressors": study.nuisance.shape[1],
        "Removed volumes": Explained(len(removed_volumes(study)), removed),
    }


def add_inputs(report: Report, model: Any, study: Study, arguments: Namespace) -> None:
    report.add_heading("What was fitted")
    caption = (
        "Each condition's expected response. Lines divide runs; triangles are removed volumes."
    )
    if study.set_aside is not None and study.set_aside.shape[1]:
        caption += " Shaded rows were set aside as nuisance."
    report.add_figure(caption, plot_design, study, wide=True)
    tr, (width, undershoot) = common_tr(study), model.shape_
    caption = (
        f"The response to a brief event: as the design has it, and as it was fitted, with a "
        f"further width of {width:+.2f} and undershoot of {undershoot:+.2f}."
    )
    if np.isnan(tr):
        tr, caption = 2.0, f"{caption} It is drawn for a TR of 2 s, as the runs state no one TR."
    response = Response(model.lag_, width, undershoot, model.time_scale_)
    report.add_figure(caption, partial(plot_response, tr=tr, hrf=arguments.hrf), response)
    add_mask(report, space_of(study, arguments), arguments.bold)
