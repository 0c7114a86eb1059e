"""The response's delay and shape: as the user gave them, or those that explain the most.

A learned delay is used only if it gains more than noise could, as shifted designs show. The shape
is then the mode of its posterior, if Akaike's criterion prefers that to the design's own.
"""

from collections.abc import Iterable, Iterator
from functools import cache, partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..._core.checks import as_real_array, check_number, naming
from ..._core.haemodynamics.response import Response
from ..._core.linalg import column_power
from ..._core.typing import Array
from ..._core.warn import warn
from .._data.regressors import Regressors
from .noise import NoiseSettings, check_all_have_noise
from .scoring import DesignScorer
from .shifts import even_shifts, shifted_parts

#: The range of delays, in units of the design's `time_scale`.
_RANGE = 1.25

#: The delays that are tried, in units of the range, and those that show events out of step.
_NEAR = np.linspace(-1, 1, 11)
_FAR = np.linspace(-2.8, 2.8, 15)

#: The shifted designs that show how much noise makes a score vary.
_N_SHIFTS = 32

#: Standard deviations of evidence that a delay or a shape needs. Beyond the range it is two more.
_CLEAR = 3.0

#: The prior standard deviation of the width and of the undershoot.
_SHAPE_SD = 0.3


class OutOfStepWarning(UserWarning):
    """The delay is longer than haemodynamics explain."""


class ResponseSettings(NamedTuple):
    """The delay in TRs, and the width and undershoot. None is to be learned."""

    lag: float | None = 0.0
    shape: tuple[float, float] | None = (0.0, 0.0)

    @classmethod
    def checked(cls, lag: Any, shape: Any) -> "ResponseSettings":
        with naming("lag is 'auto' or a delay in TRs"):
            delay = None if isinstance(lag, str) and lag == "auto" else check_number(lag, "it")
        if shape is None or (isinstance(shape, str) and shape == "auto"):
            return cls(delay, None if delay is None and shape else (0.0, 0.0))
        with naming("shape is 'auto', None, or a width and an undershoot"):
            if (pair := as_real_array(shape, "it")).shape != (2,):
                raise ValueError(f"got {shape!r}.")
            return cls(delay, (check_number(pair[0], "each"), check_number(pair[1], "each")))

    def known(self, regressors: Regressors) -> Response:
        """Return the response with zeros for what is to be learned."""
        return Response(self.lag or 0.0, *(self.shape or (0.0, 0.0)), time_scale(regressors))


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
        for_level = for_level[for_level > 0]
        for_spread = for_spread[for_spread > 0]
        if min(len(for_level), len(for_spread)) < 3:
            return cls(1, 0)
        variation = max(for_spread.var(ddof=1) / for_spread.mean() ** 2, 1e-8)
        return cls(float(np.median(for_level)), 2 / variation)

    def deviance(self, score: Array) -> Array:
        """Return twice the log likelihood ratio of a response against none."""
        ratio = np.maximum(score / self.mean, 1)
        return self.dof * (ratio - 1 - np.log(ratio))

    def slope(self, score: Array) -> Array:
        """Return the slope of the log-likelihood in the score; zero if noise could give that."""
        least = self.mean * (1 + _CLEAR * np.sqrt(2 / max(self.dof, 1e-9)))
        return self.dof / (2 * self.mean) * (1 - least / np.maximum(score, least))

    def is_clear(self, score: Array, rival: Array, needed: float) -> Array:
        """Whether the likelihood ratio of two scores is worth `needed` standard deviations."""
        return (self.deviance(score) - self.deviance(rival) > needed**2) & (rival > 0)


def timed(
    data: Array,
    regressors: Regressors,
    settings: ResponseSettings,
    name: str = "",
    needs_noise: bool = True,
) -> Regressors:
    """Return the regressors under the response that `settings` give, or that the data show."""
    known = settings.known(regressors)
    given = regressors.for_timing() if settings.lag is None else regressors
    return regressors.under(learned_response(data, given, known, settings, name, needs_noise))


def learned_response(
    data: Array,
    regressors: Regressors,
    known: Response,
    settings: ResponseSettings,
    name: str = "",
    needs_noise: bool = True,
) -> Response:
    """Return the `known` response, with what `settings` leave open learned from the data."""
    if settings.lag is not None:
        return known
    scorer = DesignScorer(data, regressors, NoiseSettings(), 2 * _N_SHIFTS, may_round=False)
    check_all_have_noise(scorer.noiseless & needs_noise)
    unshifted = np.zeros(len(shifted_parts(regressors.runs)), int)
    response, slope = _with_delay(scorer, regressors, known, unshifted[None])
    _warn_if_out_of_step(response, name)
    if settings.shape is None:
        response = _with_shape(scorer, regressors, response, unshifted, slope)
    return response


def surrogate_designs(
    data: Array,
    regressors: Regressors,
    settings: ResponseSettings,
    shifts: Array,
    scorer: DesignScorer | None = None,
) -> Iterator[Array]:
    """Yield the design under each of `shifts`. Each learns its own response, and all alike."""
    known = settings.known(regressors)
    responses = [regressors.under(known).response] * len(shifts)
    if settings.lag is None:
        scorer = scorer or DesignScorer(data, regressors, NoiseSettings(), len(shifts) * len(_NEAR))
        peaks = _peaks(scorer, given := regressors.for_timing(), known, shifts, _NEAR)
        null = _Null.of(peaks.undelayed, peaks.undelayed)
        lags = peaks.lag * null.is_clear(peaks.score, peaks.undelayed, _CLEAR)
        responses = [known._replace(lag=lag) for lag in lags]
        if settings.shape is None:
            slopes = null.slope(np.where(lags != 0, peaks.score, peaks.undelayed))
            responses = list(map(partial(_with_shape, scorer, given), responses, shifts, slopes))
    designs = map(cache(lambda one: one.filtered(regressors.delayer)), responses)
    return map(shifted_parts(regressors.runs).roll, designs, shifts)


def time_scale(regressors: Regressors) -> float:
    """Return the TRs after which the design no longer correlates with itself: 5 s for events."""
    runs = regressors.runs
    centred = runs.center(regressors.design)
    parts = runs.split(centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300))
    longest = runs.lengths.max() / 10
    before = float(regressors.n_conditions)
    for shift in range(1, int(_RANGE * longest) + 1):
        now = sum(float(np.vdot(run[shift:], run[:-shift])) for run in parts)
        if now <= 0:
            return min(shift - now / (now - before), longest)
        before = now
    return float(longest)


def _with_delay(
    scorer: DesignScorer, regressors: Regressors, known: Response, unshifted: Array
) -> tuple[Response, float]:
    """Also return the `_Null.slope` there."""
    near, far = (_peaks(scorer, regressors, known, unshifted, grid) for grid in (_NEAR, _FAR))
    is_beyond = abs(far.lag[0]) > _RANGE * known.time_scale and far.score[0] > near.score[0]
    design = known._replace(lag=(far if is_beyond else near).lag[0]).filtered(regressors.delayer)
    parts = shifted_parts(regressors.runs)
    shifted = (parts.roll(design, shift) for shift in even_shifts(parts, _N_SHIFTS))
    # Shifted designs catch part of a strong response, which must not count as the noise's spread.
    null = _Null.of(far.on_grid.ravel(), _scores(scorer, shifted, apart_from=design))
    if is_beyond and null.is_clear(far.score, near.score, _CLEAR + 2):
        lag = far.lag[0]
        score = far.score[0]
    elif null.is_clear(near.score, near.undelayed, _CLEAR):
        lag = near.lag[0]
        score = near.score[0]
    else:
        lag = 0
        score = near.undelayed[0]
    return known._replace(lag=float(lag)), float(null.slope(score))


def _warn_if_out_of_step(response: Response, name: str) -> None:
    if abs(response.lag) > (reach := _RANGE * response.time_scale) * _NEAR[-2:].mean():
        warn(
            f"{name}{': ' * bool(name)}The delay that fits best, {response.lag:.1f} TRs, is at or "
            f"beyond the end of the range searched, {reach:.1f} TRs either way. Events and images "
            "may be out of step: check the TR and any dropped volumes.",
            OutOfStepWarning,
        )


def _peaks(
    scorer: DesignScorer, regressors: Regressors, known: Response, shifts: Array, grid: Array
) -> _Peaks:
    """Search an even `grid` of delays, and try the top of the parabola through its best three."""
    roll = shifted_parts(regressors.runs).roll
    lags = _RANGE * known.time_scale * grid

    def delayed(lag: float) -> Array:
        return known._replace(lag=lag).filtered(regressors.delayer)

    designs = (roll(design, shift) for design in map(delayed, lags) for shift in shifts)
    scores = _scores(scorer, designs).reshape(len(lags), -1)
    top = _top_of_parabola(lags, scores)
    at_top = _scores(scorer, map(roll, map(delayed, top), shifts))
    lag = np.where(at_top > scores.max(axis=0), top, lags[scores.argmax(axis=0)])
    return _Peaks(lag, np.maximum(at_top, scores.max(axis=0)), scores)


def _with_shape(
    scorer: DesignScorer, regressors: Regressors, given: Response, shift: Array, slope: float
) -> Response:
    """Maximise the posterior over each weight in turn: on a coarse grid, and then on a fine one."""
    if not slope:
        return given
    size = regressors.n_conditions
    shape = np.zeros(2)
    terms = np.hstack([*given.terms(regressors.delayer) / np.sqrt(column_power(regressors.design))])
    products = scorer.products(shifted_parts(regressors.runs).roll(terms, shift))
    blocks = products.reshape(2, 3, size, 3, size).transpose(1, 3, 0, 2, 4).copy()

    def log_posterior(shape: Array) -> Array:
        gram, scatter = np.tensordot(np.outer(*[np.append(1, shape)] * 2), blocks)
        score = np.trace(np.linalg.solve(gram + 1e-10 * np.eye(size), scatter))
        return slope * score - np.sum((shape / _SHAPE_SD) ** 2, keepdims=True) / 2

    for spacing, axis in product((_SHAPE_SD, _SHAPE_SD / 4), np.eye(2)):
        steps = spacing * np.arange(-2, 3)
        shape += axis * _top_of_parabola(
            steps, np.array([log_posterior(shape + x * axis) for x in steps])
        )
    if log_posterior(shape) - log_posterior(0 * shape) < len(shape):
        return given
    return given._replace(width=float(shape[0]), undershoot=float(shape[1]))


def _top_of_parabola(grid: Array, values: Array) -> Array:
    """Interpolate the maximum of each column of `values`, which follow an even `grid`."""
    middle = np.clip(values.argmax(axis=0), 1, len(grid) - 2)
    before, centre, after = np.take_along_axis(values, middle + np.array([[-1], [0], [1]]), 0)
    steps = 0.5 * (after - before) / np.maximum(2 * centre - before - after, 1e-100)
    return grid[middle] + np.clip(steps, -1, 1) * (grid[1] - grid[0])


def _scores(scorer: DesignScorer, designs: Iterable[Array], apart_from: Any = None) -> Array:
    """Return the capped sums of squares, with zero for a design that could not be fitted."""
    explained, has_full_rank = scorer.explained(designs, apart_from)
    return explained[0] * has_full_rank
