"""The sentences in which a group's report states its tests' results."""

import numpy as np

from ..._analysis.group.differences import Differences
from ..._analysis.group.result import GroupResult
from ..._core.statistics.corrections import LEVEL
from ..._core.typing import Array
from ...reprsimil import GroupMap


def group_verdict(result: GroupResult) -> str:
    sentences = [_responders(result)]
    if result.cohort.outdated:
        sentences.append(result.cohort.outdated_note)
    elif result.comparison is not None:
        sentences.append(result.comparison.verdict)
    for name, maps in (result.hypothesis_maps or {}).items():
        if maps.test is not None and np.isnan(maps.test.pvalue).all():
            sentences.append(f"The design cannot test {name!r}: see the subjects' reports.")
    if result.map_tests:
        sentences.append(_passing_places(result))
    if result.differences is not None:
        sentences += _differences(result.differences, result.is_mask)
    return " ".join(sentences)


def drawn_pvalues(test: GroupMap) -> Array:
    """Return the correction that figures show and the verdict counts."""
    return test.corrected_pvalue if test.tfce_pvalue is None else test.tfce_pvalue


def _responders(result: GroupResult) -> str:
    if (quality := result.quality) is None:
        return "Two sessions were compared."
    count = len(result.cohort.members)
    if not quality.n_tested:
        return f"The {count} subjects were not tested for a response to the design."
    where = "" if result.is_mask else " somewhere, corrected over regions"
    found = f"{quality.n_responding} of {count} subjects"
    return f"A response to the design was found in {found} (p <= {LEVEL}{where})."


def _passing_places(result: GroupResult) -> str:
    tests = result.map_tests
    first = next(iter(tests.values()))
    if 1 / first.n_flips > LEVEL:
        return f"With {len(result.cohort.members)} subjects, the group's p cannot reach {LEVEL}."
    counts = (
        f"{np.sum(drawn_pvalues(test) <= LEVEL)} for {name!r}" for name, test in tests.items()
    )
    how = "" if first.tfce_pvalue is None else ", with cluster enhancement"
    unit = result.unit.capitalize()
    return f"{unit} that pass in the group when corrected{how}: {'; '.join(counts)}."


def _differences(found: Differences, is_mask: bool) -> list[str]:
    sentences, contrast = [], found.design.name
    counts = {name: np.sum(test.corrected_pvalue <= LEVEL) for name, test in found.tested.items()}
    if counts and is_mask:
        listing = ", ".join(repr(name) for name, count in counts.items() if count) or "none"
        sentences.append(f"Shares that differ by {contrast} (p ≤ {LEVEL}): {listing}.")
    elif counts:
        listing = "; ".join(f"{count} for {name!r}" for name, count in counts.items())
        sentences.append(f"Places whose share differs by {contrast}, when corrected: {listing}.")
    if found.untested:
        sentences.append(found.untested_note)
    return sentences
