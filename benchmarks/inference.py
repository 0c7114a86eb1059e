"""The null test's false positives, power and cost, and the intervals' coverage."""

from pathlib import Path

import numpy as np
from scipy.stats import kstest

from brainiak_matnormal.reprsimil import MNRSA
from brainiak_matnormal.simulate import event_design, plant_signal, random_covariance, simulate_rsa

from .common import row, run_parts, seconds
from .inexact import arrays_of
from .rsa import haxby_runs
from .rsa_cells import Cell, resting_noise
from .rsa_peers import as_correlations

DESIGNS = {
    "event": {"n_conditions": 16},
    "blocked": {"n_conditions": 4, "duration": 16, "spacing": 28},
}


def false_positives(data_dir: Path) -> None:
    noise = resting_noise(data_dir)
    row("designs", "count", "p < 0.05", "p < 0.5", "KS p-value")
    for name, options in DESIGNS.items():
        designs = (
            event_design(run_length=len(noise), random_state=i, **options) for i in range(100)
        )
        pvalues = np.array([MNRSA().null_test(noise, design).pvalue for design in designs])
        shares = np.mean(pvalues < 0.05), np.mean(pvalues < 0.5)
        row(name, len(pvalues), *shares, kstest(pvalues, "uniform").pvalue)


def power(data_dir: Path) -> None:
    noise, snrs = resting_noise(data_dir), (0.01, 0.02, 0.04)
    row("designs", *(f"SNR {snr}" for snr in snrs))
    for name, options in DESIGNS.items():
        found = np.zeros(len(snrs))
        for seed in range(10):
            design = event_design(run_length=len(noise), random_state=seed, **options)
            cov = random_covariance(design.shape[1], random_state=seed)
            planted = (
                plant_signal(noise, s, U=cov, design=design, random_state=seed) for s in snrs
            )
            found += [MNRSA().null_test(one.data, design).pvalue < 0.05 for one in planted]
        row(name, *found / 10)
    result = MNRSA(random_state=0).null_test(*haxby_runs(data_dir, range(1, 13)))
    highest = result.null_distribution.max()
    print(
        f"Haxby: p = {result.pvalue}, statistic {result.statistic:.1f}, surrogates to {highest:.1f}"
    )


def cost(_: Path) -> None:
    row("voxels", "one fit, s", "199 surrogates", "ratio")
    for n_voxels in (100, 400, 2500, 10000):
        arrays = arrays_of(simulate_rsa(n_voxels, 2, 0.4, random_state=0))
        fit, test = (seconds(x, *arrays, repeats=3) for x in (MNRSA().fit, MNRSA().null_test))
        row(n_voxels, fit, test, test / fit)


def coverage(data_dir: Path) -> None:
    row("noise", "voxels", "SNR", "population", "own patterns", "mean width")
    pairs = np.triu_indices(16, 1)
    for noise in ("simulated", "rest"):
        for n_voxels, snr in [(400, 0.08), (400, 0.4), (2500, 0.08)]:
            results = []
            for seed in range(3):
                sim = Cell(noise, n_voxels, 1, snr, "random").draw(data_dir, seed)
                model = MNRSA(random_state=0).fit(sim.data, sim.design)
                lower, upper = model.similarity_interval(sim.data, sim.design)
                own = sim.beta / (sim.data - sim.response).std(axis=0)
                truths = np.array([sim.C, as_correlations(own @ own.T)])
                covered = (lower <= truths) & (upper >= truths)
                results.append([*covered[:, *pairs], (upper - lower)[pairs]])
            row(noise, n_voxels, snr, *np.mean(results, axis=(0, 2)))


if __name__ == "__main__":
    run_parts(__doc__, {f.__name__: f for f in (false_positives, power, cost, coverage)})
