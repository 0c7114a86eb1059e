"""A study's nuisance regressors: confounds, checked against the runs, and cosine drifts."""

from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ..._core.checks import check_positive
from ..._core.haemodynamics.hrf import Timing
from ..._core.typing import Array
from ..._core.warn import warn
from .._images.pairing import Pairing
from .._images.runs import RunImages, check_rows, listed
from .choice import Choice, non_steady_volumes, spikes, volumes_without_spike


def study_confounds(runs: RunImages, confounds: Any, choice: Choice, scan_onsets: Array) -> Array:
    """Return the confounds as a block-diagonal matrix, so that each run has separate betas.

    A spike regressor is added for each non-steady-state volume that does not have one yet.
    """
    sources, names, lengths = _paired_sources(runs, listed(confounds), scan_onsets)
    uncensored = {run.name: run.kept for run in runs.images if run.kept is not None}
    tables = []
    blocks = []
    for source, name, length in zip(sources, names, lengths, strict=True):
        table = choice.open(source, f"The confounds of {name}", length)
        if name in uncensored and len(table) == len(uncensored[name]):
            table = table.take_rows(uncensored[name])
        tables.append(table)
        if len(sources) == 1 and len(runs.lengths) > 1 and len(table) in runs.lengths:
            raise runs.pairing.miscounted(1, "confound files")
        check_rows(source, len(table), length, name)
        is_from_read_confounds = "path" in getattr(source, "attrs", {})
        values = choice.take(table, is_chosen=is_from_read_confounds).to_numpy()
        flagged = volumes_without_spike(values, non_steady_volumes(table))
        blocks.append(np.hstack([values, spikes(flagged, length)]))
        if choice.strategy and choice.strategy.needs_denoised_image and "AROMA" not in name:
            warn(
                "ica_aroma='full' assumes images that fMRIPrep has already denoised "
                f"(smoothAROMAnonaggr). If {name} is not such an image, use ica_aroma='basic'."
            )
    choice.warn_of_unmatched(tables)
    starts = np.cumsum([0, *lengths[:-1]])
    run_blocks = []
    for block, start in zip(blocks, starts, strict=True):
        run_blocks += _split_by_run(block, scan_onsets - start)
    return block_diag(*run_blocks)


def drifts(high_pass: float, timing: Timing) -> Array:
    """Return one run's discrete cosine regressors, up to the cut-off `high_pass` in hertz."""
    if check_positive(high_pass, "high_pass") >= 0.25 / timing.tr:
        raise ValueError(
            f"high_pass is in hertz, such as 0.01. A cut-off of {high_pass} Hz would remove the "
            "signal along with the drifts."
        )
    n_cosines = int(2 * timing.duration * high_pass + 1e-9)
    orders = np.arange(1, n_cosines + 1)
    phases = (timing.times - timing.times[0] + timing.tr / 2) / timing.duration
    return np.cos(np.pi * np.outer(phases, orders))


def _paired_sources(
    runs: RunImages, sources: list[Any], scan_onsets: Array
) -> tuple[list[Any], list[str], list[int]]:
    """Return the tables in run order, with the name and number of volumes of what each covers."""
    n_volumes = sum(runs.lengths)
    n_images = len(runs.lengths)
    if len(sources) == 1 and n_images > 1:  # One table covers all runs.
        runs.pairing.check_shared(sources[0])
        runs.pairing.warn_if_sorted_as_text("confounds' rows")
        return sources, ["the runs"], [n_volumes]
    if len(sources) == len(scan_onsets) and len(sources) > n_images:  # An image has several runs.
        Pairing(sources).warn_if_sorted_as_text("design's runs")
        names = [f"run {number + 1}" for number in range(len(sources))]
        lengths = np.diff([*scan_onsets, n_volumes]).tolist()
        return sources, names, lengths
    return runs.pairing.in_order(sources, "confound files"), runs.names, runs.lengths


def _split_by_run(block: Array, onsets: Array) -> list[Array]:
    """Split confounds that span several runs, and drop the columns that are zero within a run."""
    inner_onsets = onsets[(onsets > 0) & (onsets < len(block))]
    run_blocks = np.split(block, inner_onsets)
    if len(run_blocks) == 1:
        return run_blocks
    return [run[:, run.any(axis=0)] for run in run_blocks]
