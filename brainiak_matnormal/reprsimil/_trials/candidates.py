"""The HRFs among which each voxel chooses: the subject's, earlier or later, narrower or wider."""

from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np

from ..._core.haemodynamics.response import Response
from ..._core.typing import Array

#: Delays are these multiples of a third of the design's rise time, which is about a second.
_LAG_STEPS = (-3, -2, -1, 0, 1, 2, 3)

#: Widths differ from the subject's by these multiples of `_WIDTH_STEP`.
_WIDTH_STEPS = (-1, 0, 1)
_WIDTH_STEP = 0.6

#: The prior's standard deviation over the grid, in steps, is one of these. Zero keeps one HRF.
_SPREADS = (0.0, 0.5, 1.0, 2.0)


@dataclass(frozen=True)
class Candidates:
    """The candidate HRFs, of which the subject's is the first.

    `steps` has a row for each: its distance from the subject's, in grid steps of delay and of
    width.
    """

    responses: list[Response]
    steps: Array

    @classmethod
    def around(cls, subject: Response, design: Array, by_lag: bool, by_width: bool) -> Self:
        """Make a grid around the `subject`'s HRF, which varies `by_lag`, `by_width` or both."""
        lag_steps = _LAG_STEPS if by_lag else (0,)
        width_steps = _WIDTH_STEPS if by_width else (0,)
        steps = sorted(product(lag_steps, width_steps), key=any)  # Puts (0, 0) first.
        lag_step = _rise_time(design) / _LAG_STEPS[-1]
        responses = [
            subject._replace(
                lag=subject.lag + lag * lag_step, width=subject.width + width * _WIDTH_STEP
            )
            for lag, width in steps
        ]
        return cls(responses, np.array(steps))

    def priors(self) -> Array:
        """Return a prior over the candidates for each pair of `_SPREADS`, the narrowest first."""
        spreads = np.array(list(product(_SPREADS, repeat=2)))
        distances = (self.steps / np.maximum(spreads[:, None], 1e-3)) ** 2
        weights = np.exp(-distances.sum(axis=2) / 2)
        return weights / weights.sum(axis=1, keepdims=True)

    @property
    def parameters(self) -> Array:
        """Each candidate's delay, width and undershoot."""
        return np.array([response[:3] for response in self.responses])


def _rise_time(design: Array) -> float:
    """Return a typical trial's rise time in TRs: its peak height over its steepest slope."""
    heights = np.abs(design).max(axis=0)
    slopes = np.diff(np.abs(design), axis=0, prepend=0).max(axis=0)
    return float(np.median(heights[heights > 0] / slopes[heights > 0]))
