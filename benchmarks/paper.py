"""The paper's four experiments. Each writes a table and a figure to benchmarks/results.

Finished cells are kept in benchmarks/cache/paper, so a run resumes; delete that folder after
changing a model.
"""

import argparse
import json
import logging
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from brainiak.reprsimil.brsa import BRSA
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from brainiak_matnormal.metrics import correlation_rmse, naive_rsa
from brainiak_matnormal.plotting import plot_similarity
from brainiak_matnormal.reprsimil import MNRSA
from brainiak_matnormal.simulate import event_design, simulate_rsa

from . import paper_srm
from .common import seconds
from .rsa_cells import CACHE, example_design, resting_noise

RESULTS = Path(__file__).parent / "results"
RSA_METHODS = {
    "naive": naive_rsa,
    "paper's": lambda *arrays: MNRSA(n_nureg=15, voxelwise=False).fit(*arrays).C_,
    "default": lambda *arrays: MNRSA().fit(*arrays).C_,
    "BRSA": lambda *arrays: BRSA(n_nureg=15, random_state=0).fit(*arrays).C_,
}


def kept(compute: Callable, **cell) -> dict:
    """Return a cell's settings and results, computing them only once."""
    path = CACHE / "paper" / ("-".join(map(str, [compute.func.__name__, *cell.values()])) + ".json")
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(".part")
        draft.write_text(json.dumps(compute(**cell)))
        draft.replace(path)
    return cell | json.loads(path.read_text())


def publish(name: str, table: pd.DataFrame, figure: Figure) -> None:
    RESULTS.mkdir(exist_ok=True)
    table.to_csv(RESULTS / f"{name}.tsv", sep="\t")
    figure.savefig(RESULTS / f"{name}.png", dpi=120)
    print(f"\n{name}\n{table.round(3).to_string()}", flush=True)


def bars(cells: pd.DataFrame, panels: list[str], x: str, y: str) -> Figure:
    """Draw each method's mean and standard error of `y`, in a panel for each group of cells."""
    groups = cells.groupby(panels)
    figure = Figure(figsize=(4 * len(groups), 3.6), layout="constrained")
    for ax, (values, group) in zip(
        figure.subplots(1, len(groups), squeeze=False)[0], groups, strict=True
    ):
        measured = group.groupby([x, "method"], sort=False)[y]
        title = ", ".join(f"{name} {value}" for name, value in zip(panels, values, strict=True))
        errors = measured.sem().unstack().fillna(0)
        measured.mean().unstack().plot.bar(
            ax=ax, yerr=errors, title=title, ylabel=y, rot=0, legend=False
        )
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


def synthetic_cell(data_dir, method, voxels, runs, snr, repetition) -> dict:
    sim = simulate_rsa(voxels, runs, snr, design=example_design(data_dir), random_state=repetition)
    estimates = []
    elapsed = seconds(
        lambda: estimates.append(RSA_METHODS[method](sim.data, sim.design, None, sim.scan_onsets))
    )
    return {"RMSE": correlation_rmse(estimates[0], sim.C), "seconds": elapsed}


def synthetic(options: argparse.Namespace) -> None:
    grid = (
        product((2500, 10000), (1, 2, 4), (0.08, 0.4))
        if options.full
        else product([400], [1], (0.08, 0.4))
    )
    compute = partial(synthetic_cell, options.data)
    cells = pd.DataFrame(
        kept(compute, method=method, voxels=voxels, runs=runs, snr=snr, repetition=repetition)
        for (voxels, runs, snr), method in product(grid, RSA_METHODS)
        for repetition in range(options.brsa_repetitions if method == "BRSA" else 10)
    )
    table = cells.groupby(["voxels", "snr", "runs", "method"]).agg(
        RMSE=("RMSE", "mean"), seconds=("seconds", "median"), repetitions=("RMSE", "size")
    )
    publish("synthetic", table.unstack(), bars(cells, ["voxels", "snr"], "runs", "RMSE"))


def null_cell(data_dir, method, voxels) -> dict:
    return {"C": RSA_METHODS[method](_resting(data_dir, voxels), example_design(data_dir)).tolist()}


def pvalue_cell(data_dir, voxels, seed) -> dict:
    return {
        "p": MNRSA().null_test(_resting(data_dir, voxels), event_design(random_state=seed)).pvalue
    }


def _resting(data_dir: Path, n_voxels: int) -> np.ndarray:
    return resting_noise(data_dir)[:186, 1000 : 1000 + n_voxels]


def null(options: argparse.Namespace) -> None:
    voxels, n_designs = (2000, 100) if options.full else (400, 20)
    figure, rows = Figure(figsize=(17, 3.8), layout="constrained"), {}
    for ax, method in zip(figure.subplots(1, 4), RSA_METHODS, strict=True):
        matrix = np.array(kept(partial(null_cell, options.data), method=method, voxels=voxels)["C"])
        plot_similarity(matrix, ax).set_title(method)
        rank = np.linalg.matrix_rank(matrix, tol=0.01)
        rows[method] = {"RMSE to the identity": correlation_rmse(matrix, np.eye(16)), "rank": rank}
    pvalues = [
        kept(partial(pvalue_cell, options.data), voxels=voxels, seed=i)["p"]
        for i in range(n_designs)
    ]
    rows["default"] |= {"designs": n_designs, "false positives": np.mean(np.less(pvalues, 0.05))}
    publish("null", pd.DataFrame(rows).T, figure)


def _by_subject(
    name: str, compute: Callable, datasets: list[str], options: argparse.Namespace
) -> None:
    grid = product(datasets, (10, 30, 50) if options.full else (10,), paper_srm.METHODS)
    cells = pd.concat(
        pd.DataFrame(kept(partial(compute, options.data), data=data, features=k, method=method))
        for data, k, method in grid
    )
    measures = list(cells.columns[3:])
    table = cells.groupby(["data", "features", "method"], sort=False)[measures].agg(["mean", "std"])
    long = cells.melt(["data", "features", "method"], var_name="measure")
    publish(name, table, bars(long, ["data", "measure"], "features", "value"))


def reconstruction(options: argparse.Namespace) -> None:
    datasets = ["Sherlock"] * options.full + ["Partly Cloudy"]
    _by_subject("reconstruction", paper_srm.reconstruction_cell, datasets, options)


def classification(options: argparse.Namespace) -> None:
    _by_subject("classification", paper_srm.classification_cell, ["Sherlock"], options)


if __name__ == "__main__":
    experiments = {f.__name__: f for f in (synthetic, null, reconstruction, classification)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(experiments), default=list(experiments))
    parser.add_argument("--data", type=Path, required=True, help="folder of real data")
    parser.add_argument("--full", action="store_true", help="the paper's whole grid: hours")
    parser.add_argument("--brsa-repetitions", type=int, default=1, help="ours always get 10")
    arguments = parser.parse_args()
    logging.getLogger("brainiak").setLevel(logging.ERROR)
    with threadpool_limits(1):
        for name in arguments.only:
            experiments[name](arguments)
