"""MN-RSA beside BrainIAK's BRSA: speed, accuracy, growth, and the Haxby data."""

from collections.abc import Iterable
from itertools import product
from pathlib import Path

import numpy as np
from brainiak.reprsimil.brsa import BRSA
from scipy.stats import gmean

from brainiak_matnormal.metrics import correlation_rmse, naive_rsa
from brainiak_matnormal.reprsimil import MNRSA
from brainiak_matnormal.simulate import event_design, simulate_rsa

from .common import peak_bytes, row, run_parts, seconds
from .rsa_cells import CELLS, kept_brsa
from .rsa_peers import as_correlations, crossnobis, least_squares, with_our_design

_CLASSICAL = {"least squares": least_squares, "crossnobis": crossnobis}
_HAXBY_MODELS = {
    "BRSA(15)": lambda: BRSA(n_nureg=15, random_state=0),
    "paper's": lambda: MNRSA(n_nureg=15, voxelwise=False, lag=0),
    "MNRSA": lambda: MNRSA(lag=0),
}


def fit(model, experiment):
    return model.fit(experiment.data, experiment.design, scan_onsets=experiment.scan_onsets)


def speed(_: Path) -> None:
    row("voxels", "BRSA s", "MNRSA s", "times faster", "Gram s", "times Gram")
    for n_voxels in (400, 2500, 10000):
        _speed_row(n_voxels)


def _speed_row(n_voxels: int) -> None:
    """Time the first draw that BRSA can fit: with many voxels its optimiser may overflow."""
    for seed in range(5):
        experiment = simulate_rsa(n_voxels, n_runs=2, snr=0.4, random_state=seed)
        try:
            peer = seconds(fit, BRSA(n_nureg=15, random_state=0), experiment)
        except np.linalg.LinAlgError as error:
            print(f"BRSA failed on draw {seed} of {n_voxels} voxels: {error}", flush=True)
            continue
        ours = seconds(fit, MNRSA(), experiment, repeats=5)
        gram = seconds(np.matmul, experiment.data, experiment.data.T, repeats=5)
        return row(n_voxels, peer, ours, peer / ours, gram, ours / gram)


def accuracy(data_dir: Path) -> None:
    names = ["naive", "paper's", "default", "BRSA(15)", "BRSA()"]
    row("noise", "voxels", "runs", "SNR", "truth", *names, "ratio", "worst draw")
    table = []
    for index, cell in enumerate(CELLS):
        # Small regions vary most between draws, and BRSA fits them in seconds.
        seeds = range(index, 300 if cell.n_voxels <= 400 else 100, 100)
        errors = np.array([_errors(cell.draw(data_dir, seed)) for seed in seeds])
        table.append(errors.mean(axis=0))
        ratios = table[-1][2] / table[-1][3], np.max(errors[:, 2] / errors[:, 3])
        row(*vars(cell).values(), *table[-1], *ratios)
    means = np.array(table)
    for peer in (3, 4):
        ratio = gmean(means[:, 2] / means[:, peer], nan_policy="omit")
        print(f"Geometric mean of default / {names[peer]}: {ratio:.3f}")


def _errors(experiment) -> list[float]:
    estimates = [
        naive_rsa(experiment.data, experiment.design, scan_onsets=experiment.scan_onsets),
        fit(MNRSA(n_nureg=15, voxelwise=False, lag=0), experiment).C_,
        fit(MNRSA(), experiment).C_,
        kept_brsa(experiment, 15)["C_"],
    ]
    errors = [correlation_rmse(estimate, experiment.C) for estimate in estimates]
    if experiment.data.shape[1] > 2500:  # BRSA() already takes over ten minutes at 2,500.
        return [*errors, np.nan]
    return [*errors, correlation_rmse(kept_brsa(experiment, None)["C_"], experiment.C)]


def growth(_: Path) -> None:
    row("voxels", "time points", "seconds", "n_nureg_", "memory / data")
    design = event_design(run_length=250, random_state=0)
    for n_voxels, n_runs in [(1000, 4), (10000, 4), (100000, 4), (200, 12)]:
        experiment = simulate_rsa(n_voxels, n_runs, design=design, random_state=0)
        model = MNRSA()
        elapsed = seconds(fit, model, experiment)
        memory = 1 + peak_bytes(fit, model, experiment) / experiment.data.nbytes
        row(n_voxels, len(experiment.data), elapsed, model.n_nureg_, memory)


def haxby_runs(data_dir: Path, numbers: Iterable[int]) -> tuple:
    """Return the data, design, motion and onsets of the given runs."""
    import nibabel
    import pandas
    from nilearn.glm.first_level import make_first_level_design_matrix

    folder = data_dir / "haxby"
    mask = nibabel.load(folder / "mask.nii.gz").get_fdata() > 0
    data, designs, motion = [], [], []
    for number in numbers:
        data.append(nibabel.load(folder / f"run-{number:02}_bold.nii.gz").get_fdata()[mask].T)
        events = pandas.read_csv(folder / f"run-{number:02}_events.tsv", sep="\t")
        times = 2.5 * np.arange(len(data[-1]))
        design = make_first_level_design_matrix(times, events, drift_model=None)
        designs.append(design.drop(columns="constant").sort_index(axis=1).to_numpy())
        motion.append(np.loadtxt(folder / f"run-{number:02}_motion.txt"))
    onsets = np.cumsum([0] + [len(run) for run in data[:-1]])
    return np.vstack(data), np.vstack(designs), np.vstack(motion), onsets


def haxby(data_dir: Path) -> None:
    """Every method has the design at the delay that MNRSA learns from that half."""
    halves = [with_our_design(*haxby_runs(data_dir, range(first, 13, 2))) for first in (1, 2)]
    row("method", "odd-even r", "odd-even RMSE", "gain on even", "gain on odd", "held-out score")
    row("naive", *_agreement([naive_rsa(*half) for half in halves]))
    for name, make in _HAXBY_MODELS.items():
        models = [make().fit(*half) for half in halves]
        scores = [_scores(model, *half) for model, half in zip(models, halves[::-1], strict=True)]
        gains, total = [full - null for full, null in scores], sum(full for full, _ in scores)
        row(name, *_agreement([model.C_ for model in models]), *gains, round(total))
    model = MNRSA()
    elapsed = seconds(model.fit, *haxby_runs(data_dir, range(1, 13)))
    print(f"All runs: {elapsed:.2f} s, {model.engine_} engine, {model.signal_fraction_=:.3f}")


def haxby_splits(data_dir: Path) -> None:
    """One split of the runs is a noisy measure of agreement, so average over random ones."""
    rng = np.random.default_rng(0)
    orders = [rng.permutation(12) + 1 for _ in range(10)]
    splits = [[haxby_runs(data_dir, sorted(half)) for half in np.split(o, 2)] for o in orders]
    timed = [[with_our_design(*half) for half in split] for split in splits]
    row("method", "design", "r", "its sd", "RMSE", "its sd")
    cases = [*product([*_CLASSICAL, "paper's", "MNRSA"], ["ours", "given"]), ("BRSA(15)", "ours")]
    for name, design in cases:
        own = timed if design == "ours" else splits
        results = [_agreement([_similarity(name, half) for half in split]) for split in own]
        row(name, design, *np.ravel([np.mean(results, 0), np.std(results, 0, ddof=1)], "F"))


def _similarity(name: str, arrays: tuple) -> np.ndarray:
    if name in _CLASSICAL:
        return as_correlations(_CLASSICAL[name](*arrays))
    return _HAXBY_MODELS[name]().fit(*arrays).C_


def _agreement(matrices: list[np.ndarray]) -> tuple[float, float]:
    pairs = np.triu_indices(len(matrices[0]), 1)
    return np.corrcoef([matrix[pairs] for matrix in matrices])[0, 1], correlation_rmse(*matrices)


def _scores(model, data, design, _motion, onsets) -> list[float]:
    """Return the held-out log-likelihood with the design, and with an all-zero one."""
    return [float(np.ravel(model.score(data, d, onsets))[0]) for d in (design, 0 * design)]


if __name__ == "__main__":
    run_parts(__doc__, {f.__name__: f for f in (speed, accuracy, growth, haxby, haxby_splits)})
