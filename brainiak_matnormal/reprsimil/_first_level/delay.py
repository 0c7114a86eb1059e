"""One delay for the whole response: as the user gave it, or the one that explains the most.

A pure delay keeps the design's spectrum, so coloured noise favours none. A learned delay is used
only if it gains more than noise could, as shifted designs show.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._core.checks import check_number, naming
from ..._core.typing import Array
from ..._core.warn import warn
from .._data.regressors import Regressors
from .._data.voxels import Voxels
from .noise import NoiseSettings
from .response import DesignScorer
from .shifts import even_shifts, shifted_parts

#: The range, in units of the shift at which the design no longer correlates with itself.
_RANGE = 1.25

#: The delays that are tried, in units of the range, and those that show events out of step.
_NEAR, _FAR = np.linspace(-1, 1, 11), np.linspace(-2.8, 2.8, 15)

#: The shifted designs that show how much noise makes a score vary.
_N_SHIFTS = 32

#: Standard deviations of evidence that a delay needs, inside the range and beyond it.
_CLEAR, _CLEAR_BEYOND = 3.0, 5.0


class OutOfStepWarning(UserWarning):
    """The delay is longer than haemodynamics explain."""


class _Peaks(NamedTuple):
    """Each design's best delay, its score there, and its scores on the grid of delays."""

    lag: Array
    score: Array
    on_grid: Array

    @property
    def undelayed(self) -> Array:
        return self.on_grid[len(self.on_grid) // 2]


class _Null(NamedTuple):
    """The scores of noise alone, taken as chi-squared with this mean and degrees of freedom."""

    mean: float
    dof: float

    @classmethod
    def of(cls, for_level: Array, for_spread: Array) -> "_Null":
        for_level, for_spread = for_level[for_level > 0], for_spread[for_spread > 0]
        if min(len(for_level), len(for_spread)) < 3:
            return cls(1, 0)
        return cls(
            float(np.median(for_level)),
            2 / max(for_spread.var(ddof=1) / for_spread.mean() ** 2, 1e-8),
        )

    def is_clear(self, score: Array, rival: Array, needed: float) -> Array:
        """Whether the likelihood ratio of two scores is worth `needed` standard deviations."""
        ratios = np.maximum(np.array([score, rival]) / self.mean, 1)
        deviances = self.dof * (ratios - 1 - np.log(ratios))
        return (deviances[0] - deviances[1] > needed**2) & (rival > 0)


def check_lag(lag: Any) -> float | None:
    """Return the checked delay, or None to learn it."""
    if isinstance(lag, str) and lag == "auto":
        return None
    with naming("lag is 'auto' or a delay in TRs"):
        return check_number(lag, "it")


def aligned_voxels(
    data: Array, regressors: Regressors, lag: float | None, name: str = "", may_round: bool = False
) -> Voxels:
    """Standardise the data under the design delayed by `lag`, which is learned if None."""
    if lag is None:
        voxels = Voxels(data, regressors, may_round)
        if not (lag := _learn(DesignScorer(voxels, regressors, NoiseSettings()), regressors, name)):
            return voxels
        del voxels  # It may hold a copy of the data.
    return Voxels(data, regressors.delayed(lag), may_round)


def delay_of(data: Array, regressors: Regressors, lag: float | None, name: str = "") -> float:
    """Return `lag`, or else the delay that `aligned_voxels` would learn."""
    if lag is not None:
        return lag
    return _learn(design_scorer(data, regressors, NoiseSettings()), regressors, name)


def design_scorer(data: Array, regressors: Regressors, settings: NoiseSettings) -> DesignScorer:
    return DesignScorer(Voxels(data, regressors.without_design(), True), regressors, settings)


def surrogate_delays(scorer: DesignScorer, regressors: Regressors, shifts: Array) -> Array:
    """Return the delay of the design under each of `shifts`, which are all treated alike."""
    peaks = _peaks(scorer, regressors, shifts, search_range(regressors) * _NEAR)
    null = _Null.of(peaks.undelayed, peaks.undelayed)
    return peaks.lag * null.is_clear(peaks.score, peaks.undelayed, _CLEAR)


def search_range(regressors: Regressors) -> float:
    """Return the longest delay that is searched, in TRs: about 6 s for brief events."""
    runs = regressors.runs
    centred = runs.center(regressors.design)
    parts = runs.split(centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300))
    longest, before = runs.lengths.max() / 8, float(regressors.n_conditions)
    for shift in range(1, int(longest) + 1):
        now = sum(float(np.vdot(run[shift:], run[:-shift])) for run in parts)
        if now <= 0:
            return min(_RANGE * (shift - now / (now - before)), longest)
        before = now
    return longest


def _learn(scorer: DesignScorer, regressors: Regressors, name: str) -> float:
    reach, parts = search_range(regressors), shifted_parts(regressors.runs)
    unshifted = np.zeros((1, len(parts)), int)
    near, far = (_peaks(scorer, regressors, unshifted, reach * grid) for grid in (_NEAR, _FAR))
    is_beyond = abs(far.lag[0]) > reach and far.score[0] > near.score[0]
    design = regressors.delayer((far if is_beyond else near).lag[0])
    shifted = (parts.roll(design, shift) for shift in even_shifts(parts, _N_SHIFTS))
    # Shifted designs catch part of a strong response, which must not count as the noise's spread.
    null = _Null.of(far.on_grid.ravel(), _scores(scorer, shifted, apart_from=design))
    if is_beyond and null.is_clear(far.score, near.score, _CLEAR_BEYOND):
        lag = float(far.lag[0])
    else:
        lag = float(near.lag[0]) if null.is_clear(near.score, near.undelayed, _CLEAR) else 0.0
    if abs(lag) > reach * _NEAR[-2:].mean():
        warn(
            f"{name}{': ' * bool(name)}The delay that fits best, {lag:.1f} TRs, is at or beyond "
            f"the end of the range searched, {reach:.1f} TRs either way. Events and images may be "
            "out of step: check the TR and any dropped volumes.",
            OutOfStepWarning,
        )
    return lag


def _peaks(scorer: DesignScorer, regressors: Regressors, shifts: Array, lags: Array) -> _Peaks:
    """Search the even grid `lags`, and try the top of the parabola through its best three."""
    roll, delayer = shifted_parts(regressors.runs).roll, regressors.delayer
    designs = (roll(design, shift) for design in map(delayer, lags) for shift in shifts)
    scores = _scores(scorer, designs).reshape(len(lags), -1)
    best = scores.argmax(axis=0)
    middle = np.clip(best, 1, len(lags) - 2)
    before, centre, after = np.take_along_axis(scores, middle + np.array([[-1], [0], [1]]), 0)
    curvature = 2 * centre - before - after
    steps = 0.5 * (after - before) / np.where(curvature > 0, curvature, np.inf)
    top = lags[middle] + np.clip(steps, -1, 1) * (lags[1] - lags[0])
    at_top = _scores(scorer, map(roll, map(delayer, top), shifts))
    lag = np.where(at_top > scores.max(axis=0), top, lags[best])
    return _Peaks(lag, np.maximum(at_top, scores.max(axis=0)), scores)


def _scores(scorer: DesignScorer, designs: Any, apart_from: Array | None = None) -> Array:
    """Return the capped sums of squares, with zero for a design that could not be fitted."""
    explained, has_full_rank = scorer.explained(designs, apart_from)
    return explained[0] * has_full_rank
