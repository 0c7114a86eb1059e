"""A searchlight at the sizes that studies have, beside rsatoolbox and mne-rsa."""

import contextlib
import importlib.util
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from io import StringIO
from itertools import product
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
import psutil
from rsatoolbox.data import Dataset, prec_from_residuals
from rsatoolbox.rdm import RDMs, calc_rdm, compare
from rsatoolbox.util.searchlight import get_searchlight_RDMs
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter
from scipy.spatial.distance import pdist

from brainiak_matnormal import cli, io
from brainiak_matnormal.reprsimil import MNRSA, Hypothesis, RegionRSA

from .common import MPIEXEC, row, run_parts, seconds
from .rsa_peers import whitened_runs

N_RUNS = 6
TR = 2.0

#: The radii at which 3 mm voxels give spheres of 33 and of 123.
RADII = {33: 6, 123: 9}


@dataclass(frozen=True)
class Brain:
    """Every condition occurs once in each run, with a trial every 4 s."""

    data: np.ndarray
    events: list[pd.DataFrame]
    design: pd.DataFrame
    features: dict[str, np.ndarray]
    mask: nibabel.Nifti1Image

    @classmethod
    def of(cls, shape: tuple[int, int, int], n_conditions: int, n_hypotheses: int = 3):
        rng, length = np.random.default_rng(0), 2 * n_conditions + 54
        names = [f"c{index:03}" for index in range(n_conditions)]
        slots = [np.sort(rng.permutation(length - 10)[:n_conditions]) for _ in range(N_RUNS)]
        events = [
            pd.DataFrame({"onset": TR * x, "duration": 1.0, "trial_type": rng.permutation(names)})
            for x in slots
        ]
        design = io.make_design(events, [length] * N_RUNS, TR)
        features = {f"model{i}": rng.normal(size=(n_conditions, 4)) for i in range(n_hypotheses)}
        size = int(np.prod(shape))
        patterns = features["model0"] @ rng.normal(size=(4, size)) / 2
        patterns += rng.normal(size=(n_conditions, size)) + 1
        runs = []
        for run in np.split(design.to_numpy(), N_RUNS):
            white = rng.standard_normal((length, *shape), np.float32)
            noise = lfilter(
                [1], [1, -0.3], white + 4 * gaussian_filter(white, (0, 1, 1, 1)), axis=0
            )
            runs.append((100 + noise.reshape(length, -1) + 2 * run @ patterns).astype(np.float32))
        mask = nibabel.Nifti1Image(np.ones(shape, np.uint8), np.diag([3.0, 3, 3, 1]))
        return cls(np.vstack(runs), events, design, features, mask)

    @property
    def arrays(self) -> tuple:
        return self.data, self.design, None, len(self.data) // N_RUNS * np.arange(N_RUNS)

    @property
    def hypotheses(self) -> dict[str, Hypothesis]:
        return {name: Hypothesis.from_features(x) for name, x in self.features.items()}

    @property
    def rdms(self) -> np.ndarray:
        return np.array([pdist(x, "sqeuclidean") for x in self.features.values()])

    def full_spheres(self, size: int) -> list[np.ndarray]:
        return [x for x in io.searchlight_regions(self.mask, RADII[size]) if len(x) == size]

    def command(self, folder: Path, size: int) -> list[str]:
        """Write the study, and return the words that analyse it."""
        for number, (run, events) in enumerate(
            zip(np.split(self.data, N_RUNS), self.events, strict=True)
        ):
            image = nibabel.Nifti1Image(run.T.reshape(*self.mask.shape, -1), self.mask.affine)
            image.to_filename(folder / f"run-{number}.nii")
            events.to_csv(folder / f"run-{number}.tsv", sep="\t", index=False)
        for name, features in self.features.items():
            pd.DataFrame(features, self.design.columns, list("abcd")).to_csv(folder / f"{name}.csv")
        self.mask.to_filename(folder / "mask.nii")
        words = ["rsa", "--bold", *folder.glob("run*.nii"), "--events", *folder.glob("run*.tsv")]
        words += ["--mask", folder / "mask.nii", "--tr", TR, "--searchlight", RADII[size]]
        words += ["--hypotheses", *folder.glob("model*.csv"), "--contrast", "c00*:c01*"]
        return list(map(str, [*words, "--null-test", "--out", folder / "out", "--quiet"]))


def peers_seconds(brain: Brain, spheres: list[np.ndarray]) -> dict[str, float]:
    """Return each peer's time for a sphere, without p-values. Their GLM is not timed."""
    runs = whitened_runs(brain.data, brain.design.to_numpy(), *brain.arrays[2:])
    betas = np.array([np.linalg.lstsq(design, data)[0] for data, design in runs])
    residuals = np.vstack([y - x @ b for (y, x), b in zip(runs, betas, strict=True)])
    run, condition = np.indices(betas.shape[:2]).reshape(2, -1)
    patterns, models, some = np.vstack(betas), RDMs(brain.rdms), spheres[:100]

    def crossnobis() -> None:
        for voxels in some:
            descriptors = {"condition": condition, "run": run}
            dataset = Dataset(patterns[:, voxels], obs_descriptors=descriptors)
            precision = prec_from_residuals(residuals[:, voxels])
            compare(models, calc_rdm(dataset, "crossnobis", "condition", precision, "run"))

    def correlation() -> None:
        centres = np.array([voxels[len(voxels) // 2] for voxels in some])
        compare(models, get_searchlight_RDMs(patterns, centres, some, condition, verbose=False))

    def mne() -> None:
        from mne_rsa import rsa_array

        patches = [(slice(None), voxels) for voxels in some]
        rsa_array(patterns, list(brain.rdms), patches, labels_X=condition, n_folds=N_RUNS)

    peers = {"crossnobis": crossnobis, "correlation": correlation}
    if importlib.util.find_spec("mne_rsa"):
        peers["mne-rsa"] = mne
    with np.errstate(invalid="ignore"):
        return {name: seconds(peer, repeats=3) / len(some) for name, peer in peers.items()}


def beside_peers(_: Path) -> None:
    """Milliseconds for a sphere, with one job. Ours include the GLM and the HRF search."""
    row("conditions", "voxels", "compare", "tests alone", "with the fit", "peers")
    for n_conditions, size in product((48, 96), RADII):
        brain = Brain.of((22, 22, 22) if size == 33 else (18, 18, 18), n_conditions)
        spheres = brain.full_spheres(size)
        peers = peers_seconds(brain, spheres)
        ours = seconds(RegionRSA(spheres).compare, brain.hypotheses, *brain.arrays) / len(spheres)
        commands = [
            _command_seconds(brain, size, "--jobs", "1", *flags) / brain.data.shape[1]
            for flags in (["--no-similarity"], [])
        ]
        of_peers = {name: round(1000 * x, 2) for name, x in peers.items()}
        row(n_conditions, size, *(1000 * x for x in [ours, *commands]), of_peers)


def command(_: Path) -> None:
    """``rsa --searchlight --no-similarity`` with 48 conditions and 33 voxels, in a new process."""
    row("spheres", "jobs", "seconds", "peak GB")
    for shape, n_jobs in [((50, 40, 30), 1), ((50, 40, 30), 2), ((50, 50, 80), 1)]:
        with tempfile.TemporaryDirectory() as folder:
            words = [*Brain.of(shape, 48).command(Path(folder), 33), "--no-similarity"]
            program = [sys.executable, "-m", "brainiak_matnormal", *words, "--jobs", str(n_jobs)]
            row(np.prod(shape), n_jobs, *_seconds_and_peak(program))


def _command_seconds(brain: Brain, size: int, *flags: str) -> float:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(StringIO()):
        return seconds(cli.main, [*brain.command(Path(folder), size), *flags])


def _seconds_and_peak(program: list[str]) -> tuple[float, float]:
    """The peak is that of the main process, sampled ten times a second."""
    start, peak = time.perf_counter(), 0
    process = psutil.Popen(program, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.1)
    assert process.returncode == 0
    return time.perf_counter() - start, peak / 1e9


def growth(_: Path) -> None:
    """`compare` with 48 conditions and 33 voxels. Sizes rise, so the peak memory is the last's."""
    row("spheres", "hypotheses", "jobs", "seconds", "peak GB")
    cases = [((25, 25, 32), 3, 1), ((25, 25, 32), 9, 1), ((50, 40, 30), 3, 1)]
    for shape, n_hypotheses, n_jobs in [*cases, ((50, 40, 30), 3, 2), ((50, 50, 80), 3, 1)]:
        brain = Brain.of(shape, 48, n_hypotheses)
        model = RegionRSA(io.searchlight_regions(brain.mask, RADII[33]), n_jobs=n_jobs)
        elapsed = seconds(model.compare, brain.hypotheses, *brain.arrays)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        row(len(model.regions), n_hypotheses, n_jobs, elapsed, peak)


def ranks(_: Path) -> None:
    command = [MPIEXEC, "-n", "2", sys.executable, "-m", "benchmarks.searchlight", "on_this_rank"]
    subprocess.run(command, check=True)


def on_this_rank(_: Path) -> None:
    from mpi4py import MPI

    brain = Brain.of((50, 40, 30), 48)
    model = RegionRSA(io.searchlight_regions(brain.mask, RADII[33]), comm=MPI.COMM_WORLD)
    MPI.COMM_WORLD.Barrier()
    row("seconds", seconds(model.compare, brain.hypotheses, *brain.arrays))


def deep_subject(_: Path) -> None:
    """120 runs of 250 volumes and 5,000 voxels, with 1,000 images shown six times each."""
    rng, names = np.random.default_rng(0), [f"image{index:04}" for index in range(1000)]
    shown = np.concatenate([rng.permutation(names) for _ in range(6)]).reshape(120, 50)
    onsets = 4 + 9.5 * np.arange(50)
    events = [pd.DataFrame({"onset": onsets, "duration": 3.0, "trial_type": x}) for x in shown]
    design = io.make_design(events, [250] * 120, TR)
    features = rng.normal(size=(3, 1000, 4))
    patterns = features[0] @ rng.normal(size=(4, 5000)) / 2 + rng.normal(size=(1000, 5000)) + 1
    data = rng.standard_normal((len(design), 5000), np.float32)
    data += design.to_numpy(np.float32) @ patterns.astype(np.float32) / 3
    arrays = data, design, None, 250 * np.arange(120)
    hypotheses = {index: Hypothesis.from_features(x) for index, x in enumerate(features)}
    rdm = seconds(lambda: MNRSA().crossvalidate(*arrays).rdm())
    tests = seconds(MNRSA().compare, hypotheses, *arrays)
    row("RDM, s", "hypotheses, s", "peak GB")
    row(rdm, tests, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)


if __name__ == "__main__":
    parts = beside_peers, command, growth, ranks, on_this_rank, deep_subject
    run_parts(__doc__, {f.__name__: f for f in parts})
