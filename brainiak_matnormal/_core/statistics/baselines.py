"""A warning about runs with different baselines, for models with one mean per voxel."""

import math

import numpy as np
from scipy.special import fdtri

from ..typing import Array
from ..warn import warn

#: This many voxels, evenly spread, are enough for the test.
_MOST_VOXELS = 2000


def warn_if_baselines_differ(series: Array, onsets: Array, name: str) -> None:
    """Warn if the runs' means differ by more than slow noise explains, and by enough to matter.

    `series` is time x voxels, and `onsets` is what `check_onsets` returns.
    """
    n_runs = len(onsets)
    dof = len(series) - len(onsets)
    if n_runs < 2 or dof < 2:
        return
    step = math.ceil(series.shape[1] / _MOST_VOXELS)
    sample = np.asarray(series[:, ::step], dtype=float)
    sample = sample[:, np.ptp(sample, axis=0) > 0]
    if not sample.size:
        return
    fraction, rho = _variance_between_runs(sample, onsets)
    f_ratios = fraction / np.maximum(1 - fraction, 1e-12) * dof / (n_runs - 1)
    f_ratios = f_ratios * (1 - rho) / (1 + rho)  # Correct for AR(1) noise.
    # Voxels may all move together, so their mean F ratio is judged as a single voxel's would be.
    if fraction.mean() > 0.01 and f_ratios.mean() > fdtri(n_runs - 1, dof, 0.999):
        warn(
            f"The runs of {name} differ in their means, which account for {fraction.mean():.0%} of "
            "a voxel's variance on average. This model has no baseline for each run, so it would "
            "treat those differences as signal: centre or z-score each run first."
        )


def _variance_between_runs(series: Array, onsets: Array) -> tuple[Array, Array]:
    """Return each voxel's fraction of variance between runs, and its lag-1 autocorrelation."""
    runs = [run - run.mean(axis=0) for run in np.split(series, onsets[1:])]
    within = np.sum(np.vstack(runs) ** 2, axis=0)
    lagged = sum(np.sum(run[1:] * run[:-1], axis=0) for run in runs)
    rho = np.clip(lagged / np.where(within > 0, within, 1), 0, 0.99)
    return 1 - within / (len(series) * series.var(axis=0)), rho
