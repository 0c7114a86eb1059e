"""Whether tests between runs keep their level on GLMsingle's betas, which it tunes between runs."""

from pathlib import Path

import numpy as np
from scipy.stats import zscore

from brainiak_matnormal._core.haemodynamics.hrf import canonical_hrf
from brainiak_matnormal.reprsimil import Hypothesis, PatternRSA

from .common import row, run_parts
from .glmsingle_peer import run_glmsingle

N_RUNS = 4
N_CONDITIONS = 8
N_REPEATS = 3
TR = 1.5


def false_positives(data_dir: Path) -> None:
    """No two conditions differ. In white noise, all share a response in half of the voxels."""
    row("noise", "voxels", "type", "pairs differ", "hypothesis")
    for noise, n_voxels, n_studies in [("film", 241, 24), ("white", 400, 24), ("white", 4000, 6)]:
        studies = [_null_study(data_dir, noise, n_voxels, seed) for seed in range(n_studies)]
        for name in "BCD":
            passes = np.array([study[name] for study in studies]) <= 0.05
            row(noise, n_voxels, name, passes[:, :-1].mean(), passes[:, -1].mean())


def _null_study(data_dir: Path, noise: str, n_voxels: int, seed: int) -> dict[str, list[float]]:
    rng = np.random.default_rng(seed)
    onsets = TR * (3 + 4 * np.arange(N_CONDITIONS * N_REPEATS))
    if noise == "film":
        viewers = sorted(data_dir.glob("sherlock/sub-*.npz"))
        film = np.load(viewers[seed % len(viewers)])["movie"].T[:, ::2][:, :n_voxels]
        starts = 480 * np.arange(N_RUNS) + rng.integers(300)
        runs = [zscore(film[start : start + 120]) for start in starts]
    else:
        response = canonical_hrf(TR * np.arange(120)[:, None] - onsets).sum(axis=1)
        runs = rng.normal(size=(N_RUNS, 120, n_voxels)) + np.outer(
            response, np.arange(n_voxels) % 2
        )
    labels = [rng.permutation(np.tile(range(N_CONDITIONS), N_REPEATS)) for _ in runs]
    betas = run_glmsingle([1000 + 10 * run for run in runs], [onsets] * N_RUNS, labels, 3.0, TR)
    run = np.repeat(range(N_RUNS), len(onsets))
    return {name: _pvalues(trials, np.concatenate(labels), run) for name, trials in betas.items()}


def _pvalues(*arrays: np.ndarray) -> list[float]:
    model = PatternRSA(random_state=0)
    halves = {"halves": Hypothesis.from_categories(np.arange(N_CONDITIONS) // 4)}
    distances = model.crossvalidate(*arrays).test_distances()
    return [*distances["pvalue"], model.compare(halves, *arrays).table.loc["halves", "pvalue"]]


if __name__ == "__main__":
    run_parts(__doc__, {"false_positives": false_positives})
