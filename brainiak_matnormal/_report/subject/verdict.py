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
from ..headlines import NO_TEST, corrected, counted, share_words, strongest


def subject_verdict(result: SubjectResult) -> list[str]:
    sentences = _of_mask(result) if result.is_mask else _of_regions(result)
    return sentences or [NO_TEST]


def _of_mask(result: SubjectResult) -> list[str]:
    sentences = [whole_verdict(result.response_test)] if result.response_test else []
    sentences += distance_sentences(result)
    return sentences if result.comparison is None else [*sentences, result.comparison.verdict]


def _of_regions(result: SubjectResult) -> list[str]:
    names = result.regions and result.regions.names
    unit = result.unit
    name_of = partial(place_name, names=names or None, space=result.space)
    sentences = [regions_verdict(result.response_test, unit)] if result.response_test else []
    for name, table in (result.contrasts or {}).items():
        sentences.append(_contrast_sentence(result.asked_contrasts[name], table, name_of, unit))
    if result.distances is not None and result.distances["pvalue"].notna().any():
        sentences.append(region_pairs_sentence(result.distances))
    if (comparison := result.comparison) is None:
        return sentences
    sentences.append(hypotheses_verdict(comparison, unit))
    for name, pvalues in comparison.corrected_pvalue.items():
        if (place := strongest(comparison.score[name], pvalues)) is not None:
            size = share_words(comparison.share[name][place]) + corrected(pvalues, place, unit)
            sentences.append(f"{name!r} is strongest in {name_of(place)} ({size}).")
    return sentences


def _contrast_sentence(
    contrast: Contrast, table: pd.DataFrame, name_of: Callable[[int], str], unit: str
) -> str:
    pvalues = table["corrected_pvalue"].to_numpy()
    if np.isnan(pvalues).all():
        return untestable_sentence(contrast)
    subject = f"The patterns of {contrast.first_name} and {contrast.second_name}"
    if (place := strongest(table["z"].to_numpy(), pvalues)) is None:
        return f"{subject} do not differ significantly in any of {counted(pvalues, unit)}."
    test = corrected(pvalues, place, unit, "Holm-corrected")
    return (
        f"{subject} differ in {np.sum(pvalues <= LEVEL):,} of the {unit}, most clearly in "
        f"{name_of(place)} (crossnobis distance {table['distance'].iloc[place]:.3g}; {test})."
    )


def whole_verdict(test: NullTestResult) -> str:
    count = len(test.null_distribution)
    evidence = f"p = {test.pvalue:.3g}, against {count} surrogate designs"
    if reason := _too_few(count):
        return f"{reason} The matrix may be noise alone ({evidence})."
    if test.pvalue <= LEVEL:
        return f"The data respond to the design ({evidence})."
    return (
        f"No response to the design was found ({evidence}). "
        "A weak one may have been missed, and the fitted correlations may be noise alone."
    )


def regions_verdict(test: RegionTestResult, unit: str) -> str:
    n_tested = np.isfinite(test.pvalue).sum()
    return _too_few(len(test.null_distribution)) or (
        f"Of {n_tested} {unit} tested for any response, {np.sum(test.corrected_pvalue <= LEVEL)} "
        f"have p <= {LEVEL} when corrected for their number. Without the correction "
        f"{np.sum(test.pvalue <= LEVEL)} do, where chance alone gives {LEVEL * n_tested:g}."
    )


def hypotheses_verdict(result: RegionComparison, unit: str) -> str:
    least = result.least_pvalue
    counts = [
        f"{np.sum(result.corrected_pvalue[name] <= LEVEL)} for {name!r}"
        for name in least
        if least[name] <= LEVEL
    ]
    passing = (
        f"{unit.capitalize()} in which a hypothesis passes when corrected: {'; '.join(counts)}."
    )
    floors = [
        f"One subject cannot test {name!r}: with these conditions, p cannot fall below {floor:.2g}."
        for name, floor in least.items()
        if floor > LEVEL
    ]
    return " ".join([passing] * bool(counts) + floors + result.notes)


def _too_few(n_surrogates: int) -> str:
    if 1 / (1 + n_surrogates) <= LEVEL:
        return ""
    return (
        f"Too few surrogates to tell whether the data respond: with {n_surrogates}, p cannot reach "
        f"{LEVEL}. That takes {round(1 / LEVEL) - 1} or more."
    )
