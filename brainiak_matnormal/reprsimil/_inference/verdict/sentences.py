"""A comparison's verdict: what its tests allow one to say."""

from typing import Any

import numpy as np

from ...._core.statistics.corrections import LEVEL

_METRICS = {"mahalanobis": "Mahalanobis", "euclidean": "Euclidean"}

#: How each check ends the sentence "It is not significant ...".
_CHECKS = {
    "other_metric": "in the {other} metric",
    "unequal_variances": "if the conditions' patterns may differ in strength",
    "new_stimuli": "for new stimuli",
}


def other_metric_name(metric: str) -> str:
    return next(name for key, name in _METRICS.items() if key != metric)


def verdict_sentences(comparison: Any) -> list[str]:
    if (best := comparison.best) is None:
        return comparison.notes
    against_null = _against_null(comparison, best)
    against_rivals = _against_rivals(comparison, best)
    return [*against_null, *against_rivals, *caveats(comparison), *comparison.notes]


def caveats(comparison: Any) -> list[str]:
    """Say which checks the significant results do not survive."""
    table = comparison.table
    names = list(comparison.log_bf)
    if comparison._checker is None or not (table[["pvalue", "unique_pvalue"]] <= LEVEL).any(
        axis=None
    ):
        return []
    checks = comparison._checks
    other = other_metric_name(comparison.metric)
    best = names.index(comparison.best)
    sentences = []
    if table["pvalue"].iloc[best] <= LEVEL:
        sentences += _survival(names[best], best, checks, other)
        if checks.other_best not in (None, best):
            rival = names[checks.other_best]
            sentences.append(f"In the {other} metric, {rival!r} has the most evidence instead.")
    for place, name in enumerate(names if len(names) > 1 else []):
        if (
            table["unique_pvalue"].iloc[place]
            <= LEVEL
            < (pvalue := checks.other_unique_pvalues[place])
        ):
            sentences.append(
                f"The unique effect of {name!r} is not significant in the {other} metric "
                f"(p = {pvalue:.2g})."
            )
    return sentences


def unchecked_notes(comparison: Any) -> list[str]:
    """Say why each check that is NaN could not be made."""
    other = other_metric_name(comparison.metric)
    notes = []
    for check, reasons in comparison._checks.reasons.items():
        for reason in dict.fromkeys(filter(None, reasons)):
            names = [x for x, own in zip(comparison.log_bf, reasons, strict=True) if own == reason]
            listing = ", ".join(map(repr, names))
            how = _CHECKS[check].format(other=other)
            notes.append(f"Whether {listing} would be significant {how} is unknown, as {reason}.")
    return notes


def _survival(name: Any, place: int, checks: Any, other: str) -> list[str]:
    failed = []
    sentences = []
    for check, pvalues in checks.pvalues.items():
        how = _CHECKS[check].format(other=other)
        if pvalues[place] > LEVEL:
            failed.append(f"{how} (p = {pvalues[place]:.2g})")
        elif np.isnan(pvalues[place]):
            reason = checks.reasons[check][place]
            sentences.append(f"Whether it would be significant {how} is unknown, as {reason}.")
    if failed:
        sentences.insert(0, f"However, {name!r} is not significant {', nor '.join(failed)}.")
    return sentences


def _against_null(comparison: Any, best: Any) -> list[str]:
    pvalues = comparison.table["pvalue"]
    least = comparison.least_pvalue.get(best, 0)
    # The best of several is the likeliest to pass by chance.
    pvalue = pvalues.iloc[list(comparison.log_bf).index(best)]
    count = int(pvalues.count())
    lead = f"{best!r} has the most evidence"
    null = comparison._null
    if np.isnan(pvalue):
        return [f"{lead}."]
    stated = f"p = {pvalue:.2g}" + f" before correction for {count} hypotheses" * (count > 1)
    stated += f"; {_METRICS[comparison.metric]} metric"
    if pvalue * count <= LEVEL:
        return [f"{lead}, and is clearly better than {null} ({stated})."]
    if least * count <= LEVEL:
        return [f"{lead}, but is not clearly better than {null} ({stated})."]
    needed = f", and {count} hypotheses need {LEVEL / count:.2g}" if count > 1 else ""
    return [
        f"{lead} ({stated}), but this is no test of it: with these conditions and "
        f"permutations, p cannot fall below {least:.2g} however strong the effect{needed}.",
        "A group of subjects has no such limit, nor has a test of distances.",
    ]


def _against_rivals(comparison: Any, best: Any) -> list[str]:
    pairs = comparison.pairwise[["first", "second", "pvalue"]].dropna(subset="pvalue")
    rivals = {b if a == best else a: p for a, b, p in pairs.itertuples(False) if best in (a, b)}
    if tied := [
        f"{name!r} (p = {pvalue:.2g})" for name, pvalue in rivals.items() if pvalue > LEVEL
    ]:
        return [f"It does not fit significantly better than {', '.join(tied)}."]
    return ["It fits significantly better than every other hypothesis."] if rivals else []
