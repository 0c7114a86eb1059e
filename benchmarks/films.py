"""Whether alignment can create a finding, and how well its checks and its choice of features "
"work."""

import warnings
from itertools import product
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.signal import butter, sosfiltfilt
from scipy.stats import ttest_ind, zscore

from brainiak_matnormal._analysis.alignment import chance_limit
from brainiak_matnormal._analysis.in_step import misfits
from brainiak_matnormal._core.mpi import Ranks
from brainiak_matnormal.funcalign import MNSRM, RegionSRM, cross_validate
from brainiak_matnormal.isc import MNISFC
from brainiak_matnormal.metrics import time_segment_matching

from .common import row, run_parts, seconds
from .srm import film, real_halves

N_VOXELS = 120


def _aligned(model, subjects: list) -> list[np.ndarray]:
    if isinstance(model, RegionSRM):
        return model.align(subjects)
    return [np.mean(model.loadings_, axis=0) @ own for own in model.transform(subjects)]


def _added_later(model, train: list):
    half = len(train) // 2
    return model.fit(train[:half]).add_subjects(train[half:])


def _lacking_a_run(model, train: list):
    runs = [np.split(one, 2, axis=1) for one in train]
    return model.fit([[x, y if i < len(runs) // 2 else None] for i, (x, y) in enumerate(runs)])


def halves(data_dir: Path) -> None:
    """Random halves of real viewers are compared in their held-out response to a regressor."""
    row("data", "model", "second half", "voxels differ", "unaligned", "amplitude")
    models = {
        "RegionSRM": lambda: RegionSRM([range(N_VOXELS)], 10),
        "MNSRM": lambda: MNSRM(features=10),
    }
    fits = _added_later, _lacking_a_run
    for (name, parts), model, fit in product(real_halves(data_dir).items(), models, fits):
        found, half = [], len(parts[0]) // 2
        for rng in map(np.random.default_rng, range(30)):
            order, first = rng.permutation(2 * half), rng.integers(len(parts[0][0]) - N_VOXELS)
            train, test = ([own[i][first : first + N_VOXELS] for i in order] for own in parts)
            aligned = np.array(_aligned(fit(models[model](), train), test))
            betas = np.array([aligned, test]) @ zscore(np.mean(test, axis=(0, 1)))
            pvalues = ttest_ind(betas[:, :half], betas[:, half:], axis=1).pvalue
            found.append(
                [*np.mean(pvalues < 0.05, axis=1), aligned[half:].std() / aligned[:half].std()]
            )
        row(name, model, fit.__name__, *np.mean(found, axis=0))


def features(data_dir: Path) -> None:
    """The time is over that of a fit with the model's default number."""
    row("data", "model", 5, 10, 20, 50, "auto", "chosen", "time")
    for name, (train, test) in real_halves(data_dir).items():
        regions = np.array_split(np.arange(len(train[0])), 4)
        for model in (MNSRM(), RegionSRM(regions)):
            usual = seconds(model.fit, train)
            hits = []
            for count in (5, 10, 20, 50, "auto"):
                elapsed = seconds(model.set_params(features=count).fit, train)
                hits.append(time_segment_matching(model.transform(test)).mean())
            row(name, type(model).__name__, *hits, model.features_, elapsed / usual)


def chance(data_dir: Path) -> None:
    """Ten subjects share nothing. Real viewers are taken at different parts of the film."""
    viewers, band = film(data_dir), butter(4, [0.01, 0.1], "band", fs=1.0, output="sos")

    def band_passed(rng: np.random.Generator) -> list[np.ndarray]:
        white = gaussian_filter(rng.normal(size=(10, N_VOXELS, 800)), (0, 1, 0))
        return list(sosfiltfilt(band, white)[..., 200:600])

    def real(rng: np.random.Generator) -> list[np.ndarray]:
        places = zip(rng.permutation(16)[:10], 100 * rng.permutation(16), strict=False)
        return [rng.choice([-1, 1]) * viewers[i][:N_VOXELS, at : at + 400] for i, at in places]

    row("noise", "matched", "stated chance", "voxels marked")
    for draw in (band_passed, real):
        found = []
        for rng in map(np.random.default_rng, range(40)):
            scores = cross_validate(MNSRM(features=10), [[one] for one in draw(rng)])
            marked = np.mean(scores.gain > chance_limit(scores))
            found.append([scores.matching["aligned"], scores.matching["chance"], marked])
        row(draw.__name__, *np.mean(found, axis=0))


def warnings_of_lags(data_dir: Path) -> None:
    """One viewer is in step, five volumes late, or from another part of the film."""
    cloudy = list(np.load(data_dir / "partly_cloudy" / "parcels.npy").astype(float))
    row(
        "data",
        "volumes",
        "same voxels",
        "others named",
        "late: named",
        "lag right",
        "other part: named",
    )
    cases = [("Sherlock", film(data_dir), length) for length in (900, 300)]
    cases.append(("Partly Cloudy", cloudy, 180))
    for (name, viewers, length), same_voxels in product(cases, (True, False)):
        found = []
        for odd in range(len(viewers)):
            usual = {index: one[:, 5 : 5 + length] for index, one in enumerate(viewers)}
            late = misfits(usual | {odd: viewers[odd][:, :length]}, Ranks(), same_voxels)
            other = misfits(usual | {odd: viewers[odd][:, -length:]}, Ranks(), same_voxels)
            is_right = any(f" {lag} volumes later" in late.get(odd, "") for lag in (4, 5, 6))
            falsely = len(late.keys() - {odd}) / (len(viewers) - 1)
            found.append([falsely, odd in late, is_right, odd in other])
        row(name, length, same_voxels, *np.mean(found, axis=0))


def paired_isfc(data_dir: Path) -> None:
    """Two tasks have the same response in real noise, or the second has none."""
    viewers = np.array([one[::40].T for one in film(data_dir)])
    rng, found = np.random.default_rng(0), []
    common = viewers[:, :300].mean(axis=0)
    for _ in range(100):
        # Each task is one response plus a viewer's own data from some part, with a random sign.
        noise = [
            [rng.choice([-1, 1]) * one[(at := rng.integers(1600)) : at + 300] for one in viewers]
            for _task in range(2)
        ]
        first, second = ([common + one for one in task] for task in noise)
        model = MNISFC().fit(first)
        equal, weaker = (model.test(first, paired=x) for x in (second, noise[1]))
        found.append([np.mean(equal.pvalue <= 0.05), np.mean(np.diag(weaker.pvalue) <= 0.05)])
    row("equal tasks", "one lacks ISC")
    row(*np.mean(found, axis=0))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = halves, features, chance, warnings_of_lags, paired_isfc
    run_parts(__doc__, {part.__name__: part for part in parts})
