"""RegionSRM beside a loop of BrainIAK's SRM, fmralign's Procrustes, and unaligned data."""

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import nibabel as nib
import numpy as np
import psutil
from brainiak.funcalign.srm import SRM
from sklearn.cluster import KMeans

from brainiak_matnormal.funcalign import MNSRM, RegionSRM
from brainiak_matnormal.metrics import time_segment_matching

from .common import MPIEXEC, row, run_parts, seconds
from .srm import real_halves, recall_decoding

FEATURES = 10


def parcels(data_dir: Path, count: int) -> list[np.ndarray]:
    places = np.argwhere(nib.load(data_dir / "sherlock/pmc_mask.nii.gz").get_fdata().T > 0)
    labels = KMeans(count, n_init=3, random_state=0).fit_predict(places)
    return [np.flatnonzero(labels == label) for label in range(count)]


def ours(train, regions):
    """Each method returns every region's projections and forward maps, by subject."""
    model = RegionSRM(regions, FEATURES).fit(train)
    blocks = [np.ix_(own, model.feature_regions_ == i) for i, own in enumerate(regions)]
    return lambda: [
        [[x[block].toarray() for x in maps] for maps in (model.w_, model.loadings_)]
        for block in blocks
    ]


def loop_of_srm(train, regions):
    models = [SRM(features=min(FEATURES, len(own))).fit([x[own] for x in train]) for own in regions]
    return lambda: [(model.w_, model.w_) for model in models]


def piecewise_procrustes(train, regions):
    from fmralign import GroupAlignment

    labels = np.empty(len(train[0]), int)
    for label, own in enumerate(regions):
        labels[own] = label + 1
    model = GroupAlignment("procrustes", labels).fit({i: x.T for i, x in enumerate(train)})

    def maps():
        whole = model.transform(dict.fromkeys(range(len(train)), np.eye(len(labels)))).values()
        rotations = [[x[np.ix_(own, own)] for x in whole] for own in regions]
        return [(own, [np.linalg.pinv(x).T for x in own]) for own in rotations]

    return maps


def unaligned(train, regions):
    return lambda: [[[np.eye(len(own))] * len(train)] * 2 for own in regions]


def judged(maps, test, regions) -> tuple[float, float, float]:
    """Return the matching by all regions and by one, and a voxel's r with its prediction."""
    features, correlations = [], []
    for (projections, forward), own in zip(maps, regions, strict=True):
        shared = [w.T @ x[own] for w, x in zip(projections, test, strict=True)]
        features.append(shared)
        for back, its, data in zip(forward, shared, test, strict=True):
            predicted = back @ (sum(shared) - its)
            correlations += list(np.mean(predicted * data[own], axis=1) / predicted.std(axis=1))
    stacked = [np.vstack(own) for own in zip(*features, strict=True)]
    hits = [time_segment_matching(shared).mean() for shared in [stacked, *features]]
    return hits[0], np.mean(hits[1:]), np.mean(correlations)


def recalled(maps, regions, data_dir: Path) -> float:
    """Return the accuracy on another task's patterns, from all regions' features."""
    voxels = np.eye(1 + max(map(max, regions)))
    placed = [[voxels[:, own] @ w for w in x[0]] for x, own in zip(maps, regions, strict=True)]
    return recall_decoding(data_dir, list(map(np.hstack, zip(*placed, strict=True)))).mean()


def sherlock(data_dir: Path) -> None:
    """The last layout is four divisions into 4 to 8 parcels, which overlap."""
    train, test = real_halves(data_dir)["Sherlock"]
    layouts = {"6 parcels": parcels(data_dir, 6), "24 parcels": parcels(data_dir, 24)}
    layouts["24 overlapping"] = [own for count in (4, 5, 7, 8) for own in parcels(data_dir, count)]
    row("regions", "method", "matching", "by one region", "voxels' r", "recall", "seconds")
    for name, regions in layouts.items():
        for method in (unaligned, piecewise_procrustes, loop_of_srm, ours):
            if method is not piecewise_procrustes or "parcels" in name:
                with suppress(ImportError):
                    maps = method(train, regions)()
                    # The classifier does not converge on the repeated voxels of overlaps.
                    recall = recalled(maps, regions, data_dir) if "parcels" in name else np.nan
                    elapsed = seconds(method, train, regions, repeats=5)
                    row(name, method.__name__[:13], *judged(maps, test, regions), recall, elapsed)


def missing_runs(data_dir: Path) -> None:
    """The first film run is cut in two, and a third of the viewers lack one half.

    Matching is that of the viewers who have both, as those alone are in every fit.
    """
    (train, test), regions = real_halves(data_dir)["Sherlock"], parcels(data_dir, 6)
    row("model", "lacking", "with them", "no subjects", "no run", "all, with", "all, no run")
    for make in (lambda: RegionSRM(regions, FEATURES), lambda: MNSRM(features=FEATURES)):
        for lacking in (0, 1):
            runs = [np.split(x, 2, axis=1) for x in train]
            for own in runs[::3]:
                own[lacking] = None
            full = [i for i in range(len(runs)) if i % 3]
            found = [
                make().fit(runs).transform(test),
                make().fit([runs[i] for i in full]).transform([test[i] for i in full]),
                make().fit([own[1 - lacking] for own in runs]).transform(test),
            ]
            hits = [_by_region(x, len(x[0]) // FEATURES) for x in found]
            means = (
                hits[0][full].mean(),
                hits[1].mean(),
                hits[2][full].mean(),
                hits[0].mean(),
                hits[2].mean(),
            )
            row(type(make()).__name__, f"half {lacking + 1}", *means)


def _by_region(responses, count) -> np.ndarray:
    parts = zip(*(np.split(one, count) for one in responses), strict=True)
    return np.mean(list(map(time_segment_matching, parts)), axis=0)


def whole_brain(_: Path) -> None:
    """60,000 voxels x 1,000 time points in 400 parcels. Memory is that of all the processes."""
    with tempfile.TemporaryDirectory() as folder:
        rng = np.random.default_rng(0)
        film, common = (
            rng.standard_normal((400, 10, 1000), "f4"),
            rng.standard_normal((400, 150, 10), "f4"),
        )
        for subject in range(20):
            signal = (common + rng.standard_normal(common.shape, "f4")) @ film / 12
            np.save(
                f"{folder}/{subject}.npy",
                (signal + rng.standard_normal(signal.shape, "f4")).reshape(-1, 1000),
            )
        os.sync()  # Writing the files back would take a core from the first fits.
        firsts = {}
        row("subjects", "ranks", "jobs", "seconds", "peak GB", "difference")
        # One and two ranks take turns three times, as the machine's speed drifts.
        for size, ranks, jobs in [*[(20, 1, 1), (20, 2, 1)] * 3, (20, 1, 2), (10, 1, 1), (5, 1, 1)]:
            elapsed, peak = _launched(folder, size, ranks, jobs)
            shared = np.load(f"{folder}/shared.npy")
            difference = float(np.abs(shared - firsts.setdefault(size, shared)).max())
            row(size, ranks, jobs, elapsed, peak / 1e9, difference)


def _launched(folder: str, size: int, ranks: int, jobs: int) -> tuple[float, int]:
    """Return a fit's seconds, and the most bytes that its processes held together."""
    command = [sys.executable, "-m", __spec__.name, "fit", folder, str(size), str(jobs)]
    job, peak = psutil.Popen([MPIEXEC, "-n", str(ranks), *command], stdout=subprocess.PIPE), 0
    while job.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, sum(x.memory_info().rss for x in job.children(recursive=True)))
        time.sleep(0.5)
    return json.load(job.stdout), peak


def _fit_on_ranks(folder: str, size: str, jobs: str) -> None:
    from mpi4py.MPI import COMM_WORLD as comm

    paths = [f"{folder}/{i}.npy" if i % comm.size == comm.rank else None for i in range(int(size))]
    model = RegionSRM(np.arange(60000).reshape(400, -1), FEATURES, n_jobs=int(jobs), comm=comm)
    start = time.perf_counter()
    model.fit(paths)
    if not comm.rank:
        print(time.perf_counter() - start)
        np.save(f"{folder}/shared.npy", model.s_)


if __name__ == "__main__":
    if sys.argv[1:2] == ["fit"]:
        _fit_on_ranks(*sys.argv[2:])
    else:
        run_parts(__doc__, {f.__name__: f for f in (sherlock, missing_runs, whole_brain)})
