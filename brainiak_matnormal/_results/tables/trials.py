"""The images and tables that ``trials`` writes."""

from itertools import product

import numpy as np

from ..._analysis.trials import TrialResult
from ..._core.typing import Array
from ..output import Maps, OutputTable


def events(result: TrialResult) -> OutputTable:
    rows = result.table.astype(object).where(result.table.notna(), np.nan)
    return OutputTable(list(rows), rows.to_numpy().tolist())


def betas(result: TrialResult) -> Maps:
    return _maps(result.fit.beta_, result)


def patterns(result: TrialResult) -> Maps:
    """Return the whitened patterns. Voxels in no region are zero, as nilearn accepts no NaN."""
    maps = _maps(result.fit.patterns_, result)
    np.nan_to_num(maps.values, copy=False)
    return maps


def decoding(result: TrialResult) -> OutputTable:
    assert result.decoding is not None
    table = result.decoding.table.reset_index()
    return OutputTable(list(table), table.to_numpy().tolist())


def confusions(result: TrialResult) -> OutputTable:
    """Return each region's confusion matrix, with a row for each true and predicted class."""
    assert result.decoding is not None
    pairs = list(product(result.decoding.classes, repeat=2))
    rows = (
        [region, *pair, count]
        for region, counts in result.decoding.confusions.items()
        for pair, count in zip(pairs, counts.ravel(), strict=True)
    )
    return OutputTable(["region", "true_class", "predicted_class", "trials"], rows)


def _maps(values: Array, result: TrialResult) -> Maps:
    """Return a map for each trial that could be estimated, in the order of ``trials.tsv``."""
    return Maps(values[result.table.index], list(result.table["trial"]))
