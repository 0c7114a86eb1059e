"""Designs that confound a hypothesis with the order or the number of trials, in awkward noise."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.fft import idct
from scipy.linalg import block_diag
from scipy.ndimage import gaussian_filter1d
from scipy.stats import gamma

N_TRIALS, RUN_LENGTH, TR = 28, 90, 2.0
KIND = np.arange(8) % 2

#: Each trial's item, if the test has the order of study.
ITEMS = np.tile(np.arange(2 * N_TRIALS), 2)

#: The seconds by which a mistimed trial is late on average, and the spread of that.
LATE = 0.7

#: Returns runs x time x voxels, given a generator and the number of runs.
Noise = Callable[[np.random.Generator, int], np.ndarray]


class Subject(NamedTuple):
    arrays: tuple
    hypothesis: np.ndarray


def _shuffled(rng, run):
    return rng.permutation(np.resize(np.arange(8), N_TRIALS))


def _miniblocks(rng, run):
    return 2 * (np.arange(N_TRIALS) % 4) + (run + np.arange(N_TRIALS) // 7) % 2


def _oddball(rng, run):
    return rng.permutation(np.r_[np.resize([0, 2, 4, 6], N_TRIALS - 4), 1, 3, 5, 7])


def _cycle(rng, run):
    return (rng.integers(8) + np.arange(N_TRIALS)) % 8


def _by_run(rng, run):
    return rng.permutation(np.resize([0, 2, 4, 6], N_TRIALS)) + run % 2


def _items(rng, run):
    return run * N_TRIALS + np.arange(N_TRIALS)


def _same(kinds):
    return 1.0 * np.equal.outer(kinds, kinds)


def _random_features(size, rng):
    return np.corrcoef(rng.normal(size=(size, 4)))


#: Each design's conditions in a run, and the hypothesis that it would confound.
DESIGNS = {
    "shuffled": (_shuffled, _random_features),
    "miniblocks": (_miniblocks, lambda *_: _same(KIND)),
    "oddball": (_oddball, lambda *_: _same(KIND)),
    "cycle": (_cycle, lambda *_: np.cos(np.pi / 8 * np.subtract.outer(*[np.arange(8)] * 2)) ** 2),
    "by run": (_by_run, lambda *_: _same(KIND)),
    "items": (_items, lambda size, _: _same(np.arange(size) // 4 % 2)),
}


def pink(rng: np.random.Generator, n_runs: int, n_voxels: int = 80) -> np.ndarray:
    """Return smooth noise whose spectrum differs between voxels, and whose level between runs."""
    frequencies = np.arange(1, RUN_LENGTH + 1)[:, None] / RUN_LENGTH
    amplitudes = np.sqrt(1 + 0.3 * frequencies ** -np.linspace(0.5, 1.5, n_voxels))
    noise = idct(amplitudes * _smooth(rng, (n_runs, RUN_LENGTH, n_voxels)), axis=1, norm="ortho")
    spikes = 3 * (rng.random((n_runs, RUN_LENGTH, 1)) < 0.02) * _smooth(rng, (n_voxels,))
    return (noise + spikes) * rng.uniform(0.8, 1.25, (n_runs, 1, 1))


def real_noises(data_dir: Path, with_film: bool = False) -> dict[str, Noise]:
    """Return resting voxels and band-passed parcels. A random sign unlinks the runs."""
    rest = np.load(data_dir / "rest/abide_slice.npy").astype(float)
    scans = {
        "rest": rest[None][..., np.ptp(rest, axis=0) > 0],
        "band-passed": np.load(data_dir / "partly_cloudy/parcels.npy").swapaxes(1, 2),
    }
    if with_film:
        viewers = sorted((data_dir / "sherlock").glob("sub-*.npz"))
        scans["film"] = np.array([np.load(path)["movie"].T for path in viewers])

    def cutter(scan):
        def cut(rng, n_runs):
            one, first = rng.choice(len(scan)), rng.integers(scan.shape[2] - 200)
            stretches = np.resize(rng.permutation(scan.shape[1] // RUN_LENGTH), n_runs)
            # A scan with too few stretches gives the next voxels for the later runs.
            firsts = first + 100 * (np.arange(n_runs) // (scan.shape[1] // RUN_LENGTH))
            runs = [
                scan[one, RUN_LENGTH * stretch :, start : start + 100][:RUN_LENGTH]
                for stretch, start in zip(stretches, firsts, strict=True)
            ]
            return np.array(runs, float) * rng.choice([-1, 1], (n_runs, 1, 1))

        return cut

    return {name: cutter(scan) for name, scan in scans.items()}


def draw_subject(
    design: str,
    seed: int,
    noise: Noise = pink,
    *,
    snr: float = 0.0,
    share: float = 0.0,
    n_runs: int = 4,
    order: int | None = None,
    hypothesis: np.ndarray | None = None,
    late: float = 0.0,
) -> Subject:
    """Plant patterns of which `share` follows the hypothesis. An `order` fixes the trials.

    Each trial's response is `late` by so many seconds, give or take as many.
    """
    rng = np.random.default_rng([seed, 7])
    schedule = design, n_runs, seed if order is None else order
    trials, conditions, own = _schedule(*schedule)
    hypothesis = own if hypothesis is None else hypothesis
    indicators, runs = np.eye(len(hypothesis))[conditions], noise(rng, n_runs)
    data = np.vstack(runs - runs.mean(axis=1, keepdims=True))
    moment = 0.3 + (1 - share) * np.eye(len(hypothesis)) + share * hypothesis
    patterns = np.linalg.cholesky(moment) @ _smooth(rng, (len(moment), data.shape[1]))
    by_trial = rng.gamma(9, 1 / 9, (len(conditions), 1)) * patterns[conditions]
    actual = _schedule(*schedule, _latencies(late, n_runs, seed))[0]
    response = actual @ (by_trial + 0.5 * _smooth(rng, by_trial.shape))
    data += snr * response / response.std(axis=0).mean() * data.std(axis=0)
    trends = block_diag(*[np.linspace(-1, 1, RUN_LENGTH)[:, None]] * n_runs)
    return Subject((data, trials @ indicators, trends, RUN_LENGTH * np.arange(n_runs)), hypothesis)


def memory_study(
    order: str,
    seed: int,
    noise: Noise,
    strength: float,
    loadings: np.ndarray | None = None,
    *,
    snr: float = 0.5,
    late: float = 0.0,
) -> tuple[tuple, np.ndarray]:
    """Show items in two runs of study and two of test, and return the arrays and each trial's item.

    Of a trial's own variance, `strength` is its item's. Trials also share a pattern with their
    phase, and one with all. `loadings`, of items x categories, add the categories' patterns.
    """
    rng, count = np.random.default_rng([seed, 9]), 2 * N_TRIALS
    later = {
        "random": rng.permutation(count),
        "same": np.arange(count),
        "reversed": np.arange(count)[::-1],
        "by run": rng.permuted(np.arange(count).reshape(2, -1), axis=1).ravel(),
    }
    items, runs = np.r_[np.arange(count), later[order]], noise(rng, 4)
    data, trials = (
        np.vstack(runs - runs.mean(axis=1, keepdims=True)),
        _schedule("items", 4, seed)[0],
    )
    of_item, own, of_phase = _smooth(rng, (3, 2 * count, data.shape[1]))
    patterns = strength**0.5 * of_item[items] + (1 - strength) ** 0.5 * own
    patterns += of_phase[np.arange(2 * count) // count] + of_phase[-1]
    if loadings is not None:
        patterns += loadings[items] @ _smooth(rng, (loadings.shape[1], data.shape[1]))
    actual = _schedule("items", 4, seed, _latencies(late, 4, seed))[0]
    response = actual @ (rng.gamma(9, 1 / 9, (2 * count, 1)) * patterns)
    data += snr * response / response.std(axis=0).mean() * data.std(axis=0)
    trends = block_diag(*[np.linspace(-1, 1, RUN_LENGTH)[:, None]] * 4)
    return (data, trials, trends, RUN_LENGTH * np.arange(4)), items


def item_share_study(seed: int, noise: Noise, share: float, **options: float) -> tuple:
    """Return a `memory_study`'s arrays, whose `ITEMS` have `share` of what repeats.

    Two categories, the odd and the even items, have the rest.
    """
    loadings = np.sqrt(1 - share) * np.eye(2)[np.arange(2 * N_TRIALS) % 2]
    return memory_study("same", seed, noise, share, loadings, **options)[0]


def glm_patterns(data, design, nuisance, scan_onsets) -> tuple:
    """Return each run's least-squares patterns, with their conditions and runs."""
    rows = []
    for run, (y, x, known) in enumerate(
        zip(*(np.split(one, scan_onsets[1:]) for one in (data, design, nuisance)), strict=True)
    ):
        shown = np.flatnonzero(x.any(axis=0))
        beta = np.linalg.lstsq(np.column_stack([x[:, shown], known, np.ones(len(x))]), y)[0]
        rows += [(beta[place], condition, run) for place, condition in enumerate(shown)]
    return tuple(map(np.array, zip(*rows, strict=True)))


def _latencies(late: float, n_runs: int, seed: int) -> np.ndarray:
    return np.random.default_rng([seed, 10]).normal(late, late, (n_runs, 1, N_TRIALS))


def _schedule(design: str, n_runs: int, seed: int, latencies: np.ndarray | float = 0.0) -> tuple:
    """Return each trial's response, of shape (n_timepoints, n_trials), and its condition."""
    rng, (conditions_of, hypothesis_of) = np.random.default_rng([seed, 8]), DESIGNS[design]
    onsets = 6 * np.arange(N_TRIALS) + rng.uniform(0, 4, (n_runs, 1, N_TRIALS))
    since = TR * np.arange(RUN_LENGTH)[:, None] - onsets - latencies
    trials = block_diag(*(gamma.pdf(since, 6.5) - gamma.pdf(since, 15) / 5))
    conditions = np.concatenate([conditions_of(rng, run) for run in range(n_runs)])
    return trials, conditions, hypothesis_of(conditions.max() + 1, rng)


def _smooth(rng: np.random.Generator, shape: tuple) -> np.ndarray:
    white = rng.normal(size=(2, *shape))
    return (white[0] + 3 * gaussian_filter1d(white[1], 2.5, mode="wrap")) / np.sqrt(2)
