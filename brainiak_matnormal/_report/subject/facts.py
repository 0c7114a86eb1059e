"""What a subject's report says of its data, its design and its fit."""

from functools import partial
from typing import Any

import numpy as np

from ..._analysis.subject_result import SubjectResult
from ..._analysis.timing import common_tr, removed_volumes
from ..._core.haemodynamics.response import Response
from ...io import Patterns, Study
from ..brain_map import add_mask
from ..drawing.figures import plot_design, plot_response
from ..page import Explained, Report, abridged

_DELAY = (
    "How much later the response occurs than the design predicts. A second or two is common; more "
    "suggests that the event onsets do not match the timing of the images. Noise alone rarely "
    "gives a delay."
)
_SET_ASIDE = "Other events and parametric modulators, which are modelled as nuisance regressors."
_REMOVED = "Scrubbed and non-steady-state volumes. Each has its own nuisance regressor."
_SHARED_NOISE = "Noise that is common to many voxels, such as breathing, which the fit removes."


def subject_facts(result: SubjectResult) -> dict[str, Any]:
    """Return the rows of the report's table "Data and fit"."""
    study = result.data.study
    facts = {"Subject": result.data.name} | _data_facts(result)
    if result.regions is not None and result.fit is not None:
        facts |= _region_facts(result)
    if isinstance(study, Study):
        facts["Delay of the response"] = Explained(_delay(result.fit, study), _DELAY)
        if result.is_mask:
            facts |= _mask_facts(result)
    return facts


def add_inputs(report: Report, result: SubjectResult) -> None:
    """Draw the design, the HRF and the mask of a time series."""
    study = result.data.study
    model = result.fit
    assert isinstance(study, Study)
    report.add_heading("Design, HRF and mask")
    caption = (
        "The design matrix: the predicted response to each condition. Vertical lines separate "
        "runs, and triangles mark removed volumes."
    )
    if study.set_aside is not None and study.set_aside.shape[1]:
        caption += " Shaded rows are nuisance regressors."
    report.add_figure(caption, plot_design, study, wide=True)
    width, undershoot = model.shape_
    caption = (
        "The HRF that the design assumes, and the fitted HRF. The fit changed the width by "
        f"{width:+.2f} and the undershoot by {undershoot:+.2f}."
    )
    tr = common_tr(study)
    if np.isnan(tr):
        tr = 2.0
        caption += " The figure assumes a TR of 2 s, because the runs have no known common TR."
    plot = partial(plot_response, tr=tr, hrf=result.options.loading.hrf)
    fitted_hrf = Response(
        lag=model.lag_, width=width, undershoot=undershoot, time_scale=model.time_scale_
    )
    report.add_figure(caption, plot, fitted_hrf)
    add_mask(report, result.space)


def _data_facts(result: SubjectResult) -> dict[str, Any]:
    study = result.data.study
    size = result.space.counted()
    conditions = abridged(result.conditions)
    if isinstance(study, Patterns):
        data = f"{size}, {len(study.data)} patterns"
        return {"Data": data, "Runs": len(set(study.run)), "Conditions": conditions}
    facts = {
        "Data": f"{size}, {len(study.data)} time points",
        "Runs": len(study.scan_onsets),
        "TR in seconds": sorted(set(study.tr)) if study.tr else "not stated",
        "Conditions": conditions,
    }
    if study.set_aside is not None and study.set_aside.shape[1]:
        facts["Set aside"] = Explained(list(study.set_aside), _SET_ASIDE)
    return facts | {
        "Nuisance regressors": study.nuisance.shape[1],
        "Removed volumes": Explained(len(removed_volumes(study)), _REMOVED),
    }


def _region_facts(result: SubjectResult) -> dict[str, Any]:
    regions = result.fit.regions
    unit = result.unit
    return {
        unit.capitalize(): len(regions),
        "Median size in voxels": int(np.median(list(map(len, regions)))),
        "Speed": f"{len(regions) / result.fit_seconds:.1f} {unit} a second",
        f"{unit.capitalize()} that could not be fitted": len(result.fit.problems_),
    }


def _mask_facts(result: SubjectResult) -> dict[str, Any]:
    model = result.fit
    noise_fit = result.noise_fit
    noise_level = "gives a value slightly above zero"
    if noise_fit is not None:
        noise_level = f"gave {noise_fit.signal_fraction_:.2%} here"
    meaning = f"This is the signal fraction, in the average voxel. Noise alone {noise_level}."
    return {
        "Constant voxels, left out": int((model.sigma_ == 0).sum()),
        "Learned nuisance time courses": Explained(model.n_nureg_, _SHARED_NOISE),
        "Variance that the design explains": Explained(f"{model.signal_fraction_:.2%}", meaning),
        "Converged": f"{'yes' if model.converged_ else 'no'}, after {model.n_iter_} iterations",
    }


def _delay(model: Any, study: Study) -> str:
    """Describe the HRF's delay, and say whether it was learned or set by the user."""
    lag = model.lag_
    is_learned = model.lag == "auto"
    if not lag:
        return "no clear delay" if is_learned else "none, as set"
    tr = common_tr(study)
    size = f"{lag:+.2f} TRs" if np.isnan(tr) else f"{lag * tr:+.1f} s"
    side = "later" if lag > 0 else "earlier"
    return f"{size}: {side} than the design, {'as learned' if is_learned else 'as set'}"
