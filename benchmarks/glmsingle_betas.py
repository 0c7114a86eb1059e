"""Whether tests between runs keep their level on GLMsingle's betas, which it tunes between runs."""

from pathlib import Path

import numpy as np
from scipy.stats import zscore

from brainiak_matnormal.reprsimil import Hypothesis, PatternRSA

from .common import row, run_parts
from .glmsingle_peer import run_glmsingle

N_STUDIES, N_RUNS, N_CONDITIONS, N_REPEATS, TR = 40, 4, 8, 3, 1.5


def false_positives(data_dir: Path) -> None:
    """Viewers of a film are the noise, and the design has nothing to do with that film."""
    viewers = sorted(data_dir.glob("sherlock/sub-*.npz"))
    pvalues = {name: [] for name in "BCD"}
    for seed in range(N_STUDIES):
        rng = np.random.default_rng(seed)
        film = np.load(viewers[seed % len(viewers)])["movie"].T[:, ::2]
        starts = 480 * np.arange(N_RUNS) + rng.integers(300)
        runs = [1000 + 10 * zscore(film[start : start + 120]) for start in starts]
        labels = [rng.permutation(np.tile(range(N_CONDITIONS), N_REPEATS)) for _ in runs]
        onsets = [TR * (3 + 4 * np.arange(len(trials))) for trials in labels]
        betas = run_glmsingle(runs, onsets, labels, 3.0, TR)
        run = np.repeat(range(N_RUNS), N_CONDITIONS * N_REPEATS)
        for name, patterns in betas.items():
            pvalues[name].append(_pvalues(patterns, np.concatenate(labels), run))
    row("type", "pairs differ", "hypothesis")
    for name, found in pvalues.items():
        passes = np.array(found) <= 0.05
        row(name, passes[:, :-1].mean(), passes[:, -1].mean())


def _pvalues(*arrays: np.ndarray) -> list[float]:
    model = PatternRSA(random_state=0)
    halves = {"halves": Hypothesis.from_categories(np.arange(N_CONDITIONS) // 4)}
    distances = model.crossvalidate(*arrays).test_distances()
    return [*distances["pvalue"], model.compare(halves, *arrays).table.loc["halves", "pvalue"]]


if __name__ == "__main__":
    run_parts(__doc__, {"false_positives": false_positives})
