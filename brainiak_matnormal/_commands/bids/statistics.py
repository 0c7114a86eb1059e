"""What a subject leaves for the group, which then needs none of its data."""

from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._core.storage.saving import open_archive
from ..._core.typing import Array
from ..._report.figures import removed_volumes
from ...io import Patterns, Study
from ...io._hypotheses import Reading
from ...reprsimil import Hypothesis
from ..question import Question
from ..rsa.delay import common_tr
from ..rsa.findings import Findings, conditions_of
from .records import FORMAT

STATISTICS, CROSSVALIDATION = "statistics.npz", "crossvalidation.npz"

_BY_HYPOTHESIS = "log_bf", "score", "unique_score", "explained", "total"


def write_statistics(
    draft: Path, findings: Findings, study: Study | Patterns, question: Question
) -> None:
    conditions = conditions_of(study)
    arrays: dict[str, Any] = {"similarity": findings.similarity}
    if study.condition_table is not None:
        arrays["condition_table"] = study.condition_table.to_json(
            orient="split", double_precision=15
        )
    if findings.regions is not None:
        arrays |= _of_regions(findings)
    else:
        for name, readings in [
            ("hypotheses", question.hypotheses),
            ("controls", question.controls),
        ]:
            arrays[name] = [
                x.hypothesis.matrices(conditions, centred=False)[0] for x in readings.values()
            ]
        arrays |= {} if question.pairs is None else {"counted_pairs": question.pairs}
    np.savez_compressed(draft / STATISTICS, **arrays)
    if findings.summary:
        findings.summary.save(draft / CROSSVALIDATION)


def subject_summary(
    findings: Findings, study: Study | Patterns, question: Question
) -> dict[str, Any]:
    summary: dict[str, Any] = {
        "format": FORMAT,
        "conditions": conditions_of(study),
        "volumes": len(study.data),
        "voxels": study.data.shape[1],
        "signal_fraction": float(findings.signal_fraction),
        "pvalue": float(findings.pvalue),
        "readings": {name: one.description for name, one in question.hypotheses.items()},
        "controls": {name: one.description for name, one in question.controls.items()},
        "has_amplitude": question.has_amplitude,
    }
    if isinstance(study, Patterns):
        unknown: dict[str, Any] = {
            "delay": None,
            "has_confounds": False,
            "preprocessing": {},
            "warnings": [],
        }
        return summary | unknown | {"runs": len(set(study.run)), "removed_volumes": 0}
    return summary | {
        "runs": len(study.scan_onsets),
        "removed_volumes": len(removed_volumes(study)),
        "delay": float(findings.model.lag_ * common_tr(study)),
    }


def read_statistic(path: Path, name: str) -> Array:
    with open_archive(path) as archive:
        if name not in archive:
            raise ValueError(f"it is from an earlier release, and lacks {name}. Run it again.")
        return archive[name]


def read_question(path: Path, summary: dict[str, Any]) -> tuple[Question, pd.DataFrame | None]:
    """Return what the subject was asked, and the table of its conditions."""
    with open_archive(path) as archive:
        hypotheses, controls = (
            {
                name: Reading(Hypothesis(moment), text)
                for (name, text), moment in zip(
                    summary.get(words, {}).items(), archive.get(array, ()), strict=True
                )
            }
            for words, array in [("readings", "hypotheses"), ("controls", "controls")]
        )
        pairs, text = archive.get("counted_pairs"), archive.get("condition_table")
    options = {"orient": "split", "dtype": False, "convert_axes": False, "convert_dates": False}
    table = None if text is None else pd.read_json(StringIO(str(text)), **options)
    return Question(hypotheses, controls, summary.get("has_amplitude", False), pairs), table


def _of_regions(findings: Findings) -> dict[str, Any]:
    """Return arrays with a row for each region."""
    model, regions = findings.model, findings.model.regions
    matrices = getattr(model, "C_", np.empty((len(regions), 0, 0)))
    arrays = {
        "pairs": matrices[:, *np.triu_indices(matrices.shape[1], 1)].astype(np.float32),
        "signal_fraction": getattr(model, "signal_fraction_", np.full(len(regions), np.nan)),
    }
    if findings.response_scores is not None:
        arrays["response"] = findings.response_scores
    for name in _BY_HYPOTHESIS if findings.comparison else ():
        arrays[name] = np.column_stack(list(getattr(findings.comparison, name).values()))
    if regions.labels is not None:
        arrays |= {"regions": np.array(regions.names), "shown": regions.shown}
    return arrays
