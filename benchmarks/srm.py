"""Shared response models beside BrainIAK's SRM and FastSRM: alignment, speed and growth."""

from itertools import product
from pathlib import Path

import numpy as np
from brainiak.funcalign import srm as brainiak_srm
from scipy.stats import zscore
from sklearn.model_selection import LeaveOneGroupOut, cross_val_score
from sklearn.svm import LinearSVC

from brainiak_matnormal.funcalign import DPSRM, MNSRM
from brainiak_matnormal.funcalign.srm import SRM
from brainiak_matnormal.metrics import time_segment_matching

from .common import row, run_parts, seconds

METHODS = {
    "SRM": lambda k: brainiak_srm.SRM(features=k),
    "DP-SRM": lambda k: DPSRM(features=k),
    "paper's": lambda k: MNSRM(features=k, space_cov="diagonal", time_cov="ar1"),
    "default": lambda k: MNSRM(features=k),
}


def film(data_dir: Path) -> list[np.ndarray]:
    paths = sorted(data_dir.glob("sherlock/sub-*.npz"))
    return [np.load(path)["movie"].astype(float) for path in paths]


def real_halves(data_dir: Path) -> dict[str, list[list[np.ndarray]]]:
    """Return each data set's training and test subjects, z-scored within each part."""
    cloudy = np.load(data_dir / "partly_cloudy" / "parcels.npy")
    return {
        name: [[zscore(x[:, part].astype(float), axis=1) for x in subjects] for part in parts]
        for name, subjects, parts in [
            ("Sherlock", film(data_dir), np.s_[:946, 946:]),
            ("Partly Cloudy", cloudy, np.s_[:190, 190:]),
        ]
    }


def recall_decoding(data_dir: Path, projections: list[np.ndarray]) -> np.ndarray:
    """Return how often each viewer's recalled scenes are classified from the others' recall."""
    files = [np.load(path) for path in sorted(data_dir.glob("sherlock/sub-*.npz"))]
    patterns = [
        zscore(w.T @ f["recall"], axis=1).T for w, f in zip(projections, files, strict=True)
    ]
    return cross_val_score(
        LinearSVC(C=0.01),
        np.vstack(patterns),
        np.concatenate([f["scene"] for f in files]),
        groups=np.repeat(np.arange(len(files)), list(map(len, patterns))),
        cv=LeaveOneGroupOut(),
    )


def multiview_ica(train: list, test: list, features: int) -> list[np.ndarray]:
    """Return the test data's sources by MultiViewICA (Richard et al., 2020), after BrainIAK's "
    "SRM."""
    from multiviewica import multiviewica

    srm = brainiak_srm.SRM(features=features).fit(train)
    unmixing = multiviewica(np.array(srm.transform(train)), max_iter=200, random_state=0)[1]
    return list(unmixing @ np.array(srm.transform(test)))


def matching(data_dir: Path) -> None:
    settings = "anatomy", "shrinkage", "projection's"
    row("data", "features", "unaligned", "MultiViewICA", *METHODS, "ratio", *settings)
    for name, (train, test) in real_halves(data_dir).items():
        unaligned = time_segment_matching(test).mean()
        for features in (10, 50):
            models = [make(features).fit(train) for make in METHODS.values()]
            hits = [time_segment_matching(model.transform(test)).mean() for model in models]
            ours = models[-1]
            settings = ours.anatomy_, ours.shrinkage_, ours.projection_shrinkage_
            ica = time_segment_matching(multiview_ica(train, test, features)).mean()
            row(name, features, unaligned, ica, *hits, hits[-1] / hits[0], *settings)


def training_length(data_dir: Path) -> None:
    """Matching against the length of the training data, and with each subject's voxels shuffled."""
    row("data", "features", "time points", "unaligned", "SRM", "anatomy=0", "1", "auto", "chosen")
    lengths = {"Sherlock": (60, 120, 240, 480, 946), "Partly Cloudy": (60, 90, 130, 190)}
    for name, (whole, test) in real_halves(data_dir).items():
        unaligned = time_segment_matching(test).mean()
        for features, length in product((10, 50), lengths[name]):
            train = [zscore(x[:, :length], axis=1) for x in whole]
            models = [MNSRM(features=features, anatomy=weight) for weight in (0, 1, "auto")]
            projected = (m.fit(train).transform(test) for m in [METHODS["SRM"](features), *models])
            hits = [time_segment_matching(responses).mean() for responses in projected]
            row(name, features, length, unaligned, *hits, models[-1].anatomy_)
        shuffled = list(map(np.random.default_rng(0).permutation, whole))
        row(name, 10, "shuffled", *[""] * 5, MNSRM(features=10).fit(shuffled).anatomy_)


def synthetic(
    n_subjects: int, n_voxels: int, n_timepoints: int, aligned: bool = False
) -> list[np.ndarray]:
    """If `aligned`, half of the loadings' variance is common to all subjects."""
    rng = np.random.default_rng(0)
    shared = 0.1 * rng.standard_normal((50, n_timepoints))
    common = rng.standard_normal((n_voxels, 50)) if aligned else 0
    own = (rng.standard_normal((n_voxels, 50)) for _ in range(n_subjects))
    signals = ((common + loadings) @ shared / np.sqrt(1 + aligned) for loadings in own)
    return [zscore(signal + rng.standard_normal(signal.shape), axis=1) for signal in signals]


def speed(data_dir: Path) -> None:
    from fastsrm.identifiable_srm import IdentifiableFastSRM

    row("shape", "method", "seconds", "times faster")
    for label, subjects in [
        ("10x20000x400", synthetic(10, 20000, 400)),
        ("Sherlock", film(data_dir)),
    ]:
        peer = seconds(brainiak_srm.SRM().fit, subjects, repeats=5)
        fastsrm = IdentifiableFastSRM(n_components=50, n_iter=10, verbose=False)
        row(label, "BrainIAK", peer, 1.0)
        for name, fit in [
            ("Gram floor", lambda subjects: [x.T @ x for x in subjects]),
            ("fastsrm", fastsrm.fit),
            ("our SRM", SRM().fit),
            *[(name, METHODS[name](50).fit) for name in ("default", "DP-SRM", "paper's")],
        ]:
            elapsed = seconds(fit, subjects, repeats=3 if name in ("our SRM", "default") else 1)
            row("", name, elapsed, peer / elapsed)
    aligned = synthetic(10, 20000, 400, aligned=True)
    row("aligned", "default", seconds(MNSRM().fit, aligned, repeats=3))


def growth(_: Path) -> None:
    row("subjects", "voxels", "SRM s", "MNSRM s")
    for n_subjects, n_voxels in [(5, 10000), (50, 10000), (5, 100000)]:
        subjects = synthetic(n_subjects, n_voxels, 400)
        row(n_subjects, n_voxels, seconds(SRM().fit, subjects), seconds(MNSRM().fit, subjects))


def long_scans(_: Path) -> None:
    row("time points", "unaligned s", "aligned s")
    for n_timepoints in (200, 400, 1000, 2000, 4000, 10000):
        cohorts = (synthetic(10, 500, n_timepoints, aligned) for aligned in (False, True))
        row(n_timepoints, *(seconds(MNSRM().fit, subjects) for subjects in cohorts))


if __name__ == "__main__":
    run_parts(
        __doc__, {f.__name__: f for f in (matching, training_length, speed, growth, long_scans)}
    )
