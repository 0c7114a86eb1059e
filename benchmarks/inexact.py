"""Responses that are not exactly what the design says, planted in real noise."""

from dataclasses import replace
from functools import cache
from itertools import product
from pathlib import Path

import nibabel
import numpy as np
from scipy.stats import gmean, zscore

from brainiak_matnormal.metrics import correlation_rmse
from brainiak_matnormal.reprsimil import MNRSA, brsa
from brainiak_matnormal.simulate import Experiment, random_covariance, simulate_rsa

from .common import row, run_parts
from .rsa_cells import kept_brsa
from .rsa_peers import as_correlations, crossnobis, least_squares, with_our_design

RESPONSES = {
    "exact": {},
    "early": {"delay": -2.0},
    "uneven": {"trial_spread": 0.6},
    "combined": {"delay": 1.5, "delay_spread": 1.0, "trial_spread": 0.4},
}
NOISES, SNRS = ("rest", "sherlock"), (0.1, 0.3, 0.6)
CELLS = list(product(NOISES, RESPONSES, SNRS))


def real_noise(data_dir: Path, source: str, rng: np.random.Generator) -> dict:
    """Return 600 neighbouring resting voxels, or ten minutes of one viewer of Sherlock."""
    if source == "rest":
        scan, coords = _scan(data_dir / "rest/abide_slice.npy", data_dir / "rest/mask.nii.gz")
        chosen = np.argsort(np.linalg.norm(coords - rng.choice(coords), axis=1), stable=True)[:600]
        return {"noise": zscore(scan[:, chosen]), "coords": coords[chosen], "tr": 2.0}
    viewer = rng.choice(sorted(data_dir.glob("sherlock/sub-*.npz")))
    scan, coords = _scan(viewer, data_dir / "sherlock/pmc_mask.nii.gz")
    start = rng.integers(500)
    return {"noise": zscore(scan[start : start + 400]), "coords": coords, "tr": 1.5}


@cache
def _scan(path: Path, mask: Path) -> tuple[np.ndarray, np.ndarray]:
    scan = np.load(path)["movie"].T if path.suffix == ".npz" else np.load(path)
    coords = np.argwhere(nibabel.load(mask).get_fdata().T > 0)
    varying = np.ptp(scan, axis=0) > 0
    return scan[:, varying].astype(float), coords[varying]


def draw(data_dir: Path, source: str, snr: float, seed: int, U=None, **response) -> Experiment:
    """Plant smooth patterns of eight conditions, with a trial every 4 s, in two runs."""
    rng = np.random.default_rng([seed, NOISES.index(source)])
    cov = random_covariance(8, int(rng.integers(1, 4)), rng) if U is None else U
    options = real_noise(data_dir, source, rng) | response
    return simulate_rsa(snr=snr, U=cov, smoothness=1.5, spacing=4, random_state=rng, **options)


def arrays_of(sim: Experiment) -> tuple:
    return sim.data, sim.design, None, sim.scan_onsets


def own_error(moment: np.ndarray, sim: Experiment) -> float:
    return correlation_rmse(as_correlations(moment), sim.beta @ sim.beta.T)


def accuracy(data_dir: Path) -> None:
    """Each method has our delay; in the last three columns, none has any."""
    row("noise", "response", "SNR", *["least squares", "crossnobis", "MNRSA"] * 2)
    table = []
    for source, response, snr in CELLS:
        sims = [draw(data_dir, source, snr, seed, **RESPONSES[response]) for seed in range(12)]
        table.append(np.mean([_errors(sim) for sim in sims], axis=0))
        row(source, response, snr, *table[-1].ravel())
    peer, ours = np.array(table)[..., :2].min(axis=2), np.array(table)[..., 2]
    print(f"MNRSA over the better peer, with the delay and without: {gmean(ours / peer)}")
    print(f"With the delay over without, by method: {gmean(np.divide(*np.swapaxes(table, 0, 1)))}")
    peer, ours = peer[:, 0], ours[:, 0]
    print(f"Cells behind by 10% and 0.02: {np.sum(ours > np.maximum(1.1 * peer, peer + 0.02))}")
    print(f"Rises with SNR: {np.sum(np.diff(ours.reshape(-1, len(SNRS))) > 0)}")


def _errors(sim: Experiment) -> list[list[float]]:
    methods = least_squares, crossnobis, lambda *arrays: MNRSA(lag=0).fit(*arrays).U_
    versions = with_our_design(*arrays_of(sim)), arrays_of(sim)
    return [[own_error(method(*arrays), sim) for method in methods] for arrays in versions]


def against_brsa(data_dir: Path) -> None:
    """All have our delay. BrainIAK's fits take minutes, so there is one draw in each cell."""
    row("noise", "response", "SNR", "BRSA(15)", "our BRSA(15)", "our BRSA()", "MNRSA")
    table = []
    for seed, (source, response, snr) in enumerate(CELLS):
        sim = draw(data_dir, source, snr, seed, **RESPONSES[response])
        sim = replace(sim, design=with_our_design(*arrays_of(sim))[1])
        models = brsa.BRSA(n_nureg=15), brsa.BRSA(), MNRSA(lag=0)
        ours = [model.fit(*arrays_of(sim)).U_ for model in models]
        table.append([own_error(moment, sim) for moment in [kept_brsa(sim, 15)["U_"], *ours]])
        row(source, response, snr, *table[-1])
    ratios = np.array(table) / np.array(table)[:, :1]
    row("over BRSA(15)", "", "", *gmean(ratios))
    row("worst", "", "", *ratios.max(axis=0))


def against_gbrsa(data_dir: Path) -> None:
    """One draw of each response and noise at the middle SNR, thinned to every third voxel."""
    from brainiak.reprsimil.brsa import GBRSA

    row("noise", "response", "GBRSA(15)", "our GBRSA(15)")
    for seed, (source, response) in enumerate(product(NOISES, RESPONSES)):
        sim = draw(data_dir, source, 0.3, seed, **RESPONSES[response])
        data, truth = sim.data[:, ::3], sim.beta[:, ::3] @ sim.beta[:, ::3].T
        models = (make(n_nureg=15, random_state=0) for make in (GBRSA, brsa.GBRSA))
        fits = (model.fit(data, sim.design, scan_onsets=sim.scan_onsets) for model in models)
        row(source, response, *(correlation_rmse(fit.U_, truth) for fit in fits))


def delays(data_dir: Path) -> None:
    planted = np.arange(-2, 2.1, 0.5)
    row("worst miss, s", *planted)
    for source, tr in zip(NOISES, (2.0, 1.5), strict=True):
        misses = []
        for delay in planted:
            sims = (draw(data_dir, source, 0.4, seed, delay=delay) for seed in range(5))
            misses.append(max(abs(tr * MNRSA().fit(*arrays_of(s)).lag_ - delay) for s in sims))
        row(source, *misses)


def coverage(data_dir: Path) -> None:
    row("noise", "response", "SNR", "coverage", "mean width")
    for source, response, snr in product(NOISES, ("exact", "combined"), SNRS):
        results = []
        for seed in range(6):
            sim = draw(data_dir, source, snr, seed, **RESPONSES[response])
            model = MNRSA(random_state=0).fit(*arrays_of(sim))
            lower, upper = model.similarity_interval(*arrays_of(sim), n_resamples=15)
            truth = as_correlations(sim.beta @ sim.beta.T)
            results.append(np.array([(lower <= truth) & (truth <= upper), upper - lower]))
        row(source, response, snr, *np.mean(results, axis=0)[:, *np.triu_indices(8, 1)].mean(1))


if __name__ == "__main__":
    parts = accuracy, against_brsa, against_gbrsa, delays, coverage
    run_parts(__doc__, {f.__name__: f for f in parts})
