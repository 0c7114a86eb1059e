"""Decide from the diagonal and the header whether a table holds similarities or distances."""

import re
from typing import NamedTuple

import numpy as np

from ..._core.checks import naming
from ..._core.typing import Array
from ..._core.warn import warn
from ...reprsimil import Hypothesis

_UNSQUARED_DISTANCES = "euclid|mahalanobis"

#: The first pattern that matches a header decides, so "correlation distance" is a dissimilarity.
_HEADER_PATTERNS = [
    ("dissimilarities", r"dis\W?sim|distance|\bdist\b|\brdm$|\b(1|one) ?(-|minus)"),
    ("similarities", r"similar|\bsim\b"),
    ("dissimilarities", f"{_UNSQUARED_DISTANCES}|crossnobis"),
    ("similarities", r"correl|covar|\b(corr?|r|rho)\b"),
]


class Reading(NamedTuple):
    """A hypothesis, and a description for the user of how its table was interpreted."""

    hypothesis: Hypothesis
    description: str


def measure_of(header: str) -> str:
    """Return "similarities" or "dissimilarities" if the header says which, and otherwise ""."""
    text = header.casefold().replace("_", " ")
    for measure, pattern in _HEADER_PATTERNS:
        if re.search(pattern, text):
            return measure
    return ""


def from_square(matrix: Array, header: str, source: str) -> Reading:
    """Interpret a symmetric matrix as similarities or as an RDM.

    The diagonal of `matrix` is NaN if the table gave none. The `header` then decides.
    """
    diagonal = np.diag(matrix)
    measure = measure_of(header)
    has_diagonal = bool(np.isfinite(diagonal).all())
    needs_squaring = _names_unsquared_distance(header)
    rdm = np.where(np.eye(len(matrix), dtype=bool), np.nan, matrix)
    with naming(source):
        if np.abs(diagonal).max() > 1e-4 * np.nanmax(np.abs(matrix)):
            return Reading(Hypothesis(matrix), "similarities")
        if measure == "similarities" and not has_diagonal:
            return Reading(_from_pairs(np.nanmax(rdm) - rdm), "similarities, by their header")
        hypothesis = _from_pairs(rdm**2 if needs_squaring else rdm)

    description = "dissimilarities (an RDM)"
    if has_diagonal:
        description += ", as its diagonal is zero"
    if needs_squaring:
        warn(
            f"{source}: the distances under {header!r} are squared on reading, because a model RDM "
            "holds squared distances. If they are already squared, change the header to "
            "'squared distance'."
        )
        description += ", squared"
    elif measure == "similarities" or (header and not measure and not has_diagonal):
        remedy = "fill in the diagonal" if has_diagonal else "change the header to 'similarity'"
        warn(
            f"{source}: the values under {header!r} are taken as {description}. "
            f"If they are similarities, {remedy}."
        )
    return Reading(hypothesis, description)


def _names_unsquared_distance(header: str) -> bool:
    """Return whether a header names distances that must be squared to make a hypothesis."""
    if measure_of(header) != "dissimilarities":
        return False
    text = header.casefold()
    if "sqrt" in text:
        return True
    says_squared = re.search(r"sq|\^ ?2|²", text) is not None
    return re.search(_UNSQUARED_DISTANCES, text) is not None and not says_squared


def _from_pairs(rdm: Array) -> Hypothesis:
    """Return the hypothesis of an RDM, whose diagonal is ignored."""
    return Hypothesis.from_rdm(np.where(np.eye(len(rdm), dtype=bool), 0, rdm))
