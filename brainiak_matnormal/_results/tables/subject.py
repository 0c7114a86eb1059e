"""The tables, maps and arrays that are written for one subject's RSA."""

from collections.abc import Sequence
from copy import copy
from itertools import combinations
from typing import Any

import numpy as np

from ..._analysis.subject_result import SubjectResult
from ..._core.typing import Array
from ...io import Regions
from ...io._hypotheses import Reading
from ...reprsimil import RegionPatternRSA, RegionRSA
from ..output import Maps, Matrix, OutputTable
from .comparison import item_table


def saved_model(result: Any) -> Any:
    """Return the model to save, or None for an RSA searchlight, whose maps hold the same values."""
    model = result.fit
    if result.is_mask:
        return model
    if isinstance(model, RegionRSA | RegionPatternRSA) and not result.is_atlas:
        return None
    return copy(model).set_params(checkpoint=None)


def similarity_or_empty(result: SubjectResult) -> Array:
    return np.empty((0, 0)) if result.similarity is None else result.similarity


def condition_table_as_json(result: SubjectResult) -> str | None:
    table = result.data.study.condition_table
    return None if table is None else table.to_json(orient="split", double_precision=15)


def pair_similarities_as_float32(result: SubjectResult) -> Array:
    return result.pair_similarities.astype(np.float32)


def similarity_matrix(result: SubjectResult) -> Matrix | None:
    """Return the fitted similarity or, for single trials, which have none, the cross-validated."""
    if result.similarity is None:
        return centred_products(result)
    return Matrix(result.conditions, result.similarity)


def centred_products(result: SubjectResult) -> Matrix | None:
    """Return the products of the centred patterns between runs, over their standard errors."""
    if result.crossvalidation is None or not result.has_pairs:
        return None
    return Matrix(result.conditions, result.crossvalidation.centred)


def intervals(result: SubjectResult) -> OutputTable:
    assert result.intervals is not None
    rows = rows_by_pair(result.conditions, [result.fit.C_, *result.intervals])
    return OutputTable(["first", "second", "similarity", "lower", "upper"], rows)


def rows_by_pair(conditions: Sequence[str], matrices: Sequence[Array]) -> list[list[Any]]:
    """Return a row for each pair of conditions: their names, and their entry in each matrix."""
    return [
        [conditions[i], conditions[j], *(matrix[i, j] for matrix in matrices)]
        for i, j in combinations(range(len(conditions)), 2)
    ]


def beta_volumes(result: SubjectResult) -> OutputTable:
    """Return the condition of each volume in the image of betas."""
    return OutputTable(["volume", "condition"], enumerate(result.fit.conditions_.tolist()))


def pair_volumes(result: Any) -> OutputTable:
    """Return the pair of conditions of each volume in the image of similarities."""
    pairs = enumerate(combinations(result.conditions, 2))
    return OutputTable(["volume", "first", "second"], ([volume, *pair] for volume, pair in pairs))


def pair_names(conditions: Sequence[str]) -> list[str]:
    return [" / ".join(pair) for pair in combinations(conditions, 2)]


def similarity_maps(result: SubjectResult) -> Maps:
    return Maps(result.pair_similarities, pair_names(result.conditions))


def items(result: SubjectResult) -> OutputTable:
    return item_table(result.comparison.item_scores, result.data.study.condition_table)


def hypothesis_moments(result: SubjectResult) -> list[Array]:
    return _moments(result.data.question.hypotheses, result.conditions)


def control_moments(result: SubjectResult) -> list[Array]:
    return _moments(result.data.question.controls, result.conditions)


def regions(result: SubjectResult) -> OutputTable:
    """Return each region's size, signal fraction, null test and similarities.

    Users' scripts may read these columns by position, so the corrected p-values, which came in a
    later release, have a table of their own.
    """
    model = result.fit
    test = result.response_test
    pvalues = np.full(len(model.regions), np.nan) if test is None else test.pvalue
    numbers = np.column_stack([model.signal_fraction_, pvalues, result.pair_similarities])
    rows = (
        [name, len(model.regions[region]), model.problems_.get(region, ""), *numbers[region]]
        for region, name in enumerate(_region_names(model.regions))
    )
    pairs = [] if result.similarity is None else pair_names(result.conditions)
    return OutputTable(["region", "voxels", "problem", "signal_fraction", "pvalue", *pairs], rows)


def corrected_pvalues(result: SubjectResult) -> OutputTable:
    rows = zip(_region_names(result.regions), result.response_test.corrected_pvalue, strict=True)
    return OutputTable(["region", "corrected_pvalue"], rows)


def hypotheses_overview(result: SubjectResult) -> OutputTable:
    header = ["hypothesis", "median_log_bf", "highest_log_bf", "spheres_led", "spheres_passing"]
    return OutputTable(header, result.hypotheses_overview)


def hypotheses_by_region(result: SubjectResult) -> OutputTable:
    comparison = result.comparison
    highest_log_bf = np.fmax.reduce(list(comparison.log_bf.values()))
    columns = "score", "pvalue", "corrected_pvalue", "share", "unique_score"
    rows = []
    for region, region_name in enumerate(_region_names(result.regions)):
        for hypothesis, log_bf in comparison.log_bf.items():
            is_best = int(log_bf[region] == highest_log_bf[region])
            statistics = [getattr(comparison, column)[hypothesis][region] for column in columns]
            rows.append([region_name, hypothesis, log_bf[region], is_best, *statistics])
    return OutputTable(["region", "hypothesis", "log_bf", "is_best", *columns], rows)


def _moments(readings: dict[str, Reading], conditions: list[str]) -> list[Array]:
    """Return the uncentred second-moment matrix of each hypothesis or control."""
    return [
        reading.hypothesis.matrices(conditions, centred=False)[0] for reading in readings.values()
    ]


def _region_names(atlas: Regions | None) -> list[Any]:
    """Return the regions' names. One that is only the region's label is returned as a number."""
    assert atlas is not None
    pairs = zip(atlas.names or [], np.asarray(atlas.labels), strict=True)
    return [label if name == str(label) else name for name, label in pairs]
