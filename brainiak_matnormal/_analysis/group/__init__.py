"""The group level: similarity, hypotheses, maps and differences, from the subjects' results."""

from dataclasses import replace

import numpy as np

from ..._core.warn import warn
from ..._options import Options
from .cohort import LeftOut
from .comparison import compare_in_group, untested_comparison
from .differences import (
    Differences,
    ShareDesign,
    differences_by_region,
    differences_in_mask,
    lacking_values,
)
from .distances import with_mask_distances, with_region_distances
from .maps import contrast_maps, hypothesis_maps, region_means, sign_flip_test
from .peaks import find_peaks
from .places import Places
from .quality import Quality
from .result import GroupData, GroupResult
from .similarity import group_similarity


def analyse_group(data: GroupData, options: Options) -> GroupResult:
    """Run the group analysis.

    With ``--paired`` the members are sessions, so only the change between sessions is tested.
    """
    design = _share_design(data, options)
    result = GroupResult(data, options)
    if not options.question.paired:
        result = _with_group_effects(result)
    if design is not None:
        result = replace(result, differences=_differences(result, design))
    return replace(result, left_out=_left_out(result), notes=_notes(result))


def _share_design(data: GroupData, options: Options) -> ShareDesign | None:
    """Return the design of the test for ``--between`` or ``--paired``, or None without those."""
    if data.participants is None:
        return None
    if not data.hypotheses:
        raise ValueError(
            "--between and --paired compare the variance that hypotheses explain, but there are "
            "no hypotheses. Pass --hypotheses or --hypothesis-columns."
        )
    if data.cohort.outdated:
        raise ValueError(
            "--between and --paired cannot use results from an earlier release: run the "
            "participant level again."
        )
    return ShareDesign.of(data.cohort.members, data.participants.values, options.question)


def _with_group_effects(result: GroupResult) -> GroupResult:
    """Add the similarity, the tests of the hypotheses and each subject's quality."""
    data = result.data
    cohort = result.cohort
    summaries = None
    if not cohort.outdated and (cohort.has_similarity or not cohort.is_by_region):
        summaries = [member.crossvalidation() for member in cohort.members]
    result = replace(result, quality=Quality.of(cohort))
    if cohort.has_similarity:
        result = replace(result, similarity=group_similarity(cohort, summaries))
    if data.places is not None:
        return _with_maps(result, data.places)
    if summaries is not None and cohort.is_current:
        result = with_mask_distances(result, summaries)
    if not data.hypotheses:
        return result
    if summaries is None:
        return replace(result, comparison=untested_comparison(cohort, data.hypotheses))
    return replace(result, comparison=compare_in_group(cohort, data.questions, summaries))


def _with_maps(result: GroupResult, places: Places) -> GroupResult:
    """Add the means, tests and peaks of an atlas or a searchlight."""
    cohort = result.cohort
    tests = result.options.tests
    result = replace(result, region_means=region_means(cohort, places))
    if cohort.settings["null_test"]:
        scores = places.stacked(cohort.members, "response")
        result = replace(result, response_test=sign_flip_test(scores, places, tests))
    if result.data.hypotheses:
        by_hypothesis = {
            name: hypothesis_maps(cohort, places, name, result.has_rivals, tests)
            for name in result.data.hypotheses
        }
        result = replace(result, hypothesis_maps=by_hypothesis)
    contrasts = result.data.contrasts
    if contrasts:
        by_contrast = {name: contrast_maps(cohort, places, name, tests) for name in contrasts}
        result = replace(result, contrast_maps=by_contrast)
    if places.names and cohort.is_current and not cohort.has_single_trials:
        result = with_region_distances(result, places.names)
    if places.neighbours is None or not result.map_tests:
        return result
    peaks = []
    for name, test in result.map_tests.items():
        corrected = [test.corrected_pvalue, test.tfce_pvalue, test.fdr_pvalue]
        peaks += find_peaks(name, test.t, corrected, places)
    return replace(result, peaks=peaks)


def _differences(result: GroupResult, design: ShareDesign) -> Differences:
    data = result.data
    members = result.cohort.members
    if data.places is not None:
        differences = differences_by_region(design, members, data.places, list(data.hypotheses))
    else:
        comparison = result.comparison or compare_in_group(
            data.cohort, data.questions, [member.crossvalidation() for member in members]
        )
        differences = differences_in_mask(design, comparison)
    if differences.untested:
        warn(differences.untested_note)
    return differences


def _left_out(result: GroupResult) -> list[LeftOut]:
    """Return everyone who is excluded from the group or from a test, and warn of the latter."""
    left_out = _untestable(result) + _without_contrasts(result)
    if result.data.participants is not None:
        left_out += lacking_values(result.cohort.members, result.data.participants)
    for exclusion in left_out:
        warn(str(exclusion))
    return list(dict.fromkeys(result.cohort.left_out + left_out))


def _untestable(result: GroupResult) -> list[LeftOut]:
    """Return the subjects in whom a hypothesis could not be tested, if it could be in others."""
    members = result.cohort.members
    left_out = list[LeftOut]()
    for column, name in enumerate(result.data.hypotheses):
        if result.regions is not None:
            values = result.regions.stacked(members, "log_bf", name)
        elif result.comparison is not None:
            values = result.comparison.log_bf[name][:, None]
        else:
            assert result.differences and result.differences.variances  # noqa: PT018
            values = result.differences.variances[0][:, [column]]
        has_evidence = np.isfinite(values).any(axis=1)
        if result.cohort.outdated:
            reason = "its results do not include that hypothesis"
        else:
            reason = "its design cannot test that hypothesis"
        for index in np.flatnonzero(~has_evidence & has_evidence.any()):
            left_out.append(LeftOut(members[index].name, reason, test=f"the tests of {name!r}"))
    return left_out


def _without_contrasts(result: GroupResult) -> list[LeftOut]:
    """Name the subjects who lack a side of a contrast that the group level asked for."""
    left_out = []
    for member, question in zip(result.cohort.members, result.data.questions, strict=True):
        for contrast in question.contrasts.values():
            if not (contrast.first and contrast.second):
                test = f"the test of {contrast.title}"
                left_out.append(LeftOut(member.name, "it lacks those conditions", test=test))
    return left_out


def _notes(result: GroupResult) -> list[str]:
    """Warn of missing conditions, missing regions and old results, and return the notes."""
    cohort = result.cohort
    places = result.regions
    notes = []
    for index, member in enumerate(cohort.members):
        lacking = [name for name in cohort.conditions if name not in member.conditions]
        if lacking and not cohort.has_single_trials:
            notes.append(
                f"{member.name} lacks the conditions {lacking}, so it contributes only to the "
                "results for the other conditions."
            )
        if places and places.names and (places.rows[index] < 0).any():
            lacking = [places.names[place] for place in np.flatnonzero(places.rows[index] < 0)]
            notes.append(
                f"{member.name} lacks the regions {lacking}, so it contributes only to the results "
                "for the other regions."
            )
    if not cohort.is_current and not cohort.outdated:
        notes.append(cohort.upgrade_note)
    for note in notes:
        warn(note)
    if cohort.outdated:
        warn(cohort.outdated_note)
    return list(dict.fromkeys(notes))
