"""MN-RSA on long scans, many conditions and whole brains, against the cost of one Gram matrix."""

import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel
import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter
from scipy.spatial import KDTree
from scipy.stats import gmean

from brainiak_matnormal.io import searchlight_regions
from brainiak_matnormal.metrics import correlation_rmse
from brainiak_matnormal.reprsimil import MNRSA, RegionRSA
from brainiak_matnormal.simulate import event_design, random_covariance, simulate_rsa

from .common import MPIEXEC, peak_bytes, row, run_parts, seconds
from .inexact import NOISES, RESPONSES, arrays_of, draw

#: Voxels, runs, time points in a run, and conditions.
SIZES = {
    "paper": (10000, 2, 186, 16),
    "short": (5000, 2, 300, 16),
    "long": (5000, 20, 300, 16),
    "conditions": (2000, 1, 3600, 600),
}


def experiment(n_voxels: int, n_runs: int, run_length: int, n_conditions: int):
    design = event_design(n_conditions, 1, run_length, random_state=0)
    truth = random_covariance(n_conditions, 5, 0) if n_conditions > 16 else None
    return simulate_rsa(n_voxels, n_runs, 0.4, U=truth, design=design, random_state=0)


def one_region(_: Path) -> None:
    row("work", "shape", "Gram, s", "fit, s", "ratio", "RMSE")
    for name, size in SIZES.items():
        sim, model = experiment(*size), MNRSA()
        data, repeats = sim.data, 7 if sim.data.size < 5e6 else 1
        narrow = data if len(data) < data.shape[1] else data.T
        gram = seconds(np.matmul, narrow, narrow.T, repeats=max(repeats, 3))
        fit = seconds(model.fit, *arrays_of(sim), repeats=repeats)
        shape = "x".join(map(str, data.shape))
        row(name, shape, gram, fit, fit / gram, correlation_rmse(model.C_, sim.C))


def memory(_: Path) -> None:
    """The data are a float32 memory map. Ten times the voxels are copies under new noise."""
    row("work", "voxels", "peak / float64")
    for name in ("paper", "long", "conditions"):
        sim, rng = experiment(*SIZES[name]), np.random.default_rng(0)
        for copies in (1, 10):
            with tempfile.TemporaryFile() as file:
                data = np.memmap(
                    file, np.float32, shape=(len(sim.data), copies * sim.data.shape[1])
                )
                for part in np.hsplit(data, copies):
                    part[:] = sim.data + sim.sigma * rng.standard_normal(part.shape, np.float32)
                peak = peak_bytes(MNRSA().fit, data, *arrays_of(sim)[1:])
                row(name, data.shape[1], peak / (8 * data.size))
    arrays, spheres = brain((40, 50, 30), radius=6)
    row(
        "searchlight",
        len(spheres),
        peak_bytes(RegionRSA(spheres).fit, *arrays) / (8 * arrays[0].size),
    )


def brain(shape: tuple[int, ...], radius: float) -> tuple[tuple, list[np.ndarray]]:
    """Return 3 mm voxels with smooth, autocorrelated noise and 8 conditions, and their spheres."""
    rng, design = np.random.default_rng(0), event_design(8, 2, random_state=0)
    white = rng.standard_normal((len(design), *shape), np.float32)
    noise = lfilter([1], [1, -0.3], white + 4 * gaussian_filter(white, (0, 1, 1, 1)), axis=0)
    patterns = np.linalg.cholesky(random_covariance(8, 2, 0)) @ rng.normal(size=(8, white[0].size))
    response = design @ patterns
    data = noise.reshape(len(design), -1) + 0.3 * noise.std() / response.std() * response
    mask = nibabel.Nifti1Image(np.ones(shape, np.uint8), np.diag([3.0, 3, 3, 1]))
    return (data.astype(np.float32), design, None, [0, 186]), searchlight_regions(mask, radius)


def searchlight(_: Path) -> None:
    row("radius, mm", "voxels", "spheres", "seconds", "a second", "MNRSA a second", "ratio")
    for radius in (6, 9):
        (data, *rest), spheres = brain((40, 50, 30), radius)
        elapsed = seconds(RegionRSA(spheres).fit, data, *rest)
        some = np.random.default_rng(0).choice(len(spheres), 40)
        alone = np.mean([seconds(MNRSA().fit, data[:, spheres[i]], *rest) for i in some])
        rate, size = len(spheres) / elapsed, max(map(len, spheres))
        row(radius, size, len(spheres), elapsed, rate, 1 / alone, rate * alone)


def searchlight_error(data_dir: Path) -> None:
    """A cell has 12 spheres of 33 voxels and 12 of 123, judged by their own patterns and by U."""
    row("noise", "response", "SNR", "own patterns", "U")
    table = []
    for source in NOISES:
        for response, snr in [("exact", 0.1), ("exact", 0.6), ("combined", 0.3), ("uneven", 0.6)]:
            errors = []
            for seed in range(100, 104):
                sim = draw(data_dir, source, snr, seed, **RESPONSES[response])
                centres, tree = (
                    np.random.default_rng(seed).choice(sim.coords, 3),
                    KDTree(sim.coords),
                )
                spheres = [one for size in (33, 123) for one in tree.query(centres, size)[1]]
                for voxels, U in zip(
                    spheres, RegionRSA(spheres).fit(*arrays_of(sim)).U_, strict=True
                ):
                    alone = MNRSA().fit(sim.data[:, voxels], *arrays_of(sim)[1:]).U_
                    truths = sim.beta[:, voxels] @ sim.beta[:, voxels].T, sim.U
                    errors.append([[correlation_rmse(m, t) for t in truths] for m in (U, alone)])
            table.append(np.divide(*np.mean(errors, axis=0)))
            row(source, response, snr, *table[-1])
    row("geometric mean", "", "", *gmean(table))


def beside_brainiak(_: Path) -> None:
    """Cubes of 27 voxels, with MNRSA as the voxel function of BrainIAK's Searchlight."""
    from brainiak.searchlight.searchlight import Searchlight

    shape = 10, 10, 10
    (data, *rest), cubes = brain(shape, radius=5.2)
    peer = Searchlight(sl_rad=1)
    peer.distribute([data.T.reshape(*shape, -1)], np.ones(shape, bool))
    peer.broadcast(rest)
    inside = [cube for cube in cubes if len(cube) == 27]
    theirs = seconds(peer.run_searchlight, _voxel_function, pool_size=1)
    ours = seconds(RegionRSA(inside).fit, data, *rest, repeats=3)
    row("cubes", "BrainIAK, s", "RegionRSA, s", "ratio")
    row(len(inside), theirs, ours, theirs / ours)


def _voxel_function(subjects, mask, _radius, rest):
    return MNRSA().fit(subjects[0][mask].T, *rest).C_


def ranks(_: Path) -> None:
    row("ranks", "seconds")
    for count in (1, 2):
        command = [sys.executable, "-m", "benchmarks.scale", "on_this_rank"]
        launch = [MPIEXEC, "-n", str(count), *command]
        row(count, subprocess.check_output(launch, text=True).split("took ")[1].split()[0])


def on_this_rank(_: Path) -> None:
    from mpi4py import MPI

    arrays, spheres = brain((40, 50, 30), radius=6)
    MPI.COMM_WORLD.Barrier()
    elapsed = seconds(RegionRSA(spheres, comm=MPI.COMM_WORLD).fit, *arrays)
    if MPI.COMM_WORLD.rank == 0:
        print(f"took {elapsed:.1f} s")


if __name__ == "__main__":
    parts = one_region, memory, searchlight, searchlight_error, beside_brainiak, ranks, on_this_rank
    run_parts(__doc__, {f.__name__: f for f in parts})
