"""Whole experiments: noise, simulated or real, with a response planted in it."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import as_columns, check_count, check_matrix, check_onsets
from .._core.linalg import cov_to_corr
from .._core.typing import Array, Seed
from ..matnormal._algebra.runs import Runs
from ._example_voxels import draw_sheet, sheet_coords
from ._patterns import check_truth, draw_fields, draw_patterns
from ._response import Departures, Schedule, response_at
from ._trials import draw_trials

#: The length of a run in BrainIAK's example.
_RUN_LENGTH = 186


@dataclass(frozen=True)
class Experiment:
    """Simulated data and the truth behind them.

    Attributes
    ----------
    data : ndarray of shape (n_timepoints, n_voxels)
    design : ndarray of shape (n_timepoints, n_conditions)
    scan_onsets : ndarray of shape (n_runs,)
    U : ndarray of shape (n_conditions, n_conditions)
        The covariance of a voxel's responses, up to that voxel's scale.
    beta : ndarray of shape (n_conditions, n_voxels)
        The patterns. If the response follows the design, ``data - design @ beta`` is the noise.
    voxel_snr : ndarray of shape (n_voxels,)
        The scale of each voxel's responses relative to its noise.
    sigma, rho : ndarray of shape (n_voxels,), or None for supplied noise
        The innovation standard deviation and AR(1) coefficient of the noise.
    coords : ndarray of shape (n_voxels, n_dimensions), or None from `plant_signal`
    intensity : ndarray of shape (n_voxels,), or None for supplied noise
        The baseline of each voxel.
    response : ndarray of shape (n_timepoints, n_voxels)
        What was added to the noise.
    """

    data: Array
    design: Array
    scan_onsets: Array
    U: Array
    beta: Array
    voxel_snr: Array
    sigma: Array | None = None
    rho: Array | None = None
    coords: Array | None = None
    intensity: Array | None = None
    response: Array | None = None

    @property
    def C(self) -> Array:
        """The true similarity matrix: `U` as correlations."""
        return cov_to_corr(self.U)


def simulate_rsa(
    n_voxels: int = 400,
    n_runs: int = 2,
    snr: float = 0.4,
    *,
    U: ArrayLike | None = None,
    design: ArrayLike | None = None,
    random_state: Seed = None,
    delay: float = 0.0,
    delay_spread: float = 0.0,
    trial_spread: float = 0.0,
    smoothness: float = 0.0,
    noise: ArrayLike | None = None,
    coords: ArrayLike | None = None,
    tr: float = 2.4,
    spacing: float = 6.0,
) -> Experiment:
    """Simulate an experiment: by default that of BrainIAK's BRSA example.

    There, voxels lie on a square sheet. Noise is smooth in space and AR(1) in time, with
    a level and a coefficient for each voxel. The SNR varies smoothly with position
    and with baseline intensity. The response is exactly what the design says, unless you
    give it a delay or a spread.

    Parameters
    ----------
    n_voxels, n_runs : int
    snr : float
        The mean over voxels of the signal's standard deviation over the noise's.
    U : array-like of shape (n_conditions, n_conditions), optional
        The truth. By default `example_covariance`.
    design : array-like of shape (run_length, n_conditions), optional
        The design of one run, repeated in each. By default each run draws its own
        `event_design` of 186 time points.
    random_state : int, Generator or None
    delay, delay_spread : float, default 0
        Seconds by which the response is later than the design: the mean and the standard
        deviation over voxels. Each voxel's is rounded to a 24th of `tr`.
    trial_spread : float, default 0
        The standard deviation of the trials' heights, whose mean is one. All voxels share a
        trial's height. It cannot be combined with `design`.
    smoothness : float, default 0
        The standard deviation of the Gaussian that blurs the patterns, in the units of `coords`.
    noise : array-like of shape (n_timepoints, n_voxels), optional
        Your own noise, used as in `plant_signal`. It is cut into `n_runs` runs of nearly equal
        length, and its columns take the place of `n_voxels`.
    coords : array-like of shape (n_voxels, n_dimensions), optional
        Where the voxels of `noise` lie. By default they fill a square sheet row by row.
    tr, spacing : float
        As in `event_design`. With a `design`, `tr` only turns the delays into time points, and
        `spacing` has no effect.

    Returns
    -------
    Experiment
    """
    rng = np.random.default_rng(random_state)
    departures = Departures(delay, delay_spread, trial_spread, smoothness, tr)
    cov = check_truth(U)
    n_runs = check_count(n_runs, "n_runs")
    user_noise = None
    if noise is not None:
        user_noise = check_matrix(noise, "noise", "time x voxels").astype(float)
    if design is None:
        times = np.arange(n_runs * _RUN_LENGTH if user_noise is None else len(user_noise))
        lengths = map(len, np.array_split(times, n_runs))
        schedule = Schedule.of([draw_trials(len(cov), n, rng, tr, 1.0, spacing) for n in lengths])
    else:
        one_run = check_matrix(design, "design")
        schedule = Schedule(np.tile(one_run, (n_runs, 1)), len(one_run) * np.arange(n_runs))
    if user_noise is not None:
        places = _check_coords(coords, user_noise.shape[1])
        return replace(
            _plant(user_noise, schedule, cov, snr, places, departures, rng), coords=places
        )
    if coords is not None:
        raise ValueError(
            "coords gives the positions of the voxels in your own noise, so pass noise too."
        )
    return _simulate(check_count(n_voxels, "n_voxels"), schedule, cov, snr, departures, rng)


def plant_signal(
    noise: ArrayLike,
    snr: float = 0.4,
    *,
    U: ArrayLike | None = None,
    design: ArrayLike | None = None,
    scan_onsets: ArrayLike | None = None,
    random_state: Seed = None,
) -> Experiment:
    """Add responses with a known covariance to real noise, such as a resting scan.

    Parameters
    ----------
    noise : array-like of shape (n_timepoints, n_voxels)
        Constant voxels stay constant.
    snr : float
        The mean, over the other voxels, of the signal's standard deviation over
        the noise's within runs. Voxels vary about it with a half-normal spread.
    U : array-like of shape (n_conditions, n_conditions), optional
        The truth. By default `example_covariance`.
    design : array-like of shape (n_timepoints, n_conditions), optional
        By default each run draws its own `event_design`.
    scan_onsets : array-like of shape (n_runs,), optional
    random_state : int, Generator or None

    Returns
    -------
    Experiment
    """
    rng = np.random.default_rng(random_state)
    background = check_matrix(noise, "noise").astype(float)
    runs = Runs(check_onsets(scan_onsets, len(background)), len(background))
    cov = check_truth(U)
    if design is None:
        schedule = Schedule.of([draw_trials(len(cov), n, rng) for n in runs.lengths])
    else:
        schedule = Schedule(check_matrix(design, "design").astype(float), runs.onsets)
    coords = sheet_coords(background.shape[1])
    return _plant(background, schedule, cov, snr, coords, Departures(), rng)


def _simulate(
    n_voxels: int,
    schedule: Schedule,
    cov: Array,
    snr: float,
    departures: Departures,
    rng: np.random.Generator,
) -> Experiment:
    n_runs = len(schedule.onsets)
    sheet = draw_sheet(n_voxels, n_runs, len(schedule.design) // n_runs, rng)
    amplitude = sheet.sigma * sheet.strength
    beta = draw_patterns(cov, amplitude, sheet.coords, departures.smoothness, rng)
    response, scale = response_at(snr, beta, sheet.noise, schedule, departures, rng)
    return Experiment(
        data=sheet.noise + sheet.intensity + response,
        design=schedule.design,
        scan_onsets=schedule.onsets,
        U=cov,
        beta=scale * beta,
        voxel_snr=scale * sheet.strength,
        sigma=sheet.sigma,
        rho=sheet.rho,
        coords=sheet.coords,
        intensity=sheet.intensity,
        response=response,
    )


def _plant(
    noise: Array,
    schedule: Schedule,
    cov: Array,
    snr: float,
    coords: Array,
    departures: Departures,
    rng: np.random.Generator,
) -> Experiment:
    design = schedule.design
    onsets = schedule.onsets
    if len(design) != len(noise):
        raise ValueError(f"design has {len(design)} time points but noise has {len(noise)}.")
    centred = Runs(onsets, len(noise)).center_exactly(noise)
    strength = np.abs(draw_fields(1, coords, departures.smoothness, rng)[0])
    beta = draw_patterns(cov, centred.std(axis=0) * strength, coords, departures.smoothness, rng)
    response, scale = response_at(snr, beta, centred, schedule, departures, rng)
    return Experiment(
        noise + response, design, onsets, cov, scale * beta, scale * strength, response=response
    )


def _check_coords(coords: ArrayLike | None, n_voxels: int) -> Array:
    if coords is None:
        return sheet_coords(n_voxels)
    places = check_matrix(as_columns(coords, "coords"), "coords").astype(float)
    if len(places) != n_voxels:
        raise ValueError(f"coords has {len(places)} voxels but noise has {n_voxels}.")
    return places
