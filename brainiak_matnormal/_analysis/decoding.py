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
        ``corrected_pvalue``. The accuracy is balanced: the mean of the classes' own.
    confusions : dict of region to ndarray of shape (n_classes, n_classes)
        How many trials of each class, in rows, were taken for each class.
    """

    column: str
    classes: list[str]
    table: pd.DataFrame
    confusions: dict[str, Array]


def check_decodable(trials: pd.DataFrame, column: str) -> None:
    """Refuse before the fit a column whose classes cannot be told apart between runs."""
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
            f"Each run has only one {column}, which cannot be told from that run's baseline."
        )
    if n_unlabelled := len(trials) - len(labels):
        warn(f"{n_unlabelled} trials have no {column}, and are not decoded.")


def decode(
    model: MNTrials, trials: pd.DataFrame, column: str, regions: dict[str, Array]
) -> Decoding:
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
    of_pairs = np.array(list(pvalues.values()))
    columns = {
        "voxels": [len(voxels) for voxels in regions.values()],
        "accuracy": [np.mean(np.diag(x) / x.sum(axis=1)) for x in confusions.values()],
        "chance": 1 / len(classes),
        "pvalue": [np.fmin.reduce(holm(pairs)) for pairs in of_pairs],
        "corrected_pvalue": np.fmin.reduce(holm(of_pairs.ravel()).reshape(of_pairs.shape), axis=1),
    }
    table = pd.DataFrame(columns, pd.Index(list(regions), name="region"))
    return Decoding(column, classes, table, confusions)


def _labels(trials: pd.DataFrame, column: str) -> pd.Series:
    """Return the classes as text, for the trials that have one."""
    place = Table.from_memory(trials[:1], "The events").find(column)
    values = trials.iloc[:, place].dropna()
    return values.map(lambda value: value if isinstance(value, str) else f"{value:.15g}")


def _predicted(patterns: Array, labels: Array, runs: Array) -> Array:
    """The patterns are whitened, so the nearest mean is a linear discriminant."""
    centred = patterns - pd.DataFrame(patterns).groupby(runs).transform("mean").to_numpy()
    with warnings.catch_warnings(action="ignore"):  # It is of variances that are not used here.
        folds = LeaveOneGroupOut()
        return cross_val_predict(NearestCentroid(), centred, labels, groups=runs, cv=folds)


def _pair_pvalues(betas: Array, labels: Array, runs: Array) -> Array:
    """These are what ``patterns`` gives for the same betas."""
    return PatternRSA().crossvalidate(betas, labels, runs).test_distances()["pvalue"].to_numpy()
