"""Experiments 3 and 4: shared responses for reconstruction, and for classification."""

import warnings
from argparse import Namespace
from collections.abc import Callable
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.linalg import polar
from sklearn.decomposition import FastICA
from sklearn.exceptions import ConvergenceWarning

from brainiak_matnormal.metrics import time_segment_matching

from .. import srm
from .cells import run_cell
from .results import add_legend, draw_bars, write_figure, write_table

_N_SCENES = 50


class GroupICA:
    """Independent time courses of the stacked subjects.

    Projections are orthonormal, as DP-SRM's are. Least-squares ones align far worse.
    """

    def __init__(self, features: int) -> None:
        self.features = features

    def fit(self, subjects: list[np.ndarray]) -> "GroupICA":
        ica = FastICA(self.features, max_iter=1000, random_state=0)
        # Nearly Gaussian sources leave the rotation unsettled, but not the span.
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            self.s_ = ica.fit_transform(np.vstack(subjects).T).T
        self.w_ = [polar(x @ self.s_.T)[0] for x in subjects]
        return self


METHODS = {"ICA": GroupICA} | srm.METHODS


def reconstruction(options: Namespace) -> None:
    datasets = ["Sherlock", "Partly Cloudy"] if options.full else ["Partly Cloudy"]
    cells = _by_subject(reconstruction_cell, datasets, options)
    free = cells.query("method == 'SRM'").assign(method="SRM, free map", error=lambda x: x["free"])
    cells = pd.concat([cells, free]).drop(columns="free")
    figure = Figure(figsize=(6.6 * len(datasets), 3.4), layout="constrained")
    for ax, data in zip(figure.subplots(1, len(datasets), squeeze=False)[0], datasets, strict=True):
        draw_bars(ax, cells[cells["data"] == data], "features", "error", data)
    add_legend(ax)
    write_table("reconstruction", _means_and_spreads(cells))
    write_figure("reconstruction", figure)


def reconstruction_cell(data_dir: Path, data: str, features: int, method: str) -> dict:
    """Fit on all subjects but one, map the shared response to that one, and measure the rest.

    As in the paper, SRM's map is orthonormal and the others' are free. "free" gives SRM's shared
    response a free map too, which compares the responses alone.
    """
    subjects = srm.real_halves(data_dir)[data][0]
    errors: dict[str, list[float]] = {"error": [], "free": []}
    for index, x in enumerate(subjects):
        model = METHODS[method](features).fit(subjects[:index] + subjects[index + 1 :])
        free = x @ np.linalg.pinv(model.s_)
        own = model.transform_subject(x) if method == "SRM" else free
        for values, loadings in zip(errors.values(), (own, free), strict=True):
            values.append(float(np.mean((x - loadings @ model.s_) ** 2)))
    return errors


def classification(options: Namespace) -> None:
    cells = _by_subject(classification_cell, ["Sherlock"], options)
    figure = Figure(figsize=(13.2, 3.4), layout="constrained")
    recall, matching = figure.subplots(1, 2)
    draw_bars(recall, cells, "features", "recall", "Recalled scenes classified")
    draw_bars(matching, cells, "features", "matching", "Time segments matched")
    recall.axhline(1 / _N_SCENES, color="k", linestyle="--", linewidth=1, label="chance")
    add_legend(recall)
    write_table("classification", _means_and_spreads(cells))
    write_figure("classification", figure)


def classification_cell(data_dir: Path, data: str, features: int, method: str) -> dict:
    """Fit on the film's first run; decode recalled scenes, and match segments of the second run."""
    train, test = srm.real_halves(data_dir)[data]
    projections = METHODS[method](features).fit(train).w_
    recall = srm.recall_decoding(data_dir, projections)
    matching = time_segment_matching([w.T @ x for w, x in zip(projections, test, strict=True)])
    return {"recall": recall.tolist(), "matching": matching.tolist()}


def _by_subject(compute: Callable, datasets: list[str], options: Namespace) -> pd.DataFrame:
    """Return a row for each cell and subject."""
    grid = product(datasets, (10, 30, 50) if options.full else [10], METHODS)
    cells = (run_cell(compute, options.data, data=d, features=k, method=m) for d, k, m in grid)
    return pd.concat(map(pd.DataFrame, cells))


def _means_and_spreads(cells: pd.DataFrame) -> pd.DataFrame:
    return cells.groupby(["data", "features", "method"]).agg(["mean", "std"])
