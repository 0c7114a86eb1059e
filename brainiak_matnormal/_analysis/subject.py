"""RSA of one subject's time series or beta images, in a mask, an atlas or a searchlight."""

import os
import time
import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from .._core.statistics.chance import without_response
from .._core.warn import warn
from .._options import Options
from ..io import Patterns, Study
from ..reprsimil import MNRSA, CrossValidation, PatternRSA, RegionPatternRSA, RegionRSA
from .subject_result import SubjectData, SubjectResult, conditions_of
from .timing import lag_in_trs

#: So many of an atlas's regions get a cross-validated matrix of their own.
_MOST_REGIONS = 12


def analyse_subject(
    data: SubjectData, options: Options, checkpoint: os.PathLike[str] | None = None
) -> SubjectResult:
    """Fit, test for a response, cross-validate, and compare the hypotheses.

    Regions keep their finished work in `checkpoint`.
    """
    _check_analysable(data, options)
    model = _model(data, options, checkpoint)
    result = _fitted(SubjectResult(data, options), model)
    if result.is_mask:
        model = _with_learned_response(model, result)
        result = replace(result, crossvalidation=model.crossvalidate(*data.study.arrays))
    elif not result.has_single_trials:
        result = _with_region_crossvalidations(result)
    if (question := data.question).hypotheses:
        comparison = model.compare(
            question.models, *data.study.arrays, control=question.control, pairs=question.pairs
        )
        result = replace(result, comparison=comparison)
    return result


def _check_analysable(data: SubjectData, options: Options) -> None:
    if data.regions is None:
        return
    if not options.loading.single_trials:
        if len(conditions_of(data.study)) < 2:
            raise ValueError(
                "Maps of similarity need two conditions or more, but the design has one."
            )
    elif isinstance(data.study, Patterns) and not data.question.hypotheses:
        raise ValueError("Single trials have no maps of similarity: give hypotheses to test.")


def _model(data: SubjectData, options: Options, checkpoint: os.PathLike[str] | None) -> Any:
    settings: dict[str, Any] = {
        "n_nureg": "auto" if options.model.n_nureg is None else options.model.n_nureg,
        "random_state": options.tests.seed,
        "verbose": not options.resources.quiet,
    }
    if data.regions is not None:
        settings |= {"regions": data.regions, "n_jobs": options.resources.jobs}
        settings["checkpoint"] = checkpoint
    if isinstance(data.study, Patterns):
        return PatternRSA(**settings) if data.regions is None else RegionPatternRSA(**settings)
    settings |= {"rank": options.model.rank, "lag": lag_in_trs(options.model.lag, data.study)}
    return MNRSA(**settings) if data.regions is None else RegionRSA(**settings)


def _fitted(result: SubjectResult, model: Any) -> SubjectResult:
    """Add the fit and, for a time series, its test and its intervals."""
    study, tests = result.data.study, result.options.tests
    if result.has_single_trials:
        if isinstance(study, Patterns):
            return result
        # They are too many for a free covariance, so their common response is fitted.
        study = replace(study, design=study.design.sum(axis=1).to_frame("All trials"))
    start = time.perf_counter()
    model.fit(*study.arrays)
    result = replace(result, fit=model, fit_seconds=time.perf_counter() - start)
    if isinstance(study, Patterns):
        return result
    if tests.null_test:
        test = model.null_test(*study.arrays, tests.surrogates)
        noise_fit = _fit_to_noise(model, study) if result.is_mask else None
        result = replace(result, response_test=test, noise_fit=noise_fit)
    if tests.resamples and result.has_pairs:
        intervals = model.similarity_interval(*study.arrays, n_resamples=tests.resamples)
        result = replace(result, intervals=intervals)
    return result


def _fit_to_noise(model: MNRSA, study: Study) -> MNRSA | None:
    """Return None if the shifted design happens to be one that cannot be fitted."""
    data, design = without_response(
        study.data, model.design_, model.beta_, study.scan_onsets, model.random_state
    )
    named_design = pd.DataFrame(design, columns=study.design.columns)
    twin = clone(model).set_params(lag=0, n_nureg=model.n_nureg_, verbose=False)
    try:
        with warnings.catch_warnings(action="ignore"):
            return twin.fit(data, named_design, study.nuisance, study.scan_onsets)
    except ValueError:
        return None


def _with_learned_response(model: Any, result: SubjectResult) -> Any:
    """Return a model that need not search for the HRF again, if the same design was fitted."""
    if not result.has_time_series or result.has_single_trials:
        return model
    return clone(model).set_params(lag=model.lag_, shape=model.shape_)


def _with_region_crossvalidations(result: SubjectResult) -> SubjectResult:
    model = result.fit
    fitted = [place for place in range(len(model.regions)) if place not in model.problems_]
    try:
        overall = _crossvalidated(result, fitted)
    except ValueError as error:  # A run that is too short to be halved still has its maps.
        warn(f"There is no cross-validated matrix. {error}")
        return result
    responding = np.flatnonzero(result.responds).tolist() if result.is_atlas else []
    responding.sort(key=lambda place: -model.signal_fraction_[place])
    by_region = {}
    for place in responding[:_MOST_REGIONS]:
        with suppress(ValueError):
            by_region[place] = _crossvalidated(result, [place])
    return replace(result, crossvalidation=overall, region_crossvalidations=by_region)


def _crossvalidated(result: SubjectResult, places: Iterable[int]) -> CrossValidation:
    """Summarise the voxels of some regions together, under the response that was fitted."""
    model, study = result.fit, result.data.study
    is_used = np.zeros(study.data.shape[1], bool)
    for place in places:
        is_used[model.regions[place]] = True
    data = study.data if is_used.all() else study.data[:, is_used]
    if isinstance(study, Patterns):
        return PatternRSA(n_nureg=model.n_nureg).crossvalidate(data, *study.arrays[1:])
    whole = MNRSA(n_nureg=model.n_nureg, lag=model.lag_, shape=model.shape_)
    return whole.crossvalidate(data, *study.arrays[1:])
