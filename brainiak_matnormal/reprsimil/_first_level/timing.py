"""The HRF's delay and shape: as the user gave them, or estimated from the data.

An estimated delay is used only if it improves the fit by more than noise could, which is judged
from shifted designs. The shape is then the mode of its posterior, if Akaike's criterion prefers
that to the design's shape.
"""

from collections.abc import Iterable, Iterator
from functools import cache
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

#: The delays that are tried, in units of the range. `_FAR` detects events and images out of step.
_NEAR = np.linspace(-1, 1, 11)
_FAR = np.linspace(-2.8, 2.8, 15)

#: The number of shifted designs that show how much noise makes a score vary.
_N_SHIFTS = 32

#: Standard deviations of evidence that a delay or a shape needs. Beyond the range it is two more.
_CLEAR = 3.0

#: The prior standard deviation of the width and of the undershoot.
_SHAPE_SD = 0.3


class OutOfStepWarning(UserWarning):
    """The delay is longer than haemodynamics explain."""


class ResponseSettings(NamedTuple):
    """The HRF's delay in TRs, and its width and undershoot. None means that it is estimated."""

    lag: float | None = 0.0
    shape: tuple[float, float] | None = (0.0, 0.0)

    @classmethod
    def checked(cls, lag: Any, shape: Any) -> "ResponseSettings":
        """Validate an estimator's `lag` and `shape` parameters."""
        with naming("lag is 'auto' or a delay in TRs"):
            is_auto_lag = isinstance(lag, str) and lag == "auto"
            delay = None if is_auto_lag else check_number(lag, "the delay")
        if shape is None:
            return cls(delay, (0.0, 0.0))
        if isinstance(shape, str) and shape == "auto":
            # The shape is estimated only together with the delay.
            return cls(delay, None if delay is None else (0.0, 0.0))
        with naming("shape is 'auto', None, or a pair (width, undershoot)"):
            pair = as_real_array(shape, "the pair")
            if pair.shape != (2,):
                raise ValueError(f"got {shape!r}.")
            width = check_number(pair[0], "the width")
            undershoot = check_number(pair[1], "the undershoot")
            return cls(delay, (width, undershoot))

    def known(self, regressors: Regressors) -> Response:
        """Return the response with zeros for what is to be learned."""
        width, undershoot = self.shape or (0.0, 0.0)
        return Response(self.lag or 0.0, width, undershoot, time_scale(regressors))


class _Peaks(NamedTuple):
    """Each design's best delay, its score there, and its scores on the grid of delays."""

    lag: Array
    score: Array
    on_grid: Array

    @property
    def undelayed(self) -> Array:
        return self.on_grid[len(self.on_grid) // 2]


class _Null(NamedTuple):
    """The null distribution of scores: a scaled chi-squared with this mean and `dof`."""

    mean: float
    dof: float

    @classmethod
    def of(cls, for_level: Array, for_spread: Array) -> "_Null":
        """Estimate the mean from the scores `for_level`, and `dof` from those `for_spread`."""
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
        """Return the log-likelihood's derivative in the score, or zero if it could be noise."""
        threshold = self.mean * (1 + _CLEAR * np.sqrt(2 / max(self.dof, 1e-9)))
        return self.dof / (2 * self.mean) * (1 - threshold / np.maximum(score, threshold))

    def is_clear(self, score: Array, rival: Array, needed: float) -> Array:
        """Whether `score` beats `rival` by a likelihood ratio of `needed` standard deviations."""
        return (self.deviance(score) - self.deviance(rival) > needed**2) & (rival > 0)


def timed(
    data: Array,
    regressors: Regressors,
    settings: ResponseSettings,
    name: str = "",
    needs_noise: bool = True,
) -> Regressors:
    """Return the regressors with the HRF that `settings` give, or that is estimated from `data`.

    `name` is the subject's, for warnings. With `needs_noise`, a noiseless voxel is an error.
    """
    known = settings.known(regressors)
    search_regressors = regressors.for_timing() if settings.lag is None else regressors
    return regressors.under(
        learned_response(data, search_regressors, known, settings, name, needs_noise)
    )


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
    """Yield the design under each of `shifts`.

    If the HRF is to be estimated, that is done for each shifted design separately and in the same
    way.
    """
    known = settings.known(regressors)
    responses = [regressors.under(known).response] * len(shifts)
    if settings.lag is None:
        scorer = scorer or DesignScorer(data, regressors, NoiseSettings(), len(shifts) * len(_NEAR))
        search_regressors = regressors.for_timing()
        peaks = _peaks(scorer, search_regressors, known, shifts, _NEAR)
        null = _Null.of(peaks.undelayed, peaks.undelayed)
        lags = peaks.lag * null.is_clear(peaks.score, peaks.undelayed, _CLEAR)
        responses = [known._replace(lag=lag) for lag in lags]
        if settings.shape is None:
            slopes = null.slope(np.where(lags != 0, peaks.score, peaks.undelayed))
            responses = [
                _with_shape(scorer, search_regressors, response, shift, slope)
                for response, shift, slope in zip(responses, shifts, slopes, strict=True)
            ]
    designs = map(cache(lambda response: response.filtered(regressors.delayer)), responses)
    return map(shifted_parts(regressors.runs).roll, designs, shifts)


def time_scale(regressors: Regressors) -> float:
    """Return the lag in TRs at which the design's autocorrelation reaches zero.

    That is about 5 s for brief events. The result is at most a tenth of the longest run.
    """
    runs = regressors.runs
    centred = runs.center(regressors.design)
    run_designs = runs.split(centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300))
    longest = runs.lengths.max() / 10
    previous = float(regressors.n_conditions)
    for shift in range(1, int(_RANGE * longest) + 1):
        autocorrelation = sum(float(np.vdot(run[shift:], run[:-shift])) for run in run_designs)
        if autocorrelation <= 0:
            return min(shift - autocorrelation / (autocorrelation - previous), longest)
        previous = autocorrelation
    return float(longest)


def _with_delay(
    scorer: DesignScorer, regressors: Regressors, known: Response, unshifted: Array
) -> tuple[Response, float]:
    """Return `known` with the best delay, or with 0 unless that is clearly better.

    Also return `_Null.slope` at the chosen delay.
    """
    near = _peaks(scorer, regressors, known, unshifted, _NEAR)
    far = _peaks(scorer, regressors, known, unshifted, _FAR)
    is_beyond = abs(far.lag[0]) > _RANGE * known.time_scale and far.score[0] > near.score[0]
    best = far if is_beyond else near
    design = known._replace(lag=best.lag[0]).filtered(regressors.delayer)
    segments = shifted_parts(regressors.runs)
    shifted = (segments.roll(design, shift) for shift in even_shifts(segments, _N_SHIFTS))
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
    reach = _RANGE * response.time_scale
    if abs(response.lag) > reach * _NEAR[-2:].mean():
        prefix = f"{name}: " if name else ""
        warn(
            f"{prefix}The delay that fits best, {response.lag:.1f} TRs, is at or "
            f"beyond the end of the range searched, {reach:.1f} TRs either way. Events and images "
            "may be out of step: check the TR and any dropped volumes.",
            OutOfStepWarning,
        )


def _peaks(
    scorer: DesignScorer, regressors: Regressors, known: Response, shifts: Array, grid: Array
) -> _Peaks:
    """Find each shifted design's best delay, on an even `grid` and by parabolic interpolation."""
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
    scorer: DesignScorer, regressors: Regressors, response: Response, shift: Array, slope: float
) -> Response:
    """Return `response` with the HRF width and undershoot of highest posterior probability.

    The two are optimised in turn, first on a coarse grid and then on a fine one. If they gain too
    little by Akaike's criterion, `response` is returned unchanged.
    """
    if not slope:
        return response
    n_conditions = regressors.n_conditions
    shape = np.zeros(2)
    lengths = np.sqrt(column_power(regressors.design))
    terms = np.hstack(list(response.terms(regressors.delayer) / lengths))
    products = scorer.products(shifted_parts(regressors.runs).roll(terms, shift))
    blocks = products.reshape(2, 3, n_conditions, 3, n_conditions).transpose(1, 3, 0, 2, 4).copy()

    def log_posterior(shape: Array) -> Array:
        weights = np.append(1, shape)
        gram, scatter = np.tensordot(np.outer(weights, weights), blocks)
        score = np.trace(np.linalg.solve(gram + 1e-10 * np.eye(n_conditions), scatter))
        return slope * score - np.sum((shape / _SHAPE_SD) ** 2, keepdims=True) / 2

    for spacing, axis in product((_SHAPE_SD, _SHAPE_SD / 4), np.eye(2)):
        steps = spacing * np.arange(-2, 3)
        values = np.array([log_posterior(shape + step * axis) for step in steps])
        shape += axis * _top_of_parabola(steps, values)
    if log_posterior(shape) - log_posterior(0 * shape) < len(shape):
        return response
    return response._replace(width=float(shape[0]), undershoot=float(shape[1]))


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
