"""The response that is planted in noise, and the ways in which it departs from the design."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._core.checks import check_number, check_positive
from .._core.haemodynamics.delay import delayed
from .._core.typing import Array
from ._trials import STEPS_PER_TR, Trials


@dataclass(frozen=True)
class Departures:
    """The arguments of `simulate_rsa` that make a response differ from the model's."""

    delay: float = 0.0
    delay_spread: float = 0.0
    trial_spread: float = 0.0
    smoothness: float = 0.0
    tr: float = 2.4

    def __post_init__(self) -> None:
        check_number(self.delay, "delay")
        for name in ("delay_spread", "trial_spread", "smoothness"):
            check_number(getattr(self, name), name, minimum=0)
        check_positive(self.tr, "tr")


@dataclass(frozen=True)
class Schedule:
    """A design, its runs' first indices, and each run's trials if they are known."""

    design: Array
    onsets: Array
    trials: list[Trials] | None = None

    @classmethod
    def of(cls, trials: list[Trials]) -> "Schedule":
        onsets = np.cumsum([0, *(run.run_length for run in trials[:-1])])
        return cls(np.vstack([run.time_courses()[0] for run in trials]), onsets, trials)


def response_at(
    snr: float,
    patterns: Array,
    noise: Array,
    schedule: Schedule,
    departures: Departures,
    rng: np.random.Generator,
) -> tuple[Array, float]:
    """Return the time x voxels response with this SNR, and the factor that `patterns` need."""
    if not 0 <= snr < np.inf:
        raise ValueError(f"snr must be zero or positive, got {snr!r}.")
    if schedule.design.shape[1] != len(patterns):
        raise ValueError(
            f"design has {schedule.design.shape[1]} conditions but U has {len(patterns)}: "
            "U needs a row and a column for each condition."
        )
    noise_sd = noise.std(axis=0)
    if not (varying := noise_sd > 0).any():
        raise ValueError("Every voxel of the noise is constant.")
    respond = _responder(schedule, patterns.shape[1], departures, rng)
    scale = snr / np.mean(respond(patterns).std(axis=0)[varying] / noise_sd[varying])
    return respond(scale * patterns), float(scale)


def _responder(
    schedule: Schedule, n_voxels: int, departures: Departures, rng: np.random.Generator
) -> Callable[[Array], Array]:
    """Draw the voxels' delays and the trials' heights; return the map from patterns to data."""
    if not (departures.delay or departures.delay_spread or departures.trial_spread):
        return lambda patterns: schedule.design @ patterns
    seconds = rng.normal(departures.delay, departures.delay_spread, n_voxels)
    steps = np.round(seconds / departures.tr * STEPS_PER_TR).astype(int)
    delays = np.unique(steps)
    time_courses = _time_courses(schedule, delays, departures.trial_spread, rng)

    def respond(patterns: Array) -> Array:
        response = np.empty((len(schedule.design), n_voxels))
        for delay, design in zip(delays, time_courses, strict=True):
            response[:, steps == delay] = design @ patterns[:, steps == delay]
        return response

    return respond


def _time_courses(
    schedule: Schedule, delays: Array, trial_spread: float, rng: np.random.Generator
) -> Array:
    """Return what the design would be at each delay, in steps of the fine grid."""
    if schedule.trials is not None:
        runs = [
            run.time_courses(rng.normal(1, trial_spread, len(run.onsets)), delays)
            for run in schedule.trials
        ]
        return np.concatenate(runs, axis=1)
    if trial_spread:
        raise ValueError(
            "trial_spread needs the trials' onsets, which a design matrix does not give. "
            "Omit either trial_spread or design."
        )
    return np.array([delayed(schedule.design, schedule.onsets, d / STEPS_PER_TR) for d in delays])
