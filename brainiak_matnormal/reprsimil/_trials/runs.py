"""Each run's whitened data, and its trials' design under every candidate HRF.

Runs share only the priors and each voxel's noise level, HRF and gain. A mean response that they
shared would leak into the trials by their order, and let one run's noise predict another's.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._core.haemodynamics.response import Response
from ..._core.linalg import column_power
from ..._core.typing import Array
from ...matnormal._algebra.runs import Runs
from .._data.regressors import Regressors
from .._first_level.noise import WhiteData

#: A trial with less than this fraction of a typical trial's whitened power was hardly scanned.
LEAST_POWER = 0.01

#: Regressors whose cosine is this close to one are the same.
_SAME = 1e-6


@dataclass(frozen=True)
class TrialDesigns:
    """One run's whitened design under each candidate: a common response, and deviations from it.

    Attributes
    ----------
    axes : ndarray of shape (n_candidates, 1 + n_trials, n_timepoints)
        Orthonormal time courses: the sum of all trials, and the principal axes of what they have
        beyond that. An axis that the design lacks is zero.
    powers : ndarray of shape (n_candidates, 1 + n_trials)
        The variance along each axis that a unit of prior variance gives.
    to_trials : ndarray of shape (n_candidates, 1 + n_trials, n_trials)
        Turns the data along the axes into the trials' least-squares responses.
    """

    axes: Array
    powers: Array
    to_trials: Array

    @classmethod
    def of(cls, designs: Array) -> Self:
        """`designs` are candidates x time x trials."""
        common = designs.sum(axis=2, keepdims=True)
        length = np.maximum(np.linalg.norm(common, axis=1, keepdims=True), 1e-150)
        common_axis = common / length
        along_common = common_axis.swapaxes(1, 2) @ designs
        deviations = designs - common_axis @ along_common
        powers, directions = np.linalg.eigh(deviations.swapaxes(1, 2) @ deviations)
        is_seen = powers > 1e-8 * np.sum(designs**2, axis=(1, 2))[:, None]
        weights = directions / np.sqrt(np.where(is_seen, powers, np.inf))[:, None]
        axes = np.concatenate([common_axis, deviations @ weights], axis=2)
        # The common response is the rest of the data along its axis, whatever the deviations are.
        of_deviations = weights - along_common @ weights / length
        of_common = np.ones((designs.shape[2], 1)) / length
        to_trials = np.concatenate([of_common, of_deviations], axis=2)
        return cls(
            axes=np.ascontiguousarray(axes.swapaxes(1, 2), np.float32),
            powers=np.column_stack([length[:, 0, 0] ** 2, powers * is_seen]),
            to_trials=np.ascontiguousarray(to_trials.swapaxes(1, 2), np.float32),
        )


@dataclass(frozen=True)
class TrialRun:
    """A run that has trials.

    Attributes
    ----------
    trials : ndarray of shape (n_trials,)
        Their columns in the whole design.
    columns : slice
        Its time points in the whitened data.
    dof : int
        The time points that the fixed effects leave.
    power : ndarray of shape (n_trials,)
        Each trial's whitened sum of squares, under the subject's HRF.
    has_twin : ndarray of bool, shape (n_trials,)
        Whether another trial has the same regressor.
    """

    trials: Array
    columns: slice
    designs: TrialDesigns
    dof: int
    power: Array
    has_twin: Array

    @classmethod
    def of(cls, trials: Array, columns: slice, designs: Array, dof: int) -> Self:
        power = column_power(designs[0])
        unit_columns = designs[0] / np.sqrt(np.maximum(power, 1e-300))
        has_twin = np.sum(np.abs(unit_columns.T @ unit_columns) > 1 - _SAME, axis=0) > 1
        return cls(trials, columns, TrialDesigns.of(designs), dof, power, has_twin)


def whitened_runs(
    data: Array, regressors: Regressors, responses: list[Response]
) -> tuple[Array, Array, list[TrialRun]]:
    """Return voxels x time, whitened in time; each voxel's unit; and the runs that have trials.

    The unit is the voxel's standard deviation, or zero if it is constant.
    """
    every_run = regressors.runs.split(np.arange(len(data)))
    with_trials = [rows for rows in every_run if regressors.design[rows].any()]
    stops = np.cumsum([len(rows) for rows in with_trials])
    series = np.empty((data.shape[1], stops[-1]), np.float32)
    runs = []
    scales = []
    for rows, stop in zip(with_trials, stops, strict=True):
        trials = np.flatnonzero(regressors.design[rows].any(axis=0))
        of_run = _of_run(regressors, rows, trials)
        white = WhiteData.of(data[rows[0] : rows[-1] + 1], of_run.summed(), serial=True)
        columns = slice(stop - len(rows), stop)
        series[:, columns] = white.series
        scales.append(white.scale)
        designs = np.array([white.whitener(x.filtered(of_run.delayer)) for x in responses])
        runs.append(TrialRun.of(trials, columns, designs, of_run.dof))
    unit = np.sqrt(np.mean(np.square(scales), axis=0))
    for run, scale in zip(runs, scales, strict=True):
        series[:, run.columns] *= (scale / np.where(unit > 0, unit, np.inf))[:, None].astype("f4")
    return series, unit, runs


def _of_run(regressors: Regressors, rows: Array, trials: Array) -> Regressors:
    of_run = regressors.within(rows, Runs(np.zeros(1, int), len(rows))).of_columns(trials)
    if of_run.dof < 2:
        raise ValueError(
            f"The nuisance regressors leave nothing of the run that starts at row {rows[0]}. Leave "
            "that run out, or use fewer of them."
        )
    return of_run
