"""RSA of one subject's time series or beta images, in a mask, an atlas or a searchlight."""

import os
import time
import warnings
from collections.abc import Iterable
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from .._core.statistics.chance import without_response
from .._core.statistics.corrections import holm
from .._core.warn import warn
from .._options import Options
from ..io import Patterns, Study
from ..reprsimil import (
    MNRSA,
    Comparison,
    CrossValidation,
    PatternRSA,
    RegionPatternRSA,
    RegionRSA,
    RegionSummaries,
)
from .question import Contrast
from .regions import MOST_SHOWN, by_region_and_pair
from .subject_result import LoadedSubject, SubjectResult, conditions_of
from .timing import lag_in_trs


def analyse_subject(
    data: LoadedSubject, options: Options, checkpoint: os.PathLike[str] | None = None
) -> SubjectResult:
    """Fit, test for a response, cross-validate, and compare the hypotheses.

    In an atlas or a searchlight, finished regions are saved in the folder `checkpoint`.
    """
    _check_analysable(data, options)
    model = _model(data, options, checkpoint)
    result = _fitted(SubjectResult(data, options), model)
    model = _with_learned_response(model, result)
    if result.is_mask:
        result = _with_mask_distances(result, model.crossvalidate(*data.study.arrays))
    else:
        result = _with_region_distances(result, model)
    question = data.question
    if question.hypotheses and result.comparison is None:
        comparison = model.compare(question.models, *data.study.arrays, **question.arguments)
        result = replace(result, comparison=comparison)
    if result.comparison is not None and result.region_summaries is not None:
        result = replace(result, region_comparisons=_region_comparisons(result))
    return result


def _check_analysable(data: LoadedSubject, options: Options) -> None:
    """Raise if an atlas or a searchlight would have nothing to map."""
    if data.regions is None:
        return
    if not options.fits_similarity:
        has_question = data.question.hypotheses or data.question.contrasts
        if isinstance(data.study, Patterns) and not has_question:
            raise ValueError(
                "There is nothing to map, because no similarity matrix is fitted for single "
                "trials or with --no-similarity. Pass --hypotheses or --contrast."
            )
    elif len(conditions_of(data.study)) < 2:
        raise ValueError("Maps of similarity need two conditions or more, but the design has one.")


def _model(data: LoadedSubject, options: Options, checkpoint: os.PathLike[str] | None) -> Any:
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
    study = result.data.study
    tests = result.options.tests
    if isinstance(study, Patterns) and not result.options.fits_similarity:
        return result
    if result.has_single_trials:
        # There are too many trials to estimate their covariance, so fit their common response.
        study = _with_summed_design(study)
    start = time.perf_counter()
    if result.options.model.no_similarity and not result.has_single_trials:
        fit = _fit_of_common_response(model, study)
    else:
        fit = model.fit(*study.arrays)
    result = replace(result, fit=fit, fit_seconds=time.perf_counter() - start)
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


def _with_summed_design(study: Any) -> Study:
    return replace(study, design=study.design.sum(axis=1).to_frame("All trials"))


def _fit_of_common_response(model: RegionRSA, study: Any) -> RegionRSA:
    """Fit the sum of all conditions in each sphere, with the HRF that the whole design gives."""
    # The HRF is learned from the whole brain, however few regions are fitted.
    largest_sphere = max(model.regions, key=len)
    timed = copy(model).set_params(regions=[largest_sphere], checkpoint=None, verbose=False)
    timed.fit(*study.arrays)
    summed = copy(model).set_params(regions=model.regions, lag=timed.lag_, shape=timed.shape_)
    return summed.fit(*_with_summed_design(study).arrays)


def _fit_to_noise(model: MNRSA, study: Study) -> MNRSA | None:
    """Fit the same model to the data without their response, using a time-shifted design.

    Return None if the shifted design happens to be one that cannot be fitted.
    """
    data, design = without_response(
        study.data, model.design_, model.beta_, study.scan_onsets, model.random_state
    )
    named_design = pd.DataFrame(design, columns=study.design.columns)
    noise_model = clone(model).set_params(lag=0, n_nureg=model.n_nureg_, verbose=False)
    try:
        with warnings.catch_warnings(action="ignore"):
            return noise_model.fit(data, named_design, study.nuisance, study.scan_onsets)
    except ValueError:
        return None


def _with_learned_response(model: Any, result: SubjectResult) -> Any:
    """Return the model with its HRF fixed at the fitted one, so that it is not estimated again.

    For single trials the fit was of another design, so the model is returned unchanged.
    """
    if not result.has_time_series or result.has_single_trials:
        return model
    timed = copy(model).set_params(lag=result.fit.lag_, shape=result.fit.shape_)
    # A copy has plain lists in place of an atlas's named regions.
    return timed if result.is_mask else timed.set_params(regions=model.regions)


def _with_mask_distances(result: SubjectResult, summary: CrossValidation) -> SubjectResult:
    result = replace(result, crossvalidation=summary)
    if result.has_pairs and not result.has_single_trials:
        result = replace(result, distances=summary.test_distances())
    contrasts = result.data.question.contrasts
    tables = {
        name: summary.test_distances(groups=contrast.groups) for name, contrast in contrasts.items()
    }
    return replace(result, contrasts=tables or None)


def _with_region_distances(result: SubjectResult, model: Any) -> SubjectResult:
    """Add the distances and contrasts of an atlas or a searchlight.

    Each region of an atlas gets a full RDM, as a mask does. For spheres or single trials that would
    be too large, so only the contrasts are computed. Any hypotheses are then compared here too, so
    that each region is whitened only once.
    """
    arrays = result.data.study.arrays
    question = result.data.question
    contrasts = question.contrasts
    if result.options.fits_similarity:
        try:
            result = replace(result, crossvalidation=_crossvalidate_all_regions(result))
        except ValueError as error:  # A run that is too short to be halved still has its maps.
            warn(f"The cross-validated similarity matrix could not be computed. {error}")
    if result.is_atlas and result.crossvalidation is not None:
        summaries = model.crossvalidate(*arrays)
        distances = [None if summary is None else summary.test_distances() for summary in summaries]
        tables = {name: _contrast(summaries, contrast) for name, contrast in contrasts.items()}
        return replace(
            result,
            region_summaries=summaries,
            distances=by_region_and_pair(distances, summaries.names),
            contrasts=tables or None,
        )
    if not contrasts:
        return result
    sides = {name: (contrast.first, contrast.second) for name, contrast in contrasts.items()}
    if not question.hypotheses:
        return replace(result, contrasts=model.contrast(sides, *arrays))
    comparison = model.compare(question.models, *arrays, contrasts=sides, **question.arguments)
    return replace(result, comparison=comparison, contrasts=comparison.contrasts)


def _contrast(summaries: RegionSummaries, contrast: Contrast) -> pd.DataFrame:
    """Return a row for each region, corrected over regions."""
    rows = {
        place: summary.test_distances(groups=contrast.groups).iloc[0]
        for place, summary in enumerate(summaries)
        if summary is not None
    }
    table = pd.DataFrame(rows).T.reindex(range(len(summaries)))
    return table.assign(corrected_pvalue=holm(table["pvalue"].to_numpy()))


def _region_comparisons(result: SubjectResult) -> dict[int, Comparison]:
    """Compare the hypotheses in each region that the report draws, to get its noise ceiling.

    The p-values come from the test of the whole atlas, so no permutations are needed here.
    """
    question = result.data.question
    comparisons = {}
    for place in result.responding_regions[:MOST_SHOWN]:
        model, arrays = _as_mask(result, [place])
        with warnings.catch_warnings(action="ignore"), suppress(ValueError):
            comparisons[place] = model.compare(
                question.models, *arrays, n_permutations=1, **question.arguments
            )
    return comparisons


def _crossvalidate_all_regions(result: SubjectResult) -> CrossValidation:
    """Cross-validate the pooled voxels of all regions that could be fitted."""
    fitted = [
        place for place in range(len(result.fit.regions)) if place not in result.fit.problems_
    ]
    model, arrays = _as_mask(result, fitted)
    return model.crossvalidate(*arrays)


def _as_mask(result: SubjectResult, places: Iterable[int]) -> tuple[Any, tuple[Any, ...]]:
    """Return a model with the fitted HRF, and its arguments for the regions' pooled voxels."""
    fit = result.fit
    study = result.data.study
    is_used = np.zeros(study.data.shape[1], bool)
    for place in places:
        is_used[fit.regions[place]] = True
    data = study.data if is_used.all() else study.data[:, is_used]
    arrays = (data, *study.arrays[1:])
    if isinstance(study, Patterns):
        return PatternRSA(n_nureg=fit.n_nureg, random_state=0), arrays
    return MNRSA(n_nureg=fit.n_nureg, lag=fit.lag_, shape=fit.shape_, random_state=0), arrays
