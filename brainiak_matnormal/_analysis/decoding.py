"""Leave-one-run-out decoding in each region, and the distance test that gives its significance.

Trials of a run are not exchangeable, so permuting their labels would not give a valid p-value.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn.metrics import confusion_matrix
from sklearn.model_selection import LeaveOneGroupOut, cross_val_predict
from sklearn.neighbors import NearestCentroid

from .._core.statistics.corrections import holm
from .._core.typing import Array
from .._core.warn import warn
from ..io._tables.table import Table
from ..reprsimil import MNTrials, PatternRSA


@dataclass(frozen=True)
class Decoding:
    """The decoding of one `column` of the events.

    Attributes
    ----------
    table : DataFrame
        For each region, its ``voxels``, ``accuracy``, ``chance``, ``pvalue`` and
        ``corrected_pvalue``. The accuracy is balanced: it is averaged over classes.
    confusions : dict of region to ndarray of shape (n_classes, n_classes)
        Counts of trials, with the true class in rows and the predicted class in columns.
    """

    column: str
    classes: list[str]
    table: pd.DataFrame
    confusions: dict[str, Array]


def check_decodable(trials: pd.DataFrame, column: str) -> None:
    """Raise, before the slow fit, if `column` cannot be decoded across runs."""
    labels = _labels(trials, column)
    runs = trials["run"][labels.index]
    n_runs = runs.groupby(labels).nunique()
    if len(n_runs) < 2:
        raise ValueError(f"--decode needs two classes or more, but {column} has {len(n_runs)}.")
    if n_runs.min() < 2:
        raise ValueError(
            f"The {column} {n_runs.idxmin()!r} occurs in only one run, so it cannot be decoded in "
            "another. Leave such trials out with --trials, or decode a column whose values repeat."
        )
    if labels.groupby(runs).nunique().max() < 2:
        raise ValueError(
            f"Each run has only one value of {column}, so its effect is confounded with the run's "
            "baseline. Decode a column that varies within runs."
        )
    n_unlabelled = len(trials) - len(labels)
    if n_unlabelled:
        warn(f"{n_unlabelled} trials have no value for {column}, and are not decoded.")


def decode(
    model: MNTrials, trials: pd.DataFrame, column: str, regions: dict[str, Array]
) -> Decoding:
    """Decode `column` in each region, and test the crossnobis distances between its classes."""
    labels = _labels(trials, column)
    rows = labels.index.to_numpy()
    runs = trials["run"][rows].to_numpy()
    classes = sorted(set(labels))
    confusions = {}
    pvalues = {}
    for name, voxels in regions.items():
        predicted = _predicted(model.patterns_[np.ix_(rows, voxels)], labels.to_numpy(), runs)
        confusions[name] = confusion_matrix(labels, predicted, labels=classes)
        pvalues[name] = _pair_pvalues(model.beta_[np.ix_(rows, voxels)], labels.to_numpy(), runs)
    pair_pvalues = np.array(list(pvalues.values()))  # Regions x pairs of classes.
    corrected_over_all = holm(pair_pvalues.ravel()).reshape(pair_pvalues.shape)
    recalls = [np.diag(counts) / counts.sum(axis=1) for counts in confusions.values()]
    columns = {
        "voxels": [len(voxels) for voxels in regions.values()],
        "accuracy": [np.mean(recall) for recall in recalls],
        "chance": 1 / len(classes),
        "pvalue": [np.fmin.reduce(holm(pairs)) for pairs in pair_pvalues],
        "corrected_pvalue": np.fmin.reduce(corrected_over_all, axis=1),
    }
    table = pd.DataFrame(columns, pd.Index(list(regions), name="region"))
    return Decoding(column, classes, table, confusions)


def _labels(trials: pd.DataFrame, column: str) -> pd.Series:
    """Return the classes as text, for the trials that have one."""
    column_index = Table.from_memory(trials[:1], "The events").find(column)
    values = trials.iloc[:, column_index].dropna()
    return values.map(lambda value: value if isinstance(value, str) else f"{value:.15g}")


def _predicted(patterns: Array, labels: Array, runs: Array) -> Array:
    """Predict each trial's class as the nearest class mean of the other runs.

    The patterns are whitened, so this is linear discriminant analysis.
    """
    centred = patterns - pd.DataFrame(patterns).groupby(runs).transform("mean").to_numpy()
    # NearestCentroid warns about within-class variances, which are not used here.
    with warnings.catch_warnings(action="ignore"):
        folds = LeaveOneGroupOut()
        return cross_val_predict(NearestCentroid(), centred, labels, groups=runs, cv=folds)


def _pair_pvalues(betas: Array, labels: Array, runs: Array) -> Array:
    """Return the p-value of each crossnobis distance, as the ``patterns`` command would."""
    return PatternRSA().crossvalidate(betas, labels, runs).test_distances()["pvalue"].to_numpy()
