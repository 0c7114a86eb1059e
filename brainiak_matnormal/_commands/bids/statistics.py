"""The arrays that a subject leaves for the group, which then needs none of its data."""

from pathlib import Path
from typing import Any

import numpy as np

from ..._core.storage.saving import open_archive
from ..._core.typing import Array
from ...io import Study
from ...reprsimil import MNRSA
from ..hypotheses import Readings, bare
from ..rsa.findings import Findings

STATISTICS, CROSSVALIDATION = "statistics.npz", "crossvalidation.npz"


def write_statistics(draft: Path, findings: Findings, study: Study, readings: Readings) -> None:
    model, conditions, data = findings.model, list(study.design), study.data
    arrays: dict[str, Any] = {"similarity": findings.similarity}
    if readings:
        arrays["hypotheses"] = np.vstack([x.matrices(conditions) for x in bare(readings).values()])
    if findings.regions is not None:
        arrays |= _of_regions(findings)
        is_used = np.zeros(data.shape[1], bool)
        for place, region in enumerate(findings.regions):
            is_used[region] |= place not in model.problems_
        data = data if is_used.all() else data[:, is_used]
    np.savez_compressed(draft / STATISTICS, **arrays)
    summary = MNRSA(n_nureg=model.n_nureg, lag=model.lag_, shape=model.shape_).crossvalidate(
        data, *study.arrays[1:]
    )
    summary.save(draft / CROSSVALIDATION)


def read_statistic(path: Path, name: str) -> Array:
    with open_archive(path) as archive:
        return archive[name]


def _of_regions(findings: Findings) -> dict[str, Any]:
    """Return arrays with a row for each region."""
    model = findings.model
    pairs = model.C_[:, *np.triu_indices(model.C_.shape[1], 1)].astype(np.float32)
    arrays = {"pairs": pairs, "signal_fraction": model.signal_fraction_}
    if findings.response_scores is not None:
        arrays["response"] = findings.response_scores
    if comparison := findings.comparison:
        arrays["log_bf"] = np.column_stack(list(comparison.log_bf.values()))
        arrays["score"] = np.column_stack(list(comparison.score.values()))
    if model.regions.labels is not None:
        arrays |= {"regions": np.array(model.regions.names), "shown": model.regions.shown}
    return arrays
