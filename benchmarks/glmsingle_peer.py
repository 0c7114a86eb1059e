"""GLMsingle, where it can be imported. Its source is cvnlab/GLMsingle on GitHub."""

import contextlib
import importlib.util
import io
import tempfile
import warnings
from pathlib import Path

import numpy as np

IS_AVAILABLE = importlib.util.find_spec("glmsingle") is not None


def run_glmsingle(
    runs: list[np.ndarray],
    onsets: list[np.ndarray],
    labels: list[np.ndarray],
    duration: float,
    tr: float,
    folder: Path | None = None,
    **options,
) -> dict[str, np.ndarray]:
    """Return trials x voxels of types B, C and D, with its defaults. Its files stay in `folder`.

    Each run is time x voxels with its mean. Onsets are in seconds, and are rounded to the TR.
    """
    from glmsingle.glmsingle import GLM_single

    conditions = np.unique(np.concatenate(labels))
    designs = [np.zeros((len(run), len(conditions))) for run in runs]
    for design, times, names in zip(designs, onsets, labels, strict=True):
        design[np.round(times / tr).astype(int), np.searchsorted(conditions, names)] = 1
    saved = [0, 1, 1, 1] if folder else [0, 0, 0, 0]
    model = GLM_single({"wantfileoutputs": saved, "wantmemoryoutputs": [1, 1, 1, 1], **options})
    with (
        tempfile.TemporaryDirectory() as scratch,
        warnings.catch_warnings(action="ignore"),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        data = [run.T.astype("f4") for run in runs]
        output = str(folder or Path(scratch, "out"))
        fits = model.fit(designs, data, duration, tr, output, str(Path(scratch, "figures")))
    n_voxels = runs[0].shape[1]
    return {x: fits[f"type{x.lower()}"]["betasmd"].reshape(n_voxels, -1).T for x in "BCD"}
