"""MNTrials beside LSA, LSS and GLMsingle: decoding, reliability, chance, and a whole brain."""

import resource
import time
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.stats import zscore
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import LeaveOneGroupOut, cross_val_predict
from sklearn.neighbors import NearestCentroid

from brainiak_matnormal._analysis.trials import reliability
from brainiak_matnormal._core.haemodynamics.hrf import canonical_hrf
from brainiak_matnormal._core.haemodynamics.response import Response
from brainiak_matnormal.metrics import correlation_rmse
from brainiak_matnormal.reprsimil import MNRSA, Hypothesis, MNTrials, PatternRSA

from . import glmsingle_peer, inexact
from .common import row, run_parts
from .trial_studies import TrialStudy, attention, haxby, plain_estimates, planted

CLASSIFIERS = NearestCentroid(), LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto")


def accuracies(estimates: np.ndarray, events: pd.DataFrame, classifiers=CLASSIFIERS) -> list:
    """Every method's runs lose their mean pattern, which needs no label."""
    labels, runs = events["trial_type"].to_numpy(), events["run"].to_numpy()
    centred = estimates - pd.DataFrame(estimates).groupby(runs).transform("mean").to_numpy()
    folds = {"groups": runs, "cv": LeaveOneGroupOut()}
    return [np.mean(cross_val_predict(x, centred, labels, **folds) == labels) for x in classifiers]


def estimates_of(study: TrialStudy, with_glmsingle: bool = False) -> dict[str, np.ndarray]:
    model = MNTrials().fit(*study.arrays)
    response = Response(model.subject_lag_, *model.subject_shape_, model.time_scale_)
    found = plain_estimates(study, response)
    if with_glmsingle and glmsingle_peer.IS_AVAILABLE:
        runs = [run for _, run in study.events.groupby("run")]
        found["GLMsingle"] = glmsingle_peer.run_glmsingle(
            np.split(study.data, study.scan_onsets[1:]),
            [np.maximum(run["onset"].to_numpy() + study.tr * response.lag, 0) for run in runs],
            [run["trial_type"].to_numpy() for run in runs],
            float(study.events["duration"].iloc[0]),
            study.tr,
        )["D"]
    found["beta_"] = model.beta_
    # Our patterns are in units of each voxel's noise, so unwhitened estimates are z-scored too.
    unwhitened = {
        name: found[name] for name in ("LSA", "LSS", "GLMsingle", "beta_") if name in found
    }
    found |= {f"{name}, z": zscore(estimates) for name, estimates in unwhitened.items()}
    return found | {"patterns_": model.patterns_}


def real_data(data_dir: Path) -> None:
    row("data", "method", "nearest mean", "LDA", "reliability")
    for load in (haxby, attention):
        study = load(data_dir)
        table = study.events.rename(columns={"trial_type": "condition"})
        for name, estimates in estimates_of(study, with_glmsingle=True).items():
            mean_reliability = np.nanmean(reliability(estimates, table))
            row(load.__name__, name, *accuracies(estimates, study.events), mean_reliability)


def rapid(data_dir: Path) -> None:
    """Means of 16 viewers, by the nearest mean. No choice in the method was made on these seeds."""
    columns = {}
    for snr, hrfs_differ in product((0.04, 0.07, 0.12), (False, True)):
        scores = []
        for seed in range(100, 116):
            study = planted(data_dir, seed, snr, hrfs_differ)
            found = estimates_of(study) | {"one HRF": MNTrials(lag=0).fit(*study.arrays).patterns_}
            scores.append(
                {k: accuracies(v, study.events, CLASSIFIERS[:1])[0] for k, v in found.items()}
            )
        columns[snr, hrfs_differ] = pd.DataFrame(scores).mean()
    print(pd.DataFrame(columns).rename_axis(columns=["height", "HRFs differ"]).round(3))


def no_response(data_dir: Path) -> None:
    """Decoding, and the tests that a user would run on the betas, in 64 studies of each kind."""
    halves = {"halves": Hypothesis.from_categories(np.arange(8) // 4)}
    row(
        "one order",
        "accuracy",
        "its se",
        "pairs differ",
        "any, by Holm",
        "hypothesis",
        "two classes",
    )
    for has_one_order in (False, True):
        results = []
        for seed in range(64):
            study = planted(data_dir, seed, 0, False, has_one_order)
            model = MNTrials().fit(*study.arrays)
            arrays = model.beta_, study.events["trial_type"], study.events["run"]
            tests = PatternRSA().crossvalidate(*arrays).test_distances()
            pvalue = PatternRSA().compare(halves, *arrays).table["pvalue"].item()
            [accuracy] = accuracies(model.patterns_, study.events, CLASSIFIERS[:1])
            passes = np.mean(tests["pvalue"] <= 0.05), tests["corrected_pvalue"].min() <= 0.05
            binary = PatternRSA().crossvalidate(arrays[0], arrays[1] // 4, arrays[2])
            binary_pvalue = binary.test_distances()["pvalue"].item()
            results.append([accuracy, *passes, pvalue <= 0.05, binary_pvalue <= 0.05])
        means = np.mean(results, axis=0)
        row(has_one_order, means[0], np.std(results, axis=0)[0] / 8, *means[1:])


def voxel_hrfs_in_rsa(data_dir: Path) -> None:
    """Each voxel's series is moved back by its own delay, and MNRSA is then fitted as usual."""
    row("noise", "delays' sd", "SNR", "MNRSA", "own delays")
    for source, spread, snr in product(inexact.NOISES, (0.0, 1.0), (0.3, 0.6)):
        errors = []
        for seed in range(12):
            study = inexact.draw(data_dir, source, snr, seed, delay_spread=spread, delay=1.0)
            aligned = _in_step(study.data, study.design, study.scan_onsets)
            fits = (MNRSA().fit(x, *inexact.arrays_of(study)[1:]) for x in (study.data, aligned))
            errors.append([correlation_rmse(fit.U_, study.beta @ study.beta.T) for fit in fits])
        row(source, spread, snr, *np.mean(errors, axis=0))


def _in_step(data: np.ndarray, design: np.ndarray, onsets: np.ndarray) -> np.ndarray:
    """Each condition in each run stands for a trial, as the simulation does not give its trials."""
    model = MNTrials(regions=[]).fit(data, block_diag(*np.split(design, onsets[1:])), None, onsets)
    lags = np.round(model.lag_ - model.subject_lag_, 1)
    aligned = data.copy()
    for lag in np.unique(lags):
        aligned[:, lags == lag] = Response(-lag).apply(data[:, lags == lag], onsets)
    return aligned


def whole_brain(_: Path) -> None:
    """Sizes rise, so the process's peak memory is that of the last fit, with its float32 data."""
    row("voxels", "runs", "whitened", "seconds", "peak GB")
    sizes = [(50_000, 6, "parcels"), (50_000, 12, "parcels"), (200_000, 12, "parcels")]
    for n_voxels, n_runs, whitened in [*sizes, (200_000, 12, "all")]:
        regions = np.arange(n_voxels).reshape(-1, 500) if whitened == "parcels" else None
        arrays = _brain(n_voxels, n_runs)
        start = time.perf_counter()
        MNTrials(regions=regions).fit(*arrays)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        row(n_voxels, n_runs, whitened, time.perf_counter() - start, peak)
        del arrays


def _brain(n_voxels: int, n_runs: int) -> tuple:
    """Return runs of 300 volumes, each with 63 trials and six confounds."""
    rng = np.random.default_rng(0)
    data, designs = np.empty((300 * n_runs, n_voxels), np.float32), []
    for run in np.split(data, n_runs):
        onsets = np.cumsum(rng.uniform(4, 9, 63))
        designs.append(canonical_hrf(1.5 * np.arange(300)[:, None] - onsets).astype("f4"))
        rng.standard_normal(out=run, dtype=np.float32)
        run += 100 + designs[-1] @ (1 + rng.standard_normal((63, n_voxels), np.float32)) / 3
    nuisance = block_diag(*rng.normal(size=(n_runs, 300, 6)))
    return data, block_diag(*designs), nuisance, 300 * np.arange(n_runs)


if __name__ == "__main__":
    parts = real_data, rapid, no_response, voxel_hrfs_in_rsa, whole_brain
    run_parts(__doc__, {f.__name__: f for f in parts})
