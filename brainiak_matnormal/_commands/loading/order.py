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
    """Return the conditions in the order in which figures show them.

    `words` are the values of ``--order``: names or patterns of conditions, which then come first,
    or columns of their `table` to sort by. What they leave open follows the first hypothesis, or
    else the first contrast, or else the conditions' names.
    """
    order = sorted(conditions, key=natural_order)
    if question.hypotheses:
        order = _by_hypothesis(order, conditions, question)
    elif question.contrasts:
        contrast = next(iter(question.contrasts.values()))
        order = list(dict.fromkeys([*contrast.first, *contrast.second, *order]))
    if not words:
        return order
    if table is not None and set(words) <= set(table.columns) - set(conditions):
        sort_keys = table.set_axis(conditions).loc[order, words]
        return list(sort_keys.sort_values(words, kind="stable").index)
    named = []
    for word in words:
        matching = [name for name in order if is_among(name, [word])]
        if not matching:
            raise ValueError(
                f"--order takes conditions or columns, and {word!r} is neither. Give only names "
                "or patterns of conditions, or only columns."
            )
        named += matching
    return list(dict.fromkeys([*named, *order]))


def _by_hypothesis(order: list[str], conditions: list[str], question: SubjectQuestion) -> list[str]:
    """Sort the conditions along the first two principal axes of the first hypothesis.

    Conditions at the same position, such as those of one category, keep their `order`.
    """
    hypothesis = next(iter(question.models.values()))
    [second_moment] = hypothesis.matrices(conditions)
    variances, axes = top_eigenpairs(np.nan_to_num(second_moment), 2)
    relative_variances = np.maximum(variances, 0) / (variances[0] or 1)
    # Rounding keeps numerical noise from breaking ties.
    positions = np.round(axes * np.sqrt(relative_variances), 6)
    sort_key = dict(zip(conditions, (-positions).tolist(), strict=True))
    return sorted(order, key=lambda condition: sort_key[condition])
