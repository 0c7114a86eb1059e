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
        """Decompose whitened `designs` of shape (n_candidates, n_timepoints, n_trials)."""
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
        deviations_to_trials = weights - along_common @ weights / length
        common_to_trials = np.ones((designs.shape[2], 1)) / length
        to_trials = np.concatenate([common_to_trials, deviations_to_trials], axis=2)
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
        The degrees of freedom that the fixed effects leave.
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
        return cls(
            trials=trials,
            columns=columns,
            designs=TrialDesigns.of(designs),
            dof=dof,
            power=power,
            has_twin=has_twin,
        )


def whitened_runs(
    data: Array, regressors: Regressors, responses: list[Response]
) -> tuple[Array, Array, list[TrialRun]]:
    """Return voxels x time, whitened in time; each voxel's unit; and the runs that have trials.

    The unit is the voxel's standard deviation, or zero if it is constant.
    """
    rows_by_run = regressors.runs.split(np.arange(len(data)))
    with_trials = [rows for rows in rows_by_run if regressors.design[rows].any()]
    stops = np.cumsum([len(rows) for rows in with_trials])
    series = np.empty((data.shape[1], stops[-1]), np.float32)
    runs = []
    scales = []
    for rows, stop in zip(with_trials, stops, strict=True):
        trials = np.flatnonzero(regressors.design[rows].any(axis=0))
        run_regressors = _run_regressors(regressors, rows, trials)
        white = WhiteData.of(data[rows[0] : rows[-1] + 1], run_regressors.summed(), serial=True)
        columns = slice(stop - len(rows), stop)
        series[:, columns] = white.series
        scales.append(white.scale)
        designs = np.array(
            [white.whitener(response.filtered(run_regressors.delayer)) for response in responses]
        )
        runs.append(TrialRun.of(trials, columns, designs, run_regressors.dof))
    unit = np.sqrt(np.mean(np.square(scales), axis=0))
    for run, scale in zip(runs, scales, strict=True):
        relative_scale = scale / np.where(unit > 0, unit, np.inf)
        series[:, run.columns] *= relative_scale[:, None].astype(np.float32)
    return series, unit, runs


def _run_regressors(regressors: Regressors, rows: Array, trials: Array) -> Regressors:
    """Return the regressors of the run at `rows`, with only its `trials`."""
    run_regressors = regressors.within(rows, Runs(np.zeros(1, int), len(rows))).of_columns(trials)
    if run_regressors.dof < 2:
        raise ValueError(
            "The nuisance regressors leave fewer than 2 degrees of freedom in the run that starts "
            f"at row {rows[0]}. Leave that run out, or use fewer nuisance regressors."
        )
    return run_regressors
