"""The sentences in which a group's report states its tests' results."""

import numpy as np

from ..._analysis.group.differences import Differences
from ..._analysis.group.maps import HypothesisMaps
from ..._analysis.group.places import Places
from ..._analysis.group.quality import Quality
from ..._analysis.group.result import GroupResult
from ..._core.statistics.corrections import LEVEL
from ..._core.typing import Array
from ...reprsimil import GroupMap, ShareTest
from ..distances import distance_sentences, region_pairs_sentence, untestable_sentence
from ..headlines import NO_TEST, corrected, counted, share_words, strongest


def group_verdict(result: GroupResult) -> list[str]:
    sentences = [] if result.differences is None else _differences(result, result.differences)
    if result.quality is not None and result.quality.n_tested:
        sentences.append(_responders(result, result.quality))
    if result.cohort.outdated:
        sentences.append(result.cohort.outdated_note)
    if result.is_mask:
        sentences += distance_sentences(result)
    else:
        sentences += _of_places(result)
    if result.comparison is not None and not result.cohort.outdated:
        sentences.append(result.comparison.verdict)
    return sentences or [NO_TEST]


def drawn_pvalues(test: GroupMap) -> Array:
    """Return the correction that figures show and the verdict counts."""
    return test.corrected_pvalue if test.tfce_pvalue is None else test.tfce_pvalue


def _responders(result: GroupResult, quality: Quality) -> str:
    where = "" if result.is_mask else " somewhere, corrected over regions"
    found = f"{quality.n_responding} of {len(result.cohort.members)} subjects"
    return f"A response to the design was found in {found} (p <= {LEVEL}{where})."


def _of_places(result: GroupResult) -> list[str]:
    places = result.regions
    unit = result.unit
    assert places is not None
    sentences = [_passing_places(result)] if result.map_tests else []
    for name, maps in (result.contrast_maps or {}).items():
        contrast = result.asked_contrasts[name]
        pvalues = drawn_pvalues(maps.test)
        if np.isnan(pvalues).all():
            sentences.append(untestable_sentence(contrast))
        elif (place := strongest(maps.test.t, pvalues)) is not None:
            sentences.append(
                f"The patterns of {contrast.first_name} and {contrast.second_name} differ most "
                f"clearly in {places.name_of(place)} (crossnobis distance "
                f"{maps.distance.mean[place]:.3g}; {corrected(pvalues, place, unit)})."
            )
    if result.distances is not None and result.distances["pvalue"].notna().any():
        sentences.append(region_pairs_sentence(result.distances))
    for name, own in (result.hypothesis_maps or {}).items():
        sentences += _of_hypothesis(result, places, name, own)
    return sentences


def _of_hypothesis(
    result: GroupResult, places: Places, name: str, maps: HypothesisMaps
) -> list[str]:
    if maps.test is None:
        return []
    if np.isnan(pvalues := drawn_pvalues(maps.test)).all():
        return [f"The design cannot test {name!r}: see the subjects' reports."]
    if (place := strongest(maps.test.t, pvalues)) is None:
        return []
    size = "" if maps.share is None else share_words(maps.share[place])
    size += corrected(pvalues, place, result.unit)
    sentences = [f"{name!r} is strongest in {places.name_of(place)} ({size})."]
    if maps.unique_test is not None and (unique := drawn_pvalues(maps.unique_test)[place]) > LEVEL:
        sentences.append(
            f"It is not significant there beyond the other hypotheses (p = {unique:.2g})."
        )
    if (comparison := result.region_comparisons.get(place)) and comparison.best == name:
        sentences += comparison.caveats
    return [" ".join(sentences)]


def _passing_places(result: GroupResult) -> str:
    tests = result.map_tests
    first = next(iter(tests.values()))
    if 1 / first.n_flips > LEVEL:
        count = len(result.cohort.members)
        return f"With {count} subjects, the sign flips' p cannot reach {LEVEL}."
    counts = (
        f"{np.sum(drawn_pvalues(test) <= LEVEL)} for {name!r}" for name, test in tests.items()
    )
    how = "" if first.tfce_pvalue is None else ", with cluster enhancement"
    listing = "; ".join(counts)
    return f"The number of {result.unit} that pass in the group when corrected{how}: {listing}."


def _differences(result: GroupResult, found: Differences) -> list[str]:
    sentences = []
    kind = "unique share" if found.unique_tests else "share"
    for name, test in found.leading.items():
        subject = f"The {kind} of {name!r}"
        pvalues = test.corrected_pvalue
        place = strongest(-test.pvalue, pvalues)
        if np.isnan(pvalues).all():
            sentences.append(f"{subject} could not be tested.")
        elif result.regions is None:
            sentences.append(f"{subject} {_difference(found, test, 0)}p = {pvalues[0]:.2g}).")
        elif place is None:
            sentences.append(
                f"{subject} is nowhere significantly different ({found.design.name}; "
                f"Holm-corrected over {counted(pvalues, result.unit)})."
            )
        else:
            where = result.regions.name_of(place)
            count = np.sum(pvalues <= LEVEL)
            sentences.append(
                f"In {where}, the {kind} of {name!r} {_difference(found, test, place)}"
                f"{corrected(pvalues, place, result.unit, 'Holm-corrected')})."
            )
            if count > 1:
                sentences.append(f"It also differs in {count - 1:,} more of the {result.unit}.")
    return [*sentences, found.untested_note] if found.untested else sentences


def _difference(found: Differences, test: ShareTest, place: int) -> str:
    """Return the direction and the size, up to where the p-value follows within parentheses."""
    shares = {label: own[place] for label, own in test.shares.items()}
    estimate = test.estimate[place]
    design = found.design
    if shares:
        size = ", ".join(f"{label} {share:.2f}" for label, share in shares.items())
    else:
        size = f"estimate {estimate:+.2g}, standard error {test.se[place]:.2g}"
    if test.corrected_pvalue[place] > LEVEL:
        return f"does not differ significantly ({design.name}; "
    if len(shares) > 2:
        return f"differs between the groups ({size}; "
    return f"is {'higher' if estimate > 0 else 'lower'} {design.higher_in} ({size}; "
