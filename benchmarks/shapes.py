"""Responses that are narrower or wider than the design's, planted in real noise."""

from itertools import product
from pathlib import Path

import numpy as np
from scipy.stats import gamma, gmean

from brainiak_matnormal.reprsimil import MNRSA
from brainiak_matnormal.simulate import random_covariance, simulate_rsa

from .common import row, run_parts
from .inexact import NOISES, own_error, real_noise

#: The shape and scale in seconds of the peak's gamma density, and the undershoot's share.
SHAPES = {
    "as designed": (6, 1, 1 / 6),
    "narrow": (8, 0.7, 0.35),
    "wide": (5, 1.3, 0),
    "very narrow": (12, 0.45, 0.5),
    "very wide": (3.5, 2, 0),
}


def design_of(onsets: np.ndarray, conditions: np.ndarray, times: np.ndarray, shape: str):
    since, (order, scale, undershoot) = times[:, None] - onsets, SHAPES[shape]
    trials = gamma.pdf(since, order, scale=scale) - undershoot * gamma.pdf(since, 16)
    return trials @ np.eye(8)[conditions]


def draw(data_dir: Path, source: str, shape: str, snr: float, seed: int) -> tuple:
    """Return an experiment with the true design, and the design that a user would make."""
    rng = np.random.default_rng([seed, NOISES.index(source)])
    noise = real_noise(data_dir, source, rng)
    times = noise["tr"] * np.arange(len(noise["noise"]))
    onsets = np.arange(0, times[-1] - 8, 5)
    trials = onsets + rng.uniform(0, 3, len(onsets)), rng.permutation(len(onsets)) % 8
    true, given = (design_of(*trials, times, name) for name in (shape, "as designed"))
    options = {"U": random_covariance(8, 2, rng), "design": true, "smoothness": 1.5}
    return simulate_rsa(n_runs=1, snr=snr, random_state=rng, **options, **noise), given


def accuracy(data_dir: Path) -> None:
    row("shape", "noise", "SNR", "told", "delay alone", "with the shape", "width", "undershoot")
    for shape in SHAPES:
        table = []
        for source, snr in product(NOISES, (0.15, 0.5)):
            found = []
            for sim, given in (draw(data_dir, source, shape, snr, seed) for seed in range(12)):
                cases = (MNRSA(lag=0), sim.design), (MNRSA(shape=None), given), (MNRSA(), given)
                fits = [model.fit(sim.data, design) for model, design in cases]
                found.append([*(own_error(fit.U_, sim) for fit in fits), *fits[-1].shape_])
            table.append(np.mean(found, axis=0))
            row(shape, source, snr, *table[-1])
        row("over told", "", "", *gmean([cell[:3] / cell[0] for cell in table]))


if __name__ == "__main__":
    run_parts(__doc__, {"accuracy": accuracy})
