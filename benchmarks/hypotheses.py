"""Choosing among hypotheses, beside rsatoolbox's whitened cosine and PcmPy."""

import warnings
from pathlib import Path

import numpy as np

from brainiak_matnormal.reprsimil import MNRSA, PatternRSA
from brainiak_matnormal.simulate import random_covariance, simulate_rsa

from .common import row, run_parts, seconds
from .inexact import NOISES, arrays_of, draw
from .rsa_peers import whitened_cosines, with_our_design

N_DRAWS = 200
LATE_AND_UNEVEN = {"delay": 1.5, "delay_spread": 0.5, "trial_spread": 0.4}


def related(rng: np.random.Generator, count: int = 4, size: int = 8) -> dict[int, np.ndarray]:
    """Return hypotheses that have half of their structure in common."""
    common = random_covariance(size, 2, rng)
    return {name: (common + random_covariance(size, 2, rng)) / 2 for name in range(count)}


def choices(data_dir: Path) -> None:
    row("SNR", "draws", "crossnobis", "undelayed", "MNRSA")
    for snr in (0.1, 0.2):
        wrong = np.zeros(3, int)
        for seed in range(N_DRAWS):
            hypotheses, truth = related(np.random.default_rng(seed)), seed // 2 % 4
            sim = draw(data_dir, NOISES[seed % 2], snr, seed, hypotheses[truth], **LATE_AND_UNEVEN)
            moments, given = np.array(list(hypotheses.values())), arrays_of(sim)
            peers = [
                whitened_cosines(moments, x).argmax() for x in (with_our_design(*given), given)
            ]
            wrong += (
                np.r_[peers, MNRSA().compare(hypotheses, *given, n_permutations=1).best] != truth
            )
        row(snr, N_DRAWS, *wrong)


def fingers(data_dir: Path) -> None:
    folder = data_dir / "fingers"
    hypotheses = {path.stem: np.loadtxt(path) for path in sorted(folder.glob("*.tsv"))}
    subjects = [np.load(path) for path in sorted(folder.glob("sub-*.npz"))]
    lists = [[one[key] for one in subjects] for key in ("patterns", "finger", "run")]
    result = PatternRSA(random_state=0).compare(hypotheses, *lists)
    print(result.summary())
    row("method", *hypotheses, "usage > muscle", "seconds")
    methods = {"PatternRSA": lambda *data: PatternRSA().compare(*data).log_bf, "PcmPy": pcm_log_bf}
    for name, method in methods.items():
        log_bf, elapsed = method(hypotheses, *lists), seconds(method, hypotheses, *lists, repeats=3)
        means = [values.mean() for values in log_bf.values()]
        row(name, *means, int(np.sum(log_bf["usage"] > log_bf["muscle"])), elapsed)


def pcm_log_bf(hypotheses: dict, *lists: list) -> dict:
    """PcmPy's cross-validated group fit with its ceilings, against independent patterns."""
    import pandas
    import PcmPy as pcm

    if int(pandas.__version__.split(".")[0]) > 2:
        raise RuntimeError("PcmPy 1.2 returns zeros under pandas 3: install pandas 2 to run it.")

    data = [
        pcm.dataset.Dataset(y.astype(float), obs_descriptors={"cond_vec": finger, "part_vec": run})
        for y, finger, run in zip(*lists, strict=True)
    ]
    fixed = [pcm.FixedModel(name, G) for name, G in {"null": np.eye(5), **hypotheses}.items()]
    models, options = [*fixed, pcm.FreeModel("ceiling", 5)], {"fit_scale": True, "verbose": False}
    pcm.fit_model_group(data, models, **options)
    table = pcm.fit_model_group_crossval(data, models, **options)[0].likelihood
    return {name: (table[name] - table["null"]).to_numpy() for name in hypotheses}


def cost(_: Path) -> None:
    row("voxels", "one fit, s", "ten hypotheses", "ratio")
    hypotheses = related(np.random.default_rng(0), 10, 16)
    for n_voxels in (100, 400, 2500, 10000):
        arrays = arrays_of(simulate_rsa(n_voxels, 2, 0.4, random_state=0))
        fit = seconds(MNRSA().fit, *arrays, repeats=5)
        ten = seconds(MNRSA().compare, hypotheses, *arrays, repeats=5)
        row(n_voxels, fit, ten, ten / fit)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The delay that fits best")
    run_parts(__doc__, {f.__name__: f for f in (choices, fingers, cost)})
