"""Strong responses in a few hundred voxels: beside BrainIAK's BRSA, and with more and more data."""

from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
from scipy.stats import gmean

from brainiak_matnormal.metrics import correlation_rmse
from brainiak_matnormal.reprsimil import MNRSA, brsa
from brainiak_matnormal.simulate import Experiment, random_covariance, simulate_rsa

from .common import row, run_parts
from .rsa_cells import kept_brsa
from .rsa_peers import least_squares

SIZES = (100, 400)
GAINS = ("even", "uneven")
SNRS = (0.15, 0.4, 1.0)
N_DRAWS = 5


def draw(n_voxels: int, gains: str, snr: float, seed: int, n_runs: int = 2) -> Experiment:
    """Draw BrainIAK's example with a random truth. Its gains are uneven and smooth in space."""
    rng = np.random.default_rng([seed, n_voxels])
    truth = random_covariance(random_state=rng)
    study = simulate_rsa(n_voxels, n_runs, snr, U=truth, random_state=rng)
    if gains == "uneven":
        return study
    noise = study.data - study.response
    beta = study.beta * study.voxel_snr.mean() / study.voxel_snr
    return replace(study, data=noise + study.design @ beta, beta=beta)


def arrays_of(study: Experiment) -> tuple:
    return study.data, study.design, None, study.scan_onsets


def own_moment(study: Experiment) -> np.ndarray:
    """Return the second moment of the planted patterns, with each voxel in units of its noise."""
    patterns = study.beta / study.sigma
    return patterns @ patterns.T


def against_brsa(_: Path) -> None:
    """The floor is the error of the planted patterns themselves, against their population."""
    names = "floor", "our BRSA()", "MNRSA", "BRSA()", "BRSA(15)"
    row("voxels", "gains", "SNR", *names, "ours / better")
    ratios = []
    for cell in product(SIZES, GAINS, SNRS):
        errors = np.mean([_errors(draw(*cell, seed)) for seed in range(N_DRAWS)], axis=0)
        ratios.append(errors[1] / errors[3:].min())
        row(*cell, *errors, ratios[-1])
    print(f"Geometric mean {gmean(ratios):.3f}, worst cell {max(ratios):.3f}")


def _errors(study: Experiment) -> list[float]:
    ours = [model.fit(*arrays_of(study)).U_ for model in (brsa.BRSA(), MNRSA())]
    theirs = [kept_brsa(study, n_nureg)["U_"] for n_nureg in (None, 15)]
    return [correlation_rmse(moment, study.U) for moment in [own_moment(study), *ours, *theirs]]


def more_data(_: Path) -> None:
    """Errors are against the region's own patterns, which enough data must recover."""
    snrs = (0.15, 0.3, 0.6, 1.0, 2.0)
    row("voxels", "gains", "runs", "method", *snrs)
    for n_voxels, gains, n_runs in product(SIZES, GAINS, (1, 2, 4, 8)):
        errors = [
            [_own_errors(draw(n_voxels, gains, snr, seed, n_runs)) for seed in range(N_DRAWS)]
            for snr in snrs
        ]
        ours, peer = np.mean(errors, axis=1).T
        row(n_voxels, gains, n_runs, "MNRSA", *ours)
        row("", "", "", "least squares", *peer)


def _own_errors(study: Experiment) -> list[float]:
    """Least squares gets each voxel in units of its true noise."""
    ours = MNRSA(lag=0).fit(*arrays_of(study)).U_
    peer = least_squares(*arrays_of(replace(study, data=study.data / study.sigma)))
    return [correlation_rmse(moment, own_moment(study)) for moment in (ours, peer)]


if __name__ == "__main__":
    run_parts(__doc__, {f.__name__: f for f in (against_brsa, more_data)})
