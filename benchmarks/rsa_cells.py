"""The data sets on which RSA methods are compared, and BRSA's kept results on them."""

import hashlib
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from brainiak_matnormal import simulate

from .common import CACHE


@dataclass(frozen=True)
class Cell:
    """One data set: simulated noise, or a patch of the resting scan."""

    noise: str
    n_voxels: int
    n_runs: int
    snr: float
    truth: str

    def draw(self, data_dir: Path, seed: int) -> simulate.Experiment:
        """Draw the experiment, using the design of BrainIAK's example with its truth."""
        rng = np.random.default_rng(seed)
        is_example = self.truth == "example"
        cov = None if is_example else simulate.random_covariance(random_state=rng)
        design = example_design(data_dir) if is_example else None
        if self.noise == "simulated":
            return simulate.simulate_rsa(
                self.n_voxels, self.n_runs, self.snr, U=cov, design=design, random_state=rng
            )
        noise = resting_noise(data_dir)
        first = (noise.shape[1] - self.n_voxels) // 2
        patch = noise[:186, first : first + self.n_voxels]
        return simulate.plant_signal(patch, self.snr, U=cov, design=design, random_state=rng)


CELLS = [
    Cell("simulated", 50, 1, 0.4, "random"),
    Cell("simulated", 50, 4, 0.08, "example"),
    Cell("simulated", 50, 2, 0.4, "example"),
    Cell("simulated", 400, 2, 0.4, "example"),
    Cell("simulated", 400, 1, 0.08, "random"),
    Cell("simulated", 400, 4, 0.4, "random"),
    Cell("rest", 400, 1, 0.4, "example"),
    Cell("rest", 2500, 1, 0.08, "random"),
    Cell("simulated", 2500, 2, 0.08, "example"),
    Cell("simulated", 2500, 1, 0.4, "random"),
    Cell("simulated", 2500, 4, 0.08, "random"),
    Cell("rest", 2500, 1, 0.4, "random"),
    Cell("simulated", 10000, 2, 0.08, "random"),
    Cell("simulated", 10000, 1, 0.4, "example"),
]


def example_design(data_dir: Path) -> np.ndarray:
    """Return the 186 x 16 design of BrainIAK's example."""
    return np.loadtxt(data_dir / "files" / "brainiak_example_design.1D")[:, 4:20]


def resting_noise(data_dir: Path) -> np.ndarray:
    """Return the resting scan without its constant voxels, which BRSA refuses."""
    scan = np.load(data_dir / "rest" / "abide_slice.npy").astype(float)
    return scan[:, np.ptp(scan[:186], axis=0) > 0]


def kept_brsa(experiment: simulate.Experiment, n_nureg: int | None) -> dict[str, np.ndarray]:
    """Fit BrainIAK's BRSA, or reload the fit of the very same data: it takes minutes."""
    from brainiak.reprsimil.brsa import BRSA

    given = np.hstack([experiment.data, experiment.design]).astype(np.float16)
    digest = hashlib.sha256(given.tobytes()).hexdigest()[:16]
    path = CACHE / f"brsa-{n_nureg}-{digest}.npz"
    if not path.exists():
        start = time.perf_counter()
        model = BRSA(n_nureg=n_nureg, random_state=0)
        model.fit(experiment.data, experiment.design, scan_onsets=experiment.scan_onsets)
        kept = ("C_", "U_", "nSNR_", "sigma_", "rho_", "beta_", "n_nureg_")
        CACHE.mkdir(exist_ok=True)
        np.savez(path, seconds=time.perf_counter() - start, **{k: getattr(model, k) for k in kept})
    with np.load(path) as saved:
        return dict(saved)
