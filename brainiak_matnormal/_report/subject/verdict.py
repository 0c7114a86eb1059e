"""The sentences in which a subject's report states its tests' results."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from ..._analysis.question import Contrast
from ..._analysis.regions import place_name
from ..._analysis.subject_result import SubjectResult
from ..._core.statistics.corrections import LEVEL
from ...reprsimil import NullTestResult, RegionComparison, RegionTestResult
from ..distances import distance_sentences, region_pairs_sentence, untestable_sentence
from ..headlines import (
    NO_TEST,
    controls_sentences,
    count_phrase,
    pvalue_phrase,
    strongest_sentence,
    strongest_significant,
)


def subject_verdict(result: SubjectResult) -> list[str]:
    """Return the sentences that head the report, which the command also prints."""
    sentences = _mask_sentences(result) if result.is_mask else _map_sentences(result)
    return sentences or [NO_TEST]


def _mask_sentences(result: SubjectResult) -> list[str]:
    sentences = [whole_verdict(result.response_test)] if result.response_test else []
    sentences += distance_sentences(result)
    if result.comparison is not None:
        sentences.append(result.comparison.verdict)
    return sentences


def _map_sentences(result: SubjectResult) -> list[str]:
    """Return the verdict on an atlas or a searchlight."""
    names = result.regions.names if result.regions else None
    unit = result.unit
    name_of = partial(place_name, names=names or None, space=result.space)
    sentences = [regions_verdict(result.response_test, unit)] if result.response_test else []
    for name, table in (result.contrasts or {}).items():
        sentences.append(_contrast_sentence(result.asked_contrasts[name], table, name_of, unit))
    if result.distances is not None and result.distances["pvalue"].notna().any():
        sentences.append(region_pairs_sentence(result.distances))
    comparison = result.comparison
    if comparison is None:
        return sentences
    sentences.append(hypotheses_verdict(comparison, unit))
    for name, pvalues in comparison.corrected_pvalue.items():
        place = strongest_significant(comparison.score[name], pvalues)
        if place is not None:
            share = comparison.share[name][place]
            significance = pvalue_phrase(pvalues, place, unit)
            sentences.append(strongest_sentence(name, name_of(place), share, significance))
    return sentences + controls_sentences(result.data.question.control_names)


def _contrast_sentence(
    contrast: Contrast, table: pd.DataFrame, name_of: Callable[[int], str], unit: str
) -> str:
    pvalues = table["corrected_pvalue"].to_numpy()
    if np.isnan(pvalues).all():
        return untestable_sentence(contrast)
    patterns = f"The patterns of {contrast.first_name} and {contrast.second_name}"
    place = strongest_significant(table["z"].to_numpy(), pvalues)
    if place is None:
        return f"{patterns} do not differ significantly in any of {count_phrase(pvalues, unit)}."
    distance = table["distance"].iloc[place]
    significance = pvalue_phrase(pvalues, place, unit, "Holm-corrected")
    return (
        f"{patterns} differ in {np.sum(pvalues <= LEVEL):,} of the {unit}, most clearly in "
        f"{name_of(place)} (crossnobis distance {distance:.3g}; {significance})."
    )


def whole_verdict(test: NullTestResult) -> str:
    """Return the verdict on whether one mask responds to the design."""
    n_surrogates = len(test.null_distribution)
    significance = f"p = {test.pvalue:.3g}, against {n_surrogates} surrogate designs"
    if caveat := _too_few_surrogates(n_surrogates):
        return f"{caveat} The fitted correlations may reflect only noise ({significance})."
    if test.pvalue <= LEVEL:
        return f"The data respond to the design ({significance})."
    return (
        f"No response to the design was found ({significance}). A weak response may have been "
        "missed, but the fitted correlations may reflect only noise."
    )


def regions_verdict(test: RegionTestResult, unit: str) -> str:
    """Return the verdict on how many regions or spheres respond to the design."""
    if caveat := _too_few_surrogates(len(test.null_distribution)):
        return caveat
    n_tested = np.isfinite(test.pvalue).sum()
    n_corrected = np.sum(test.corrected_pvalue <= LEVEL)
    n_uncorrected = np.sum(test.pvalue <= LEVEL)
    return (
        f"Of {n_tested} {unit} tested for any response, {n_corrected} have p <= {LEVEL} after "
        f"correction for multiple comparisons. Without the correction {n_uncorrected} do, compared "
        f"with {LEVEL * n_tested:g} expected by chance."
    )


def hypotheses_verdict(result: RegionComparison, unit: str) -> str:
    """Say in how many regions each hypothesis is significant, or why it cannot be."""
    counts = []
    untestable = []
    for name, least_pvalue in result.least_pvalue.items():
        if least_pvalue <= LEVEL:
            counts.append(f"{np.sum(result.corrected_pvalue[name] <= LEVEL)} for {name!r}")
        elif least_pvalue > LEVEL:  # NaN is neither.
            untestable.append(
                f"{name!r} cannot be significant in a single subject: these conditions allow so "
                f"few permutations that p cannot fall below {least_pvalue:.2g}."
            )
    sentences = []
    if counts:
        sentences.append(
            f"Number of significant {unit}, after correction for multiple comparisons: "
            f"{'; '.join(counts)}."
        )
    return " ".join(sentences + untestable + result.notes)


def _too_few_surrogates(n_surrogates: int) -> str:
    """Return a caveat if the surrogate test cannot reach significance, or else an empty text."""
    if 1 / (1 + n_surrogates) <= LEVEL:
        return ""
    return (
        f"Too few surrogates to tell whether the data respond: with {n_surrogates}, p cannot reach "
        f"{LEVEL}. Set --surrogates to {round(1 / LEVEL) - 1} or more."
    )
