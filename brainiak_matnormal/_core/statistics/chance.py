"""Data like a subject's own, but with no response to their design."""

import numpy as np

from ..linalg import column_blocks
from ..typing import Array, Seed


def without_response(
    data: Array, design: Array, beta: Array, scan_onsets: Array, seed: Seed
) -> tuple[Array, Array]:
    """Return the data less their fitted response, and the design shifted within each run.

    The residuals hold too little of the design itself, and so would flatter it.
    """
    rng = np.random.default_rng(seed)
    residuals = np.empty(data.shape, np.result_type(data, "f4"))
    for span in column_blocks(*data.shape):
        residuals[:, span] = data[:, span] - design @ beta[:, span]
    runs = np.split(design, scan_onsets[1:])
    shifts = (round(len(run) * rng.uniform(0.25, 0.75)) for run in runs)
    return residuals, np.vstack([np.roll(x, by, 0) for x, by in zip(runs, shifts, strict=True)])
