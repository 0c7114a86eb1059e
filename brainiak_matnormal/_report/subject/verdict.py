"""The sentences in which a subject's report states its tests' results."""

import numpy as np

from ..._analysis.subject_result import SubjectResult
from ..._core.statistics.corrections import LEVEL
from ...reprsimil import NullTestResult, RegionComparison, RegionTestResult


def subject_verdict(result: SubjectResult) -> str:
    if not result.is_mask:
        response = regions_verdict(result.response_test, result.unit)
    elif result.has_time_series:
        response = whole_verdict(result.response_test)
    else:
        response = "Noise alone can give a matrix with structure: read the cross-validated one."
    if (comparison := result.comparison) is None:
        return response
    if result.is_mask:
        return f"{response} {comparison.verdict}"
    return f"{response} {hypotheses_verdict(comparison, result.unit)}"


def whole_verdict(test: NullTestResult | None) -> str:
    if test is None:
        return "The null test was not run. Noise alone can give a matrix with strong structure."
    count = len(test.null_distribution)
    evidence = f"p = {test.pvalue:.3g}, against {count} surrogate designs"
    if reason := _too_few(count):
        return f"{reason} The matrix may be noise alone ({evidence})."
    if test.pvalue <= LEVEL:
        return (
            f"The data respond to the design ({evidence}). "
            "The test does not say which similarities are real."
        )
    return (
        f"No response to the design was found ({evidence}). "
        "A weak one may have been missed, and the matrix may be noise alone."
    )


def regions_verdict(test: RegionTestResult | None, unit: str) -> str:
    caution = "Noise alone can give a fitted matrix structure, and a signal fraction above zero."
    if test is None:
        return f"No test for a response was run. {caution}"
    n_tested = np.isfinite(test.pvalue).sum()
    outcome = _too_few(len(test.null_distribution)) or (
        f"Of {n_tested} {unit} tested for any response, {np.sum(test.corrected_pvalue <= LEVEL)} "
        f"have p <= {LEVEL} when corrected for their number. Without the correction "
        f"{np.sum(test.pvalue <= LEVEL)} do, where chance alone gives {LEVEL * n_tested:g}."
    )
    return f"{outcome} {caution}"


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
