"""Null data: a subject's own noise, with no response to the design."""

import numpy as np

from ..linalg import column_blocks
from ..typing import Array, Seed


def without_response(
    data: Array, design: Array, beta: Array, scan_onsets: Array, seed: Seed
) -> tuple[Array, Array]:
    """Return the GLM's residuals, and the design circularly shifted within each run.

    The design is shifted because the residuals are nearly orthogonal to the original one. Fitting
    that to them would understate what chance gives.
    """
    rng = np.random.default_rng(seed)
    residuals = np.empty(data.shape, np.result_type(data, "f4"))
    for span in column_blocks(*data.shape):
        residuals[:, span] = data[:, span] - design @ beta[:, span]
    shifted_runs = []
    for run in np.split(design, scan_onsets[1:]):
        shift = round(len(run) * rng.uniform(0.25, 0.75))
        shifted_runs.append(np.roll(run, shift, axis=0))
    return residuals, np.vstack(shifted_runs)
