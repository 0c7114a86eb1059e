"""Trials in random order, and the haemodynamic response to them."""

from dataclasses import dataclass

import numpy as np

from .._core.checks import check_count, check_positive
from .._core.typing import Array, Seed

#: Responses are computed on a grid this much finer than the volumes.
STEPS_PER_TR = 24


def event_design(
    n_conditions: int = 16,
    n_runs: int = 1,
    run_length: int = 186,
    *,
    tr: float = 2.4,
    duration: float = 1.0,
    spacing: float = 6.0,
    random_state: Seed = None,
) -> Array:
    """Draw jittered trials in random order, and convolve them with BrainIAK's HRF.

    Parameters
    ----------
    n_conditions, n_runs : int
    run_length : int
        Time points in each run.
    tr : float
        Seconds between time points.
    duration, spacing : float
        Seconds that a trial lasts, and mean seconds between onsets. Long trials,
        such as ``duration=16, spacing=28``, make a block design.
    random_state : int, Generator or None

    Returns
    -------
    ndarray of shape (n_runs * run_length, n_conditions)
    """
    rng = np.random.default_rng(random_state)
    lengths = [run_length] * check_count(n_runs, "n_runs")
    runs = [draw_trials(n_conditions, n, rng, tr, duration, spacing) for n in lengths]
    return np.vstack([run.time_courses()[0] for run in runs])


@dataclass(frozen=True)
class Trials:
    """One run's trials: an onset in seconds and a condition for each."""

    onsets: Array
    conditions: Array
    duration: float
    run_length: int
    tr: float

    def time_courses(self, heights: Array | None = None, delays: Array | None = None) -> Array:
        """Return (n_delays, run_length, n_conditions), for `delays` in steps of the fine grid."""
        from brainiak.utils import fmrisim

        heights = np.ones(len(self.onsets)) if heights is None else heights
        delays = np.zeros(1, dtype=int) if delays is None else delays
        # fmrisim truncates resolution * tr, so keep the product just above a whole number.
        resolution = (STEPS_PER_TR + 1e-9) / self.tr
        seconds = (self.run_length + 1) * self.tr + max(-delays.min(), 0) / resolution
        members = (self.conditions == condition for condition in np.unique(self.conditions))
        boxcars = [
            fmrisim.generate_stimfunction(
                list(self.onsets[is_member]),
                [self.duration],
                seconds,
                heights[is_member],
                None,
                resolution,
            )
            for is_member in members
        ]
        fine = fmrisim.convolve_hrf(
            np.hstack(boxcars), self.tr / STEPS_PER_TR, "double_gamma", False, resolution
        )
        steps = STEPS_PER_TR * np.arange(self.run_length) + STEPS_PER_TR // 2 - delays[:, None]
        return fine[np.maximum(steps, 0)] * (steps >= 0)[..., None] / resolution


def draw_trials(
    n_conditions: int,
    run_length: int,
    rng: np.random.Generator,
    tr: float = 2.4,
    duration: float = 1.0,
    spacing: float = 6.0,
) -> Trials:
    """Draw one run. The arguments are those of `event_design`."""
    check_count(n_conditions, "n_conditions")
    seconds = check_count(run_length, "run_length") * check_positive(tr, "tr")
    if check_positive(duration, "duration") > check_positive(spacing, "spacing"):
        raise ValueError(f"Trials of duration={duration} s overlap at spacing={spacing} s.")
    n_trials = int(seconds / spacing) - 1  # The last slot lets the response die down.
    if n_trials < n_conditions:
        raise ValueError(
            f"A run of {seconds:g} s holds {max(n_trials, 0)} trials at spacing={spacing} s, "
            f"fewer than the {n_conditions} conditions."
        )
    onsets = spacing * np.arange(n_trials) + rng.uniform(0, spacing - duration, n_trials)
    conditions = rng.permutation(np.resize(rng.permutation(n_conditions), n_trials))
    return Trials(onsets, conditions, duration, run_length, tr)
