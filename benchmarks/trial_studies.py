"""Studies with single trials, real and planted, and the estimates that a sceptic would use."""

from dataclasses import dataclass
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.stats import zscore

from brainiak_matnormal import io
from brainiak_matnormal._core.haemodynamics.hrf import canonical_hrf
from brainiak_matnormal._core.haemodynamics.response import Response
from brainiak_matnormal.reprsimil._first_level.components import Components
from brainiak_matnormal.reprsimil._first_level.whitening import Whitening
from brainiak_matnormal.simulate._patterns import draw_fields

from .inexact import _scan


@dataclass(frozen=True)
class TrialStudy:
    """`events` has each trial's onset, duration, trial_type and run, in the design's order."""

    data: np.ndarray
    design: np.ndarray
    nuisance: np.ndarray
    scan_onsets: np.ndarray
    events: pd.DataFrame
    tr: float

    @property
    def arrays(self) -> tuple:
        return self.data, self.design, self.nuisance, self.scan_onsets

    @classmethod
    def of(cls, runs: list, events: list, tr: float, confounds: list | None = None):
        """Every method gets linear and quadratic drifts, and any confounds, for each run."""
        trials = pd.concat([x.assign(run=i) for i, x in enumerate(events)], ignore_index=True)
        named = [x.assign(trial_type=x.index) for _, x in trials.groupby("run")]
        lengths = [len(run) for run in runs]
        design = io.make_design(named, lengths, tr)[list(map(str, trials.index))].to_numpy()
        drifts = [np.vander(np.linspace(-1, 1, length), 3)[:, :2] for length in lengths]
        pairs = zip(drifts, confounds or [x[:, :0] for x in drifts], strict=True)
        nuisance = block_diag(*map(np.hstack, pairs))
        return cls(np.vstack(runs), design, nuisance, np.cumsum([0, *lengths[:-1]]), trials, tr)


def haxby(data_dir: Path) -> TrialStudy:
    """The responses come 5 s before the published onsets, so every method gets those."""
    folder = data_dir / "haxby"
    mask = nibabel.load(folder / "mask.nii.gz").get_fdata() > 0
    stems = [folder / f"run-{number:02}" for number in range(1, 13)]
    runs = [nibabel.load(f"{stem}_bold.nii.gz").get_fdata()[mask].T for stem in stems]
    events = [
        pd.read_csv(f"{stem}_events.tsv", sep="\t").eval("onset = onset - 5") for stem in stems
    ]
    return TrialStudy.of(runs, events, 2.5)


def attention(data_dir: Path) -> TrialStudy:
    with np.load(data_dir / "attention/v1.npz") as v1:
        runs = 100 * np.concatenate([v1["left"], v1["right"]], axis=2).astype(float)
    events = pd.read_csv(data_dir / "attention/events.tsv", sep="\t")
    return TrialStudy.of(list(runs), [run for _, run in events.groupby("run")], 0.5)


def planted(
    data_dir: Path, seed: int, snr: float, hrfs_differ: bool, has_one_order: bool = False
) -> TrialStudy:
    """Plant 8 conditions, with a trial every 3 to 6 s, in four runs of one viewer of Sherlock.

    Where HRFs differ, delays vary by 1 s and widths by 15%, smoothly over voxels.
    """
    rng, tr, length = np.random.default_rng(seed), 1.5, 200
    viewers = sorted(data_dir.glob("sherlock/sub-*.npz"))
    film, coords = _scan(viewers[seed % len(viewers)], data_dir / "sherlock/pmc_mask.nii.gz")
    film, coords = film[:, ::2], coords[::2]
    starts = 480 * np.arange(4) + rng.integers(200)
    noises = [zscore(film[start : start + length]) for start in starts]
    patterns = draw_fields(8, coords, 1.0, rng) + 2 * draw_fields(1, coords, 1.5, rng)
    delays, widths = hrfs_differ * draw_fields(2, coords, 1.5, rng) * [[1.0], [0.15]]
    events, runs = [], []
    for noise in noises:
        if not (has_one_order and events):
            onsets = 6 + np.cumsum(tr * rng.integers(2, 5, 56))
            labels = rng.permutation(np.tile(np.arange(8), 7))
        events.append(pd.DataFrame({"onset": onsets, "duration": 1.0, "trial_type": labels}))
        seconds = tr * np.arange(length)[:, None, None] - onsets[:, None] - delays - 0.5
        responses = canonical_hrf(5 + (seconds - 5) / np.exp(widths))
        heights = patterns[labels] * (1 + 0.3 * rng.standard_normal((len(labels), 1)))
        runs.append(1000 + 10 * (noise + snr * np.einsum("tnv,nv->tv", responses, heights)))
    return TrialStudy.of(runs, events, tr)


def plain_estimates(study: TrialStudy, response: Response) -> dict[str, np.ndarray]:
    """Return LSA and LSS under the subject's HRF and one AR(4), plain and whitened in space.

    The spatial covariance is that of LSA's residuals, shrunk half way to the identity. Its
    root or its inverse is applied; or else it is whitened by our own rule.
    """
    design = response.apply(study.design, study.scan_onsets)
    parts = (np.split(x, study.scan_onsets[1:]) for x in (study.data, design, study.nuisance))
    runs = [
        (data, trials[:, study.events["run"] == run], np.c_[np.ones(len(data)), nuisance])
        for run, (data, trials, nuisance) in enumerate(zip(*parts, strict=True))
    ]
    coefficients = _autoregression([_residuals(y, np.c_[x, fixed]) for y, x, fixed in runs])
    estimates, noise = {"LSA": [], "LSS": []}, []
    for run in runs:
        data, trials, fixed = (_filtered(x, coefficients) for x in run)
        data, trials = _residuals(data, fixed), _residuals(trials, fixed)
        estimates["LSA"].append(np.linalg.pinv(trials) @ data)
        pairs = np.stack([trials.T, trials.sum(axis=1) - trials.T], axis=2)
        estimates["LSS"].append(np.linalg.pinv(pairs)[:, 0] @ data)
        noise.append(_residuals(data, trials))
    scale = (residuals := np.vstack(noise)).std(axis=0)
    variances, axes = np.linalg.eigh((np.corrcoef(residuals.T) + np.eye(len(scale))) / 2)
    dof = len(residuals) - design.shape[1] - study.nuisance.shape[1]
    components = Components.of((residuals / scale).T[None], dof, None, has_all_maps=True)
    whitening = Whitening.of(components, dof, 1, np.zeros((1, 1)))
    found = {name: np.vstack(betas) for name, betas in estimates.items()}
    for name in estimates:
        for words, power in [("root", 0.5), ("inverse", 1)]:
            found[f"{name}, {words}"] = found[name] / scale @ axes / variances**power @ axes.T
        found[f"{name}, as ours"] = whitening((found[name] / scale).T[None])[0].T
    return found


def _autoregression(runs: list[np.ndarray], order: int = 4) -> np.ndarray:
    lagged = [
        np.concatenate([zscore(run)[order - lag : len(run) - lag].ravel() for run in runs])
        for lag in range(order + 1)
    ]
    return np.linalg.lstsq(np.transpose(lagged[1:]), lagged[0])[0]


def _filtered(series: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    order = len(coefficients)
    past = (x * series[order - lag : -lag] for lag, x in enumerate(coefficients, 1))
    return series[order:] - sum(past)


def _residuals(data: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return data - columns @ np.linalg.lstsq(columns, data)[0]
