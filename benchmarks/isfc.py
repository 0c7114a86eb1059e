"""MN-ISFC beside `brainiak.isc.isfc`."""

from functools import partial
from pathlib import Path

import numpy as np
from brainiak.isc import bootstrap_isc, isc, isfc
from scipy.signal import lfilter

from brainiak_matnormal.isc import MNISFC
from brainiak_matnormal.simulate import random_covariance

from .common import row, run_parts, seconds

_VIEWERS = "sherlock/sub-*.npz"


def classical(subjects: list[np.ndarray], pairwise: bool) -> np.ndarray:
    return isfc(subjects, pairwise=pairwise, summary_statistic="mean", vectorize_isfcs=False)


def draw(n_timepoints: int, n_regions: int, n_subjects: int, rho: float, seed: int) -> tuple:
    """Return subjects whose noise has twice the response's variance, and the true ISFC."""
    rng = np.random.default_rng(seed)
    shared, noise = random_covariance(n_regions, 3, rng), 2 * random_covariance(n_regions, 3, rng)

    def series(root):
        white = rng.standard_normal((n_timepoints + 50, n_regions)) @ root.T
        return lfilter([1], [1, -rho], white, axis=0)[50:]

    common, root = series(np.linalg.cholesky(shared)), np.linalg.cholesky(noise)
    sd = np.sqrt(np.diag(shared + noise))
    return [common + series(root) for _ in range(n_subjects)], shared / np.outer(sd, sd)


def error(_: Path) -> None:
    row("rho", "classical", "MN-ISFC", "ratio")
    for rho in (0.0, 0.5, 0.8):
        errors = []
        for seed in range(10):
            subjects, truth = draw(300, 40, 10, rho, seed)
            estimates = classical(subjects, pairwise=True), MNISFC().fit(subjects).isfc_
            errors.append([np.sqrt(np.mean((estimate - truth) ** 2)) for estimate in estimates])
        theirs, ours = np.mean(errors, axis=0)
        row(rho, theirs, ours, ours / theirs)


def halves(data_dir: Path) -> None:
    sherlock = [np.load(path)["movie"].T for path in sorted(data_dir.glob(_VIEWERS))]
    cloudy = [x.T for x in np.load(data_dir / "partly_cloudy" / "parcels.npy")]
    row("data", "method", "r of halves", "r to other's", "RMSE to it")
    for name, subjects, onsets in [
        ("Partly Cloudy", cloudy, None),
        ("Sherlock", sherlock, [0, 946]),
    ]:
        parts, pairs = (subjects[::2], subjects[1::2]), np.triu_indices(subjects[0].shape[1], 1)
        estimates = {"classical": [classical(part, pairwise=False)[pairs] for part in parts]}
        for time_cov in ("ar1", "identity"):
            estimates[time_cov] = [MNISFC(time_cov).fit(p, onsets).isfc_loo_[pairs] for p in parts]
        for method, pair in estimates.items():
            crossed = list(zip(pair, estimates["classical"][::-1], strict=True))
            predicts = np.mean([np.corrcoef(both)[0, 1] for both in crossed])
            rmse = np.sqrt(np.mean([np.subtract(*both) ** 2 for both in crossed]))
            row(name, method, np.corrcoef(pair)[0, 1], predicts, rmse)


def level(data_dir: Path) -> None:
    """How often a true value is rejected at 0.05; the peer is BrainIAK's bootstrap of the ISC."""
    rng = np.random.default_rng(0)
    sherlock = np.array(
        [np.load(x)["movie"][::24, :946].T for x in sorted(data_dir.glob(_VIEWERS))]
    )
    cloudy = np.load(data_dir / "partly_cloudy" / "parcels.npy")[:, ::14].swapaxes(1, 2)
    row("data", "case", "diagonal", "other pairs", "any, Holm", "peer's ISC")
    for size in (5, 12):
        # The truth is that of this stimulus: what many further subjects give.
        drawn = (draw(150, 20, size + 500, 0.6, seed)[0] for seed in range(200))
        found = [_rejections(one[:size], one[size:]) for one in drawn]
        row(f"{size} simulated", "true value", *np.mean(found, axis=0))
    for name, viewers in {"Sherlock": sherlock, "Partly Cloudy": cloudy}.items():
        groups = np.arange(len(viewers)) < len(viewers) // 3
        shifts = rng.integers(viewers.shape[1], size=(200, len(viewers)))
        found = [_rejections([*map(partial(np.roll, axis=0), viewers, own)]) for own in shifts]
        row(name, "out of step", *np.mean(found, axis=0))
        found = [_rejections([*viewers], group=rng.permutation(groups)) for _ in range(200)]
        row(name, "random groups", *np.mean(found, axis=0))
        row(name, "real effect", *_rejections([*viewers]))


def _rejections(subjects: list[np.ndarray], further=None, group=None) -> list[float]:
    model, truth, peers_truth, peer = MNISFC().fit(subjects), 0, 0, np.nan
    test = model.test(subjects, group=group)
    if further:
        truth = model.test(further).estimate
        peers_truth = np.diag(MNISFC("identity").fit(subjects).test(further).estimate)
    if group is None:
        pairs = isc(subjects, pairwise=True)
        lower, upper = bootstrap_isc(pairs, True, "mean", n_bootstraps=200, random_state=0)[1]
        peer = np.mean((lower > peers_truth) | (upper < peers_truth))
    is_out = (test.lower > truth) | (test.upper < truth)
    corrected = np.nan if further else test.corrected_pvalue.min() <= 0.05
    return [np.diag(is_out).mean(), is_out[np.triu_indices(len(is_out), 1)].mean(), corrected, peer]


def speed(_: Path) -> None:
    data = np.dstack(draw(1000, 1000, 20, 0.5, 0)[0])
    row("classical s", "MN-ISFC s")
    row(seconds(classical, data, pairwise=False), seconds(MNISFC().fit, data))


if __name__ == "__main__":
    run_parts(__doc__, {f.__name__: f for f in (error, halves, level, speed)})
