"""Phrases that the verdicts share: where an effect is strongest, its size and its p-value."""

import numpy as np

from .._core.statistics.corrections import LEVEL
from .._core.typing import Array

NO_TEST = "No test was run. Pass --contrast or --hypotheses to run one."


def strongest_significant(statistics: Array, corrected_pvalues: Array) -> int | None:
    """Return the index of the significant region with the highest statistic, or None."""
    is_significant = corrected_pvalues <= LEVEL
    if not is_significant.any():
        return None
    candidates = np.where(is_significant, np.nan_to_num(statistics), -np.inf)
    return int(np.argmax(candidates))


def pvalue_phrase(pvalues: Array, place: int, unit: str, method: str = "corrected") -> str:
    """Return a phrase such as "p = 0.01, corrected over 40 regions"."""
    return f"p = {pvalues[place]:.2g}, {method} over {count_phrase(pvalues, unit)}"


def count_phrase(pvalues: Array, unit: str) -> str:
    """Return a phrase such as "40 regions", or "the 38 of 40 regions that could be tested"."""
    n_tested = np.count_nonzero(np.isfinite(pvalues))
    if n_tested == len(pvalues):
        return f"{n_tested:,} {unit}"
    return f"the {n_tested:,} of {len(pvalues):,} {unit} that could be tested"


def controls_sentences(controls: list[str]) -> list[str]:
    """Say which control models the hypotheses were tested against, if there were any."""
    if not controls:
        return []
    return [f"The tests of the hypotheses control for {', '.join(map(repr, controls))}."]


def strongest_sentence(name: str, where: str, share: float, significance: str) -> str:
    """Say where a hypothesis has its strongest effect. A `share` that is NaN is not mentioned."""
    sentence = f"The effect of {name!r} is strongest in {where}"
    if np.isfinite(share):
        sentence += f", where it explains {share:.0%} of the pattern variance"
        if share > 1:
            sentence += ", an estimate that noise has pushed above 100%"
    return f"{sentence} ({significance})."
