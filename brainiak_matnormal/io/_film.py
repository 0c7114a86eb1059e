"""Clean runs that have no design, for alignment: regress out confounds and z-score each voxel."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import orth

from .._core.linalg import column_blocks, zscore_rows
from .._core.typing import Array
from ._confounds import drifts, study_confounds
from ._confounds.choice import Choice
from ._images import RunImages, read_timing
from ._images.formats.stack import ImageSeries


@dataclass(frozen=True)
class Cleaner:
    """What is regressed out of each run, and whether its voxels are then z-scored."""

    choice: Choice
    high_pass: float | None
    tr: float | None
    zscores: bool

    def nuisance(self, run: ImageSeries, confounds: Any) -> Array:
        """Return a run's nuisance regressors. `confounds` is its confounds table, or None."""
        columns = [np.empty((run.length, 0))]
        if confounds is not None:
            scan_onsets = np.zeros(1, int)
            columns.append(study_confounds(RunImages([run]), [confounds], self.choice, scan_onsets))
        elif self.choice:
            raise ValueError(
                f"Confound columns or a strategy were named, but {run.name} has no confounds file."
            )
        if self.high_pass is not None:
            columns.append(drifts(self.high_pass, read_timing(run, self.tr, start_time=0.0)))
        return np.hstack(columns)

    def cleaned(self, data: Array, nuisance: Array) -> Array:
        """Regress the nuisance out of time x voxels, and return the residuals as voxels x time.

        Unless they are z-scored, the voxels keep their means.
        """
        basis = orth(nuisance - nuisance.mean(axis=0)) if nuisance.shape[1] else nuisance
        if basis.shape[1] >= len(data) - 2:
            raise ValueError(
                f"{basis.shape[1]} confounds leave too few degrees of freedom in a run of "
                f"{len(data)} volumes. Use fewer confounds."
            )
        series = np.empty(data.shape[::-1], data.dtype)
        for span in column_blocks(*data.shape):
            block = data[:, span].T.astype(float)
            block -= (block - block[:, :1]) @ basis @ basis.T
            series[span] = zscore_rows(block) if self.zscores else block
        return series
