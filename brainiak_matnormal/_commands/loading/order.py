"""The order of the conditions in figures: by ``--order``, or else by the first hypothesis."""

import numpy as np
import pandas as pd

from ..._analysis.question import SubjectQuestion
from ..._core.solvers.eigen import top_eigenpairs
from ...io._design.selection import is_among
from ...io._images.names import natural_order


def figure_order(
    words: list[str] | None,
    conditions: list[str],
    table: pd.DataFrame | None,
    question: SubjectQuestion,
) -> list[str]:
    """`words` are names or patterns of conditions, or columns of their `table`."""
    order = sorted(conditions, key=natural_order)
    if question.hypotheses:
        order = _by_hypothesis(order, conditions, question)
    elif question.contrasts:
        contrast = next(iter(question.contrasts.values()))
        order = list(dict.fromkeys([*contrast.first, *contrast.second, *order]))
    if not words:
        return order
    if table is not None and set(words) <= set(table.columns) - set(conditions):
        described = table.set_axis(conditions).loc[order, words]
        return list(described.sort_values(words, kind="stable").index)
    named = []
    for word in words:
        if not (matching := [name for name in order if is_among(name, [word])]):
            raise ValueError(f"--order takes conditions or columns, and {word!r} is neither.")
        named += matching
    return list(dict.fromkeys([*named, *order]))


def _by_hypothesis(order: list[str], conditions: list[str], question: SubjectQuestion) -> list[str]:
    """Sort along the hypothesis's principal axes. Conditions that it likens keep their `order`."""
    [moment] = next(iter(question.models.values())).matrices(conditions)
    variances, axes = top_eigenpairs(np.nan_to_num(moment), 2)
    positions = np.round(axes * np.sqrt(np.maximum(variances, 0) / (variances[0] or 1)), 6)
    position_of = dict(zip(conditions, (-positions).tolist(), strict=True))
    return sorted(order, key=position_of.__getitem__)
