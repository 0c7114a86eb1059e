"""The sentences of a verdict that name where a map's effect is strongest, and its size."""

import numpy as np

from .._core.statistics.corrections import LEVEL
from .._core.typing import Array

NO_TEST = "No test was run: pass --contrast or --hypotheses for one."


def strongest(statistics: Array, corrected_pvalues: Array) -> int | None:
    """Return the significant place with the highest statistic, if there is one."""
    if not (passes := corrected_pvalues <= LEVEL).any():
        return None
    return int(np.argmax(np.where(passes, np.nan_to_num(statistics), -np.inf)))


def corrected(pvalues: Array, place: int, unit: str, method: str = "corrected") -> str:
    """Return such words as "p = 0.01, corrected over 40 regions"."""
    return f"p = {pvalues[place]:.2g}, {method} over {counted(pvalues, unit)}"


def counted(pvalues: Array, unit: str) -> str:
    """Say how many places a correction covers, and of how many if some were not tested."""
    count = np.count_nonzero(np.isfinite(pvalues))
    if count == len(pvalues):
        return f"{count:,} {unit}"
    return f"the {count:,} of {len(pvalues):,} {unit} that could be tested"


def share_words(share: float) -> str:
    """Return what goes before a p-value, if there is a share to report."""
    return f"it explains {share:.0%} of the patterns' variance; " if np.isfinite(share) else ""
