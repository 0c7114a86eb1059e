"""A study's nuisance regressors: confounds that are checked against its runs, and drifts."""

from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ..._core.checks import check_positive
from ..._core.haemodynamics.hrf import Timing
from ..._core.typing import Array
from ..._core.warn import warn
from .._images.pairing import Pairing
from .._images.runs import RunImages, check_rows, listed
from .choice import Choice, non_steady_volumes, spikes, unremoved


def study_confounds(runs: RunImages, given: Any, choice: Choice, scan_onsets: Array) -> Array:
    """Return the confounds, with weights of their own in each run, and the removed volumes."""
    sources, names, lengths = _sources(runs, listed(given), scan_onsets)
    tables = []
    blocks = []
    kept = {run.name: run.kept for run in runs.images if run.kept is not None}
    for source, name, length in zip(sources, names, lengths, strict=True):
        table = choice.open(source, f"The confounds of {name}", length)
        if name in kept and len(table) == len(kept[name]):
            table = table.take_rows(kept[name])
        tables.append(table)
        if len(sources) == 1 < len(runs.lengths) and len(table) in runs.lengths:
            raise runs.pairing.miscounted(1, "confound files")
        check_rows(source, len(table), length, name)
        values = choice.take(table, "path" in getattr(source, "attrs", {})).to_numpy()
        flagged = unremoved(values, non_steady_volumes(table))
        blocks.append(np.hstack([values, spikes(flagged, length)]))
        if choice.strategy and choice.strategy.needs_denoised_image and "AROMA" not in name:
            cause = "ica_aroma='full' is for fMRIPrep's smoothAROMAnonaggr images"
            warn(f"{cause}. If {name} is not one, use 'basic'.")
    choice.warn_of_unmatched(tables)
    starts = np.cumsum([0, *lengths[:-1]])
    parts = (_by_run(x, scan_onsets - at) for x, at in zip(blocks, starts, strict=True))
    return block_diag(*(run for own in parts for run in own))


def drifts(high_pass: float, timing: Timing) -> Array:
    """Return a run's discrete cosines below the cut-off."""
    if check_positive(high_pass, "high_pass") >= 0.25 / timing.tr:
        raise ValueError(
            f"high_pass is in hertz, such as 0.01; {high_pass} would remove the signal."
        )
    orders = np.arange(1, int(2 * timing.duration * high_pass + 1e-9) + 1)
    phases = (timing.times - timing.times[0] + timing.tr / 2) / timing.duration
    return np.cos(np.pi * np.outer(phases, orders))


def _sources(
    runs: RunImages, sources: list[Any], scan_onsets: Array
) -> tuple[list[Any], list[str], list[int]]:
    """Return the sources in order, with the name and the length of what each must cover."""
    total = sum(runs.lengths)
    if len(sources) == 1 < len(runs.lengths):
        runs.pairing.check_shared(sources[0])
        runs.pairing.warn_if_sorted_as_text("confounds' rows")
        return sources, ["the runs"], [total]
    if len(sources) == len(scan_onsets) > len(runs.lengths):
        Pairing(sources).warn_if_sorted_as_text("design's runs")
        names = [f"run {number + 1}" for number in range(len(sources))]
        return sources, names, np.diff([*scan_onsets, total]).tolist()
    return runs.pairing.in_order(sources, "confound files"), runs.names, runs.lengths


def _by_run(block: Array, onsets: Array) -> list[Array]:
    """Split confounds that span several runs, leaving each run the columns that it uses."""
    parts = np.split(block, onsets[(onsets > 0) & (onsets < len(block))])
    return parts if len(parts) == 1 else [part[:, part.any(axis=0)] for part in parts]
