"""The gradient engine beside `brainiak.matnormal`, masked Kronecker solves, and smooth noise.

BrainIAK's needs tensorflow-probability. Install ``brainiak[matnormal]`` in an environment of its
own, and name that environment's interpreter in PEER_PYTHON.
"""

import os
import subprocess
import sys
import tempfile
from functools import reduce
from pathlib import Path

import numpy as np
from scipy.linalg import solve_triangular

from brainiak_matnormal.matnormal.covs import CovAR1, CovKroneckerFactored, CovSquaredExponential
from brainiak_matnormal.metrics import correlation_rmse
from brainiak_matnormal.reprsimil import MNRSA
from brainiak_matnormal.simulate import random_covariance, simulate_rsa

from .common import peak_bytes, row, run_parts, seconds

SCRIPT = """
import sys, time
import numpy as np
import tensorflow as tf
from {package}.matnormal.covs import CovAR1, CovDiagonal
from {package}.matnormal.mnrsa import MNRSA
tf.config.threading.set_intra_op_parallelism_threads(1)
tf.config.threading.set_inter_op_parallelism_threads(1)
tf.random.set_seed(0)
data, design = np.load(sys.argv[1]).values()
start = time.perf_counter()
model = MNRSA(CovAR1(size=372), CovDiagonal(size=400), n_nureg=15)
model.fit(data, design)
print(time.perf_counter() - start, float(model.logp(design, data)))
"""


def engine(_: Path) -> None:
    sim = simulate_rsa(400, 2, 0.4, random_state=0)
    row("package", "seconds", "log-likelihood")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.npz"
        np.savez(path, sim.data - sim.intensity, sim.design)
        for package, python in [
            ("brainiak_matnormal", sys.executable),
            ("brainiak", os.environ["PEER_PYTHON"]),
        ]:
            command = [python, "-c", SCRIPT.format(package=package), path]
            environment = os.environ | {"OMP_NUM_THREADS": "1"}
            printed = subprocess.check_output(command, env=environment, stderr=subprocess.DEVNULL)
            elapsed, loglike = map(float, printed.split())
            row(package, elapsed, f"{loglike:.1f}")


def _ball(side: int) -> CovKroneckerFactored:
    mask = np.sum((np.indices([side] * 3) - (side - 1) / 2) ** 2, axis=0) <= (side / 2) ** 2
    return CovKroneckerFactored([CovAR1(side, rho) for rho in (0.3, 0.5, 0.7)], mask=mask)


def kronecker(_: Path) -> None:
    rng, cov = np.random.default_rng(0), _ball(27)
    places = np.nonzero(cov.mask)
    lower = reduce(np.multiply, (f[np.ix_(at, at)] for f, at in zip(cov.L, places, strict=True)))

    def dense(x):
        half = solve_triangular(lower, x, lower=True, check_finite=False)
        return solve_triangular(lower, half, lower=True, trans="T", check_finite=False)

    row("voxels", "columns", "dense s", "masked s", "times faster")
    for n_columns in (1, 10, 100, 372):
        x = rng.normal(size=(cov.size, n_columns))
        np.testing.assert_allclose(cov.solve(x), dense(x), atol=1e-8)
        slow, fast = (seconds(solve, x, repeats=5) for solve in (dense, cov.solve))
        row(cov.size, n_columns, slow, fast, slow / fast)
    brain = _ball(58)
    x = rng.normal(size=(brain.size, 372))
    elapsed, memory = seconds(brain.solve, x), peak_bytes(brain.solve, x) / x.nbytes
    print(
        f"{brain.size} voxels x 372: {elapsed:.1f} s, {memory:.1f} times the data in extra memory"
    )


def smooth_noise(_: Path) -> None:
    row("SNR", "default", "paper's", "smooth")
    for snr in (0.08, 0.4):
        errors = []
        for seed in range(3):
            sim = simulate_rsa(
                400, 1, snr, U=random_covariance(random_state=seed), random_state=seed
            )
            smooth = CovKroneckerFactored([CovSquaredExponential(20, length_scale=3) for _ in "xy"])
            models = MNRSA(), MNRSA(n_nureg=15, voxelwise=False), MNRSA("ar1", smooth, 15)
            data = sim.data / sim.data.std(axis=0)  # A separable covariance has no scale per voxel.
            errors.append([correlation_rmse(m.fit(data, sim.design).C_, sim.C) for m in models])
        row(snr, *np.mean(errors, axis=0))


if __name__ == "__main__":
    run_parts(__doc__, {f.__name__: f for f in (engine, kronecker, smooth_noise)})
