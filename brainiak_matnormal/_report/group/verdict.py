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
from ..headlines import (
    NO_TEST,
    controls_sentences,
    count_phrase,
    pvalue_phrase,
    strongest_sentence,
    strongest_significant,
)


def group_verdict(result: GroupResult) -> list[str]:
    """Return the sentences that head the report, which the command also prints."""
    sentences = []
    if result.differences is not None:
        sentences += _difference_sentences(result, result.differences)
    if result.quality is not None and result.quality.n_tested:
        sentences.append(_response_sentence(result, result.quality))
    if result.cohort.outdated:
        sentences.append(result.cohort.outdated_note)
    if result.is_mask:
        sentences += distance_sentences(result)
    else:
        sentences += _map_sentences(result)
    if result.comparison is not None and not result.cohort.outdated:
        sentences.append(result.comparison.verdict)
    return sentences or [NO_TEST]


def drawn_pvalues(test: GroupMap) -> Array:
    """Return the corrected p-values for figures and the verdict: those of TFCE, if it was run."""
    return test.corrected_pvalue if test.tfce_pvalue is None else test.tfce_pvalue


def _response_sentence(result: GroupResult, quality: Quality) -> str:
    threshold = f"p <= {LEVEL}"
    if not result.is_mask:
        threshold += f" in at least one of the {result.unit}, corrected for their number"
    return (
        f"A response to the design was found in {quality.n_responding} of "
        f"{len(result.cohort.members)} subjects ({threshold})."
    )


def _map_sentences(result: GroupResult) -> list[str]:
    """Return the verdict on an atlas or a searchlight."""
    places = result.regions
    assert places is not None
    sentences = [_count_sentence(result)] if result.map_tests else []
    for name, contrast_maps in (result.contrast_maps or {}).items():
        contrast = result.asked_contrasts[name]
        pvalues = drawn_pvalues(contrast_maps.test)
        place = strongest_significant(contrast_maps.test.t, pvalues)
        if np.isnan(pvalues).all():
            sentences.append(untestable_sentence(contrast))
        elif place is not None:
            distance = contrast_maps.distance.mean[place]
            sentences.append(
                f"The patterns of {contrast.first_name} and {contrast.second_name} differ most "
                f"clearly in {places.name_of(place)} (crossnobis distance {distance:.3g}; "
                f"{pvalue_phrase(pvalues, place, result.unit)})."
            )
    if result.distances is not None and result.distances["pvalue"].notna().any():
        sentences.append(region_pairs_sentence(result.distances))
    for name, hypothesis_maps in (result.hypothesis_maps or {}).items():
        sentences += _hypothesis_sentences(result, places, name, hypothesis_maps)
    return sentences + controls_sentences(result.control_names)


def _hypothesis_sentences(
    result: GroupResult, places: Places, name: str, maps: HypothesisMaps
) -> list[str]:
    """Say where a hypothesis is strongest, with any caveats, if it is significant anywhere."""
    if maps.test is None:
        return []
    pvalues = drawn_pvalues(maps.test)
    if np.isnan(pvalues).all():
        return [f"The design cannot test {name!r}. The subjects' reports say why."]
    place = strongest_significant(maps.test.t, pvalues)
    if place is None:
        return []
    share = np.nan if maps.share is None else maps.share[place]
    significance = pvalue_phrase(pvalues, place, result.unit)
    sentences = [strongest_sentence(name, places.name_of(place), share, significance)]
    if maps.unique_test is not None:
        unique_pvalue = drawn_pvalues(maps.unique_test)[place]
        if unique_pvalue > LEVEL:
            sentences.append(
                "It is not significant there after controlling for the other hypotheses "
                f"(p = {unique_pvalue:.2g})."
            )
    comparison = result.region_comparisons.get(place)
    if comparison and comparison.best == name:
        sentences += comparison.caveats
    return [" ".join(sentences)]


def _count_sentence(result: GroupResult) -> str:
    """Say how many regions or spheres are significant in each test."""
    tests = result.map_tests
    first_test = next(iter(tests.values()))
    if 1 / first_test.n_flips > LEVEL:
        return (
            f"With only {len(result.cohort.members)} subjects, the sign-flip permutation test has "
            f"so few permutations that p cannot reach {LEVEL}."
        )
    counts = "; ".join(
        f"{np.sum(drawn_pvalues(test) <= LEVEL)} for {name!r}" for name, test in tests.items()
    )
    correction = "family-wise error correction"
    if first_test.tfce_pvalue is not None:
        correction += " with cluster enhancement (TFCE)"
    return f"Number of significant {result.unit} in the group, after {correction}: {counts}."


def _difference_sentences(result: GroupResult, differences: Differences) -> list[str]:
    """Return the verdict on the tests that ``--between`` and ``--paired`` ask for."""
    sentences = []
    for name, test in differences.leading.items():
        if np.isnan(test.corrected_pvalue).all():
            sentences.append(f"The {differences.leading_measure} of {name!r} could not be tested.")
        elif result.regions is None:
            sentences.append(_difference_in_mask(differences, name, test))
        else:
            sentences += _difference_in_map(differences, name, test, result.regions, result.unit)
    if differences.untested:
        sentences.append(differences.untested_note)
    return sentences


def _difference_in_mask(differences: Differences, name: str, test: ShareTest) -> str:
    pvalue = test.corrected_pvalue[0]
    if pvalue > LEVEL:
        return f"{_no_difference(differences, name)} (p = {pvalue:.2g})."
    finding = _direction(differences, name, test, place=0)
    size = _effect_size(differences, test, place=0)
    return f"{finding[0].upper()}{finding[1:]} ({size}; p = {pvalue:.2g})."


def _difference_in_map(
    differences: Differences, name: str, test: ShareTest, places: Places, unit: str
) -> list[str]:
    pvalues = test.corrected_pvalue
    place = strongest_significant(-test.pvalue, pvalues)
    if place is None:
        return [
            f"{_no_difference(differences, name)} in any of the {unit} (Holm-corrected over "
            f"{count_phrase(pvalues, unit)})."
        ]
    finding = _direction(differences, name, test, place)
    size = _effect_size(differences, test, place)
    significance = pvalue_phrase(pvalues, place, unit, "Holm-corrected")
    sentences = [f"In {places.name_of(place)}, {finding} ({size}; {significance})."]
    n_others = np.sum(pvalues <= LEVEL) - 1
    if n_others:
        sentences.append(f"The test is also significant in {n_others:,} more of the {unit}.")
    return sentences


def _no_difference(differences: Differences, name: str) -> str:
    effect = differences.design.wording.effect
    return f"The {differences.leading_measure} of {name!r} shows no significant {effect}"


def _direction(differences: Differences, name: str, test: ShareTest, place: int) -> str:
    """Return a clause that says in whom, or in which session, a hypothesis explains more."""
    wording = differences.design.wording
    share = f"the {differences.leading_measure} of {name!r}"
    is_positive = test.estimate[place] > 0
    if len(test.shares) > 2:
        return f"{share} shows a significant {wording.effect}"
    if wording.change:
        sign = "positive" if is_positive else "negative"
        return f"the change in {share} {wording.change} is more {sign} {wording.higher_in}"
    amount = "more" if is_positive else "less"
    return f"{name!r} explains {amount} of the pattern variance {wording.higher_in}"


def _effect_size(differences: Differences, test: ShareTest, place: int) -> str:
    """Return each group's share, or else the estimate and its standard error."""
    measure = differences.leading_measure
    shares = [f"{values[place]:.2f} for {label}" for label, values in test.shares.items()]
    if len(shares) == 2:
        return f"{measure} {shares[1]} against {shares[0]}"
    if shares:
        return f"{measure} {', '.join(shares)}"
    return (
        f"{measure}: {differences.design.wording.estimate} {test.estimate[place]:+.2g}, "
        f"standard error {test.se[place]:.2g}"
    )
