"""Our BRSA and GBRSA beside BrainIAK's, with the same arguments."""

from pathlib import Path

import numpy as np
from brainiak.reprsimil import brsa as theirs

from brainiak_matnormal.metrics import correlation_rmse
from brainiak_matnormal.reprsimil import brsa as ours
from brainiak_matnormal.simulate import random_covariance, simulate_rsa

from .common import CACHE, row, run_parts, seconds

TRUTH = random_covariance(random_state=0)
HEADER = "seconds", "RMSE of C", "U", "log SNR", "log sigma", "rho", "beta", "decoded"


def errors(fit: dict, decoded: np.ndarray, sim) -> list[float]:
    """Return errors: relative for U and beta, 1 - r for the decoded design, else RMS."""
    own_sigma = sim.sigma * np.sqrt(0.1 / 1.1)  # The part of the noise that no voxels share.
    snr = np.log(fit["nSNR_"] / sim.voxel_snr)
    shape = fit["U_"] / np.trace(fit["U_"]) - sim.U / np.trace(sim.U)
    return [
        correlation_rmse(fit["U_"], sim.U),
        np.linalg.norm(shape) * np.trace(sim.U) / np.linalg.norm(sim.U),
        snr.std(),
        np.sqrt(np.mean(np.log(fit["sigma_"] / own_sigma) ** 2)),
        np.sqrt(np.mean((fit["rho_"] - sim.rho) ** 2)),
        np.linalg.norm((fit["beta_"] - sim.beta) / sim.sigma)
        / np.linalg.norm(sim.beta / sim.sigma),
        1 - np.corrcoef(decoded.ravel(), sim.design[372:].ravel())[0, 1],
    ]


def _compare_brsa(**options) -> None:
    sim = simulate_rsa(400, 3, 0.2, U=TRUTH, random_state=0)
    arrays = sim.data[:372], sim.design[:372], None, sim.scan_onsets[:2]
    extras = (sim.coords, sim.intensity) if options else ()
    row("", *HEADER)
    for name, module in [("ours", ours), ("BrainIAK", theirs)]:
        model = module.BRSA(n_nureg=15, random_state=0, **options)
        elapsed = seconds(model.fit, *arrays, *extras)
        row(name, elapsed, *errors(vars(model), model.transform(sim.data[372:])[0], sim))
        if options:
            row("", "lengths, sd", model.lGPspace_, model.lGPinten_, model.bGP_)


def brsa(_: Path) -> None:
    _compare_brsa()


def gp(_: Path) -> None:
    _compare_brsa(GP_space=True, GP_inten=True)


def gbrsa(_: Path) -> None:
    """Means of five draws of two subjects each."""
    row("SNR", "package", *HEADER)
    for snr in (0.2, 0.6):
        row(snr, "ours", *np.mean([_group_errors(ours, snr, draw) for draw in range(5)], axis=0))
        row(snr, "BrainIAK", *np.mean([_kept_group_errors(snr, x) for x in range(5)], axis=0))


def _group_errors(module, snr: float, draw: int) -> list[float]:
    seeds = 2 * draw, 2 * draw + 1
    sims = [simulate_rsa(200, 3, snr, U=TRUTH, random_state=seed) for seed in seeds]
    arrays = [s.data[:372] for s in sims], [s.design[:372] for s in sims]
    model = module.GBRSA(n_nureg=15, random_state=0)
    elapsed = seconds(model.fit, *arrays, scan_onsets=np.array([0, 186]))
    decoded = model.transform([s.data[372:] for s in sims])[0]
    names = "nSNR_", "sigma_", "rho_", "beta_"
    fits = [{"U_": model.U_} | {k: getattr(model, k)[i] for k in names} for i in range(2)]
    return [elapsed, *np.mean(list(map(errors, fits, decoded, sims)), axis=0)]


def _kept_group_errors(snr: float, draw: int) -> np.ndarray:
    if not (path := CACHE / f"gbrsa-{snr}-{draw}.npy").exists():
        CACHE.mkdir(exist_ok=True)
        np.save(path, _group_errors(theirs, snr, draw))
    return np.load(path)


if __name__ == "__main__":
    run_parts(__doc__, {f.__name__: f for f in (brsa, gp, gbrsa)})
