"""Figures of a subject's matrices, with the conditions in one order."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..._analysis.subject_result import SubjectResult
from ..._core.typing import Array
from ...io._images.names import natural_order
from ..page import Report


def add_matrix(
    report: Report, caption: str, plot: Callable[..., Any], matrix: Array, result: SubjectResult
) -> None:
    """Patterns' conditions are sorted as text, but a figure must have 10 after 9."""
    names = result.conditions
    order = list(range(len(names)))
    if not result.has_time_series:
        order.sort(key=lambda place: natural_order(names[place]))
    plot = partial(plot, conditions=[names[place] for place in order])
    report.add_figure(caption, plot, matrix[np.ix_(order, order)])
