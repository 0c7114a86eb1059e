"""The tests of distances: their level and power, the RDM's reliability, and regions' similarity."""

import tempfile
import warnings
from collections.abc import Callable, Iterator
from itertools import count, product
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from rsatoolbox.data import prec_from_residuals

from brainiak_matnormal import cli, io
from brainiak_matnormal.reprsimil import (
    MNRSA,
    PatternRSA,
    RegionRSA,
    compare_regions,
    group_distances,
    group_map,
)

from .awkward import KIND, RUN_LENGTH, Noise, draw_subject, glm_patterns, pink, real_noises
from .common import row, run_parts
from .rsa_peers import crossnobis_rdm, whitened_runs, with_our_design

GROUP_SIZE = 10
DESIGNS = "shuffled", "miniblocks", "oddball", "cycle", "by run", "items"

#: The conditions whose patterns are equal, also when the others respond.
PAIR = 0, 2


def draw(design: str, seed: int, noise: Noise, snr: float, apart: float = 0.0, **options) -> tuple:
    """Return arrays in which `PAIR` differs by the fraction `apart` of the others' distance.

    Single trials have no pairs to test, so they have no structure.
    """
    if design == "items":
        return draw_subject(design, seed, noise, snr=snr, **options).arrays
    moment = np.eye(8)
    moment[PAIR, PAIR[::-1]] = 1 - apart - 1e-9
    return draw_subject(design, seed, noise, snr=snr, share=1, hypothesis=moment, **options).arrays


def equal_sets(design: str, snr: float, size: int) -> dict[str, list[int]]:
    """Without a response, the two kinds that the design confounds are equal too."""
    if design == "items":
        kind = np.arange(size) // 4 % 2
    elif snr:
        return {"first": [PAIR[0]], "second": [PAIR[1]]}
    else:
        kind = KIND
    return {"first": np.flatnonzero(kind).tolist(), "second": np.flatnonzero(1 - kind).tolist()}


def of_series(subjects: list[tuple], sets: dict) -> tuple[list[float], float]:
    return _tested([MNRSA(lag=0).crossvalidate(*arrays) for arrays in subjects], sets)


def of_betas(subjects: list[tuple], sets: dict) -> tuple[list[float], float]:
    return _tested([PatternRSA().crossvalidate(*glm_patterns(*one)) for one in subjects], sets)


def of_maps(subjects: list[tuple], sets: dict) -> tuple[list[float], float]:
    """Return the least corrected p-values of overlapping regions."""
    model = RegionRSA([np.arange(first, first + 20) for first in range(0, 61, 5)], lag=0)
    maps = [model.contrast({"c": list(sets.values())}, *arrays)["c"] for arrays in subjects]
    group = group_map([one["z"] for one in maps]).corrected_pvalue
    return [one["corrected_pvalue"].min() for one in maps], pd.Series(group).min()


def null_groups(noises: list, n_runs: int, snr: float) -> Iterator[tuple[list[tuple], dict]]:
    seeds = count(1000 * n_runs)
    if n_runs == 1:
        # Subjects cut from one scan or one film are independent only through their runs' signs.
        noises = [pink] * len(noises)
    for design, noise, _ in product(DESIGNS, noises, range(2)):
        if design != "by run" or n_runs > 2:
            options = {"n_runs": n_runs, "order": next(seeds)}
            subjects = [draw(design, next(seeds), noise, snr, **options) for _ in range(GROUP_SIZE)]
            yield subjects, equal_sets(design, snr, subjects[0][1].shape[1])


def false_positives(data_dir: Path) -> None:
    noises = [pink, *real_noises(data_dir, with_film=True).values()]
    cases: list[tuple[Callable, int]] = [*product([of_series, of_maps], [4, 2, 1])]
    row("test", "runs", "SNR", "subjects", "passing", "at 0.01", "groups", "passing")
    for (test, n_runs), snr in product([*cases, (of_betas, 4), (of_betas, 2)], [0, 1]):
        found = [test(subjects, sets) for subjects, sets in null_groups(noises, n_runs, snr)]
        alone, together = (np.ravel(one) for one in zip(*found, strict=True))
        alone, together = alone[np.isfinite(alone)], together[np.isfinite(together)]
        of_subjects = len(alone), np.mean(alone <= 0.05), np.mean(alone <= 0.01)
        row(test.__name__, n_runs, snr, *of_subjects, len(together), np.mean(together <= 0.05))


def power(data_dir: Path) -> None:
    """Give each method's rate with equal patterns, and then with different ones."""
    noises = [pink, *real_noises(data_dir, with_film=True).values()]
    row("design", "runs", "ours: null", "ours: power", "peer: null", "peer: power")
    for design, n_runs in product(DESIGNS[:4], [4, 2]):
        rates = []
        for snr in (0, 0.3 / n_runs**0.5):
            pvalues = []
            for noise, seed in product(noises, range(30)):
                arrays = draw(design, seed, noise, snr, apart=1, n_runs=n_runs)
                ours = MNRSA(lag=0).crossvalidate(*arrays).test_distances().loc[PAIR, "pvalue"]
                pvalues.append([ours, permuted_crossnobis(arrays, PAIR)])
            rates.append(np.mean(np.less_equal(pvalues, 0.05), axis=0))
        row(design, n_runs, *np.transpose(rates).ravel())


def permuted_crossnobis(arrays: tuple, pair: tuple[int, int], n_permutations: int = 999) -> float:
    """Rank a crossnobis distance among those with the labels permuted within each run."""
    runs = whitened_runs(*arrays)
    patterns = np.array([np.linalg.lstsq(design, data)[0] for data, design in runs])
    residuals = [data - design @ own for (data, design), own in zip(runs, patterns, strict=True)]
    patterns = patterns @ np.linalg.cholesky(prec_from_residuals(np.vstack(residuals)))
    labels = np.tile(np.arange(patterns.shape[1]), (1 + n_permutations, len(runs), 1))
    labels[1:] = np.random.default_rng(0).permuted(labels[1:], axis=2)
    first, second = (patterns[np.arange(len(runs)), labels[..., one]] for one in pair)
    differences = first - second
    distances = np.sum(differences.sum(axis=1) ** 2, axis=1) - np.sum(differences**2, axis=(1, 2))
    return float(np.mean(distances >= distances[0] - 1e-9 * abs(distances[0])))


def standard_errors(data_dir: Path) -> None:
    """Hold the patterns fixed, and draw the noise again."""
    scan = np.load(min(data_dir.glob("sherlock/sub-*.npz")))["movie"].T[:, :100].astype(float)

    def film(rng: np.random.Generator, n_runs: int) -> np.ndarray:
        starts = RUN_LENGTH * rng.permutation(len(scan) // RUN_LENGTH)[:n_runs]
        return np.array([scan[at : at + RUN_LENGTH] * rng.choice([-1, 1]) for at in starts])

    row("noise", "SNR", "spread / se")
    for noise, snr in product([pink, film], [0, 0.2, 0.5]):
        _, design, trends, onsets = draw("shuffled", 0, noise, 0)
        rng, tables = np.random.default_rng(0), []
        response = design @ pink(rng, 1, noise(rng, 1).shape[2])[0, :8]
        for _ in range(100):
            data = np.vstack(noise(rng, 4))
            data += snr * response * data.std(axis=0) / response.std()
            tables.append(MNRSA(lag=0).crossvalidate(data, design, trends, onsets).test_distances())
        distances, errors = (np.array([one[x] for one in tables]) for x in ("distance", "se"))
        row(noise.__name__, snr, np.sqrt(np.mean(distances.var(axis=0)) / np.mean(errors**2)))


def haxby(data_dir: Path) -> None:
    """Correlate the RDM of three runs with that of the other nine."""
    folder, pairs, found = data_dir / "haxby", np.triu_indices(8, 1), []

    def rdms(runs: np.ndarray) -> list[np.ndarray]:
        bold, events = (
            [folder / f"run-{run + 1:02}_{end}" for run in sorted(runs)]
            for end in ("bold.nii.gz", "events.tsv")
        )
        arrays = io.load_study(bold, events, folder / "mask.nii.gz", high_pass=0.005).arrays
        summary = MNRSA().crossvalidate(*arrays)
        peer = crossnobis_rdm(*with_our_design(*arrays)).get_matrices()[0]
        return [matrix[pairs] for matrix in (summary.rdm().to_numpy(), summary.distances, peer)]

    for seed in range(20):
        three, nine = map(rdms, np.split(np.random.default_rng(seed).permutation(12), [3]))
        found.append(np.corrcoef(three, nine)[:3, 3:])
    row("three runs", "nine: ours", "Euclidean", "crossnobis")
    for name, own in zip(["ours", "Euclidean", "crossnobis"], np.mean(found, axis=0), strict=True):
        row(name, *own)


def attention(data_dir: Path) -> None:
    """Run one command on both hemispheres of V1, as the two regions of an atlas."""
    with np.load(data_dir / "attention/v1.npz") as v1:
        runs = np.concatenate([v1["left"], v1["right"]], axis=2)
    events = pd.read_csv(data_dir / "attention/events.tsv", sep="\t")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        sides = np.repeat([1, 2], runs.shape[2] // 2).reshape(2, -1, 1).astype("f4")
        nib.Nifti1Image(sides, np.eye(4)).to_filename(folder / "sides.nii")
        for number, run in enumerate(runs, 1):
            image = nib.Nifti1Image(run.T.reshape(*sides.shape, -1).astype("f4"), np.eye(4))
            image.to_filename(folder / f"run-{number}.nii")
            events.query(f"run == {number}").to_csv(
                folder / f"run-{number}.tsv", sep="\t", index=False
            )
        words = ["rsa", "--bold", *folder.glob("run*.nii"), "--events", *folder.glob("run*.tsv")]
        nib.Nifti1Image(np.ones_like(sides), np.eye(4)).to_filename(folder / "mask.nii")
        words += ["--mask", folder / "mask.nii", "--atlas", folder / "sides.nii", "--tr", 0.5]
        cli.main([*map(str, words), "--contrast", "left:right", "--out", f"{name}/out", "--quiet"])
        print(pd.read_csv(folder / "out/contrasts.tsv", sep="\t").to_string(index=False))


def regions(_: Path) -> None:
    """Two regions of 12 subjects share half of their noise, and have RDMs of known correlation."""
    pairs, condition, run = np.triu_indices(8, 1), np.tile(np.arange(8), 4), np.arange(32) // 8
    row("alike", "signal", "truth", "within", "estimate", "coverage", "defined", "width")
    for alike, signal in product([0, 0.8, 1], [0.25, 0.5]):
        found = []
        for seed in range(100):
            rng = np.random.default_rng(seed)
            first, other = rng.normal(size=(2, 8, 3))
            features = first, alike * first + np.sqrt(1 - alike**2) * other
            truths = [np.sum((one[:, None] - one) ** 2, axis=2)[pairs] for one in features]
            summaries: dict[int, list] = {0: [], 1: []}
            for _ in range(12):
                shared = rng.normal(size=(32, 60))
                for region, own in enumerate(features):
                    patterns = signal * own[condition] @ rng.normal(size=(3, 60)) / np.sqrt(3)
                    patterns += (shared + rng.normal(size=(32, 60))) / np.sqrt(2)
                    summaries[region].append(PatternRSA().crossvalidate(patterns, condition, run))
            estimate, lower, upper = compare_regions(summaries).iloc[0]
            rdms = [[one.rdm().to_numpy()[pairs] for one in own] for own in summaries.values()]
            within = np.mean([np.corrcoef(*both)[0, 1] for both in zip(*rdms, strict=True)])
            truth = np.corrcoef(*truths)[0, 1].round(12)
            is_covered, is_defined = lower <= truth <= upper, np.isfinite(estimate)
            found.append([truth, within, estimate, is_covered, is_defined, upper - lower])
        row(alike, signal, *np.nanmean(found, axis=0))


def _tested(summaries: list, sets: dict) -> tuple[list[float], float]:
    alone = [one.test_distances(groups=sets)["pvalue"].item() for one in summaries]
    return alone, group_distances(summaries, groups=sets)["pvalue"].item()


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The delay that fits best|The similarity of")
    parts = false_positives, power, standard_errors, haxby, attention, regions
    run_parts(__doc__, {part.__name__: part for part in parts})
