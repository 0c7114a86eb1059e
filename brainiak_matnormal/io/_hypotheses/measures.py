"""What a value for each pair of conditions measures, by the diagonal and by the table's header."""

import re
from typing import NamedTuple

import numpy as np

from ..._core.checks import naming
from ..._core.typing import Array
from ..._core.warn import warn
from ...reprsimil import Hypothesis

_ROOT = "euclid|mahalanobis"

#: The first that a header has counts: "correlation distance" is no similarity.
_WORDS = [
    ("dissimilarities", r"dis\W?sim|distance|\bdist\b|\brdm$|\b(1|one) ?(-|minus)"),
    ("similarities", r"similar|\bsim\b"),
    ("dissimilarities", f"{_ROOT}|crossnobis"),
    ("similarities", r"correl|covar|\b(corr?|r|rho)\b"),
]


class Reading(NamedTuple):
    """A hypothesis, and in words what its table was taken for."""

    hypothesis: Hypothesis
    description: str


def measure_of(header: str) -> str:
    """Return "similarities" or "dissimilarities" if the header says which, and else nothing."""
    text = header.casefold().replace("_", " ")
    return next((measure for measure, words in _WORDS if re.search(words, text)), "")


def from_square(matrix: Array, header: str, source: str) -> Reading:
    """Read a symmetric matrix, whose diagonal is NaN if the table has none."""
    diagonal = np.diag(matrix)
    measure = measure_of(header)
    has_diagonal = bool(np.isfinite(diagonal).all())
    is_root = _is_root(header)
    rdm = np.where(np.eye(len(matrix), dtype=bool), np.nan, matrix)
    with naming(source):
        if np.abs(diagonal).max() > 1e-4 * np.nanmax(np.abs(matrix)):
            return Reading(Hypothesis(matrix), "similarities")
        if measure == "similarities" and not has_diagonal:
            return Reading(_from_pairs(np.nanmax(rdm) - rdm), "similarities, by their header")
        hypothesis = _from_pairs(rdm**2 if is_root else rdm)
    kind = "dissimilarities (an RDM)" + ", as its diagonal is zero" * has_diagonal
    if is_root:
        advice = "If they already are, head them 'squared distance'."
        warn(f"{source}: the distances under {header!r} are squared. {advice}")
    elif measure == "similarities" or (header and not measure and not has_diagonal):
        advice = "For similarities, " + ("fill it in." if has_diagonal else "head them so.")
        warn(f"{source}: the values under {header!r} are taken as {kind}. {advice}")
    return Reading(hypothesis, kind + ", squared" * is_root)


def _is_root(header: str) -> bool:
    """Whether the header names distances that are not squared, as a hypothesis's are."""
    text = header.casefold()
    is_plain = re.search(_ROOT, text) and not re.search(r"sq|\^ ?2|²", text)
    return measure_of(header) == "dissimilarities" and bool(is_plain or "sqrt" in text)


def _from_pairs(rdm: Array) -> Hypothesis:
    return Hypothesis.from_rdm(np.where(np.eye(len(rdm), dtype=bool), 0, rdm))
