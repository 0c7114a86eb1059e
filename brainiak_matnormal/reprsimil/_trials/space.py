"""Whitening a region's time series in space, by the residuals of the single-trial GLM."""

import numpy as np

from ..._core.linalg import column_blocks
from ..._core.typing import Array
from .._first_level.components import Components
from .._first_level.whitening import Whitening
from .runs import TrialRun


def whiten_in_space(series: Array, runs: list[TrialRun], voxels: Array) -> None:
    """Spatially whiten the rows `voxels` of `series` (voxels x time) in place, as one region."""
    rank = sum(int(np.count_nonzero(run.designs.powers[0])) for run in runs)
    total_dof = sum(run.dof for run in runs)
    # With few residuals, the fit stands in for them, as in the tests between runs.
    fitted_fraction = 1 / (1 + max(total_dof - rank, 0))
    dof = max(total_dof - (1 - fitted_fraction) * rank, 1)

    # A copy of a whole brain would not fit in memory, so the fitted response is scaled down in
    # place while the components are found, and then scaled up again.
    region = series if len(voxels) == len(series) else series[voxels]
    _scale_fit(region, runs, np.sqrt(fitted_fraction))
    region /= np.sqrt(np.maximum(np.einsum("vt,vt->v", region, region) / dof, 1e-12))[:, None]
    components = Components.of(region[None], dof, None, has_all_maps=True)
    _scale_fit(region, runs, 1 / np.sqrt(fitted_fraction))

    whitening = Whitening.of(components, dof, 1 - fitted_fraction, ridge=np.zeros((1, 1)))
    [maps] = components.maps.astype(np.float32)
    removed = 1 - np.sqrt(whitening.weights[0, : maps.shape[1], None], dtype=np.float32)
    courses = removed * (maps.T @ region)
    for block in column_blocks(*region.T.shape):
        region[block] -= maps[block] @ courses
    if region is not series:
        series[voxels] = region


def _scale_fit(region: Array, runs: list[TrialRun], factor: float) -> None:
    """Multiply each voxel's fitted response, under the subject's HRF, by `factor` in place."""
    for run in runs:
        axes = run.designs.axes[0]
        for block in column_blocks(axes.shape[1], len(region)):
            values = region[block, run.columns]
            values += np.float32(factor - 1) * (values @ axes.T) @ axes
