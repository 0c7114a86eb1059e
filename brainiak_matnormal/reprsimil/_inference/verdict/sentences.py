"""The verdict of a comparison, worded so that it can be used in a results section."""

from typing import Any

import numpy as np

from ...._core.statistics.corrections import LEVEL

_METRIC_NAMES = {"mahalanobis": "Mahalanobis", "euclidean": "Euclidean"}

#: How each robustness check completes the sentence "The effect is not significant ...".
_CHECK_PHRASES = {
    "other_metric": "in the {other_metric} metric",
    "unequal_variances": "when the conditions' patterns are allowed to differ in strength",
    "new_stimuli": "when generalising to new stimuli",
}


def other_metric_name(metric: str) -> str:
    """Return "Euclidean" for the Mahalanobis metric, and "Mahalanobis" for the Euclidean."""
    return next(name for key, name in _METRIC_NAMES.items() if key != metric)


def verdict_sentences(comparison: Any) -> list[str]:
    """Report the best hypothesis's tests against the null model and its rivals, then caveats."""
    best = comparison.best
    if best is None:
        return comparison.notes
    against_null = _against_null(comparison, best)
    against_rivals = _against_rivals(comparison, best)
    return [*against_null, *against_rivals, *caveats(comparison), *comparison.notes]


def caveats(comparison: Any) -> list[str]:
    """Report the robustness checks that the significant results fail."""
    if comparison._checker is None:
        return []
    table = comparison.table
    is_significant = table[["pvalue", "unique_pvalue"]] <= LEVEL
    if not is_significant.any(axis=None):
        return []

    checks = comparison._checks
    other_metric = other_metric_name(comparison.metric)
    names = list(comparison.log_bf)
    best_index = names.index(comparison.best)
    sentences = []
    if is_significant["pvalue"].iloc[best_index]:
        sentences += _failed_checks(names[best_index], best_index, checks, other_metric)
        if checks.other_best not in (None, best_index):
            rival = names[checks.other_best]
            sentences.append(
                f"In the {other_metric} metric, {rival!r} has the most evidence instead."
            )
    if len(names) > 1:
        for index, name in enumerate(names):
            other_pvalue = checks.other_unique_pvalues[index]
            if is_significant["unique_pvalue"].iloc[index] and other_pvalue > LEVEL:
                sentences.append(
                    f"The unique effect of {name!r}, controlling for the other hypotheses, is not "
                    f"significant in the {other_metric} metric (p = {other_pvalue:.2g})."
                )
    return sentences


def unchecked_notes(comparison: Any) -> list[str]:
    """Explain each NaN in the robustness table, with one note per check and reason."""
    other_metric = other_metric_name(comparison.metric)
    notes = []
    for check, reasons in comparison._checks.reasons.items():
        phrase = _CHECK_PHRASES[check].format(other_metric=other_metric)
        names_by_reason: dict[str, list[Any]] = {}
        for name, reason in zip(comparison.log_bf, reasons, strict=True):
            if reason:
                names_by_reason.setdefault(reason, []).append(name)
        for reason, names in names_by_reason.items():
            notes.append(_unchecked_sentence(names, phrase, reason))
    return notes


def _unchecked_sentence(names: list[Any], phrase: str, reason: str) -> str:
    listing = _listing([repr(name) for name in names], "and")
    verb = "is" if len(names) == 1 else "are"
    return (
        f"It was not possible to check whether {listing} {verb} significant {phrase}, "
        f"because {reason}."
    )


def _failed_checks(name: Any, index: int, checks: Any, other_metric: str) -> list[str]:
    """Report the checks that one hypothesis fails, and then those that could not be run."""
    failures = []
    unchecked = []
    for check, pvalues in checks.pvalues.items():
        phrase = _CHECK_PHRASES[check].format(other_metric=other_metric)
        pvalue = pvalues[index]
        if pvalue > LEVEL:
            failures.append(f"{phrase} (p = {pvalue:.2g})")
        elif np.isnan(pvalue):
            unchecked.append(_unchecked_sentence([name], phrase, checks.reasons[check][index]))
    if not failures:
        return unchecked
    listing = ", nor ".join(failures)
    failed = f"In robustness checks, the effect of {name!r} is not significant {listing}."
    return [failed, *unchecked]


def _against_null(comparison: Any, best: Any) -> list[str]:
    """Report the test of the best hypothesis against the null model.

    The best of several hypotheses is the likeliest to pass by chance, so its p-value is held to a
    Bonferroni threshold.
    """
    pvalues = comparison.table["pvalue"]
    pvalue = pvalues.iloc[list(comparison.log_bf).index(best)]
    has_rivals = len(pvalues) > 1
    lead = f"The hypothesis {best!r}"
    if has_rivals:
        lead += " has the most evidence"
    if np.isnan(pvalue):
        return [f"{lead}." if has_rivals else f"{lead} has no p-value."]

    n_tested = int(pvalues.count())
    details = _test_details(comparison, best, pvalue, n_tested)
    null_model = comparison._null
    least_pvalue = comparison.least_pvalue.get(best, 0)
    if pvalue * n_tested <= LEVEL:
        opening = f"{lead}, and" if has_rivals else lead
        return [f"{opening} fits significantly better than {null_model} ({details})."]
    if least_pvalue * n_tested <= LEVEL:
        opening = f"{lead}, but" if has_rivals else lead
        return [f"{opening} does not fit significantly better than {null_model} ({details})."]
    return [
        f"{lead} ({details})." if has_rivals else f"{lead} was tested ({details}).",
        "However, this test cannot reach significance: it has so few distinct permutations of the "
        f"condition labels that p cannot fall below {least_pvalue:.2g}, even for a very strong "
        "effect.",
        "A test across subjects, or a test of the distances between conditions, has no such limit.",
    ]


def _test_details(comparison: Any, best: Any, pvalue: float, n_tested: int) -> str:
    """Return the text for the parentheses: the test, the metric, p and its threshold."""
    is_group = np.size(comparison.log_bf[best]) > 1
    test = "one-sided t-test across subjects" if is_group else "permutation test"
    method = f"{test}, {_METRIC_NAMES[comparison.metric]} metric"
    if n_tested == 1:
        return f"{method}; p = {pvalue:.2g}"
    return (
        f"{method}; uncorrected p = {pvalue:.2g}, against a Bonferroni threshold of "
        f"{LEVEL / n_tested:.2g} for {n_tested} hypotheses"
    )


def _against_rivals(comparison: Any, best: Any) -> list[str]:
    """Report the pairwise tests of the best hypothesis against each of the others."""
    pairs = comparison.pairwise[["first", "second", "pvalue"]].dropna(subset="pvalue")
    rival_pvalues = {}
    for first, second, pvalue in pairs.itertuples(index=False):
        if best in (first, second):
            rival = second if first == best else first
            rival_pvalues[rival] = pvalue
    if not rival_pvalues:
        return []

    lead = f"In a direct comparison, {best!r}"
    if len(pairs) > 1:
        lead = f"In pairwise comparisons (Holm-corrected), {best!r}"
    stated = {rival: f"{rival!r} (p = {pvalue:.2g})" for rival, pvalue in rival_pvalues.items()}
    tied = [stated[rival] for rival, pvalue in rival_pvalues.items() if pvalue > LEVEL]
    if tied:
        return [f"{lead} does not fit significantly better than {_listing(tied, 'or')}."]
    if len(stated) == 1:
        [only_rival] = stated.values()
        return [f"{lead} fits significantly better than {only_rival}."]
    return [
        f"{lead} fits significantly better than every other hypothesis tested "
        f"(largest p = {max(rival_pvalues.values()):.2g})."
    ]


def _listing(items: list[str], conjunction: str) -> str:
    """Join the items as in "a, b and c"."""
    if len(items) == 1:
        return items[0]
    return f"{', '.join(items[:-1])} {conjunction} {items[-1]}"
