"""Figures of matrices, with the conditions in one order."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._core.typing import Array
from .page import Report


def add_matrix(
    report: Report, caption: str, plot: Callable[..., Any], matrix: Array, result: Any
) -> None:
    """Add a figure of a matrix over `result.conditions`, rearranged into `result.order`."""
    indices = pd.Index(result.conditions).get_indexer(result.order)
    reordered = matrix[np.ix_(indices, indices)]
    report.add_figure(caption, partial(plot, conditions=result.order), reordered)
