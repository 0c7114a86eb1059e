"""New data under a fitted model: latent time courses seen through known spatial maps.

``Y[t] = maps' x[t] + noise[t]``, where each latent and each voxel's noise is its own AR(1)
process. The posterior precision of a run's latents is then block tridiagonal.
"""

from dataclasses import dataclass

import numpy as np

from ..._core.linalg import column_blocks
from ..._core.typing import Array
from ...matnormal._algebra.runs import Runs, autocorrelation


@dataclass(frozen=True)
class AR1:
    """Independent AR(1) processes: a coefficient and an innovation variance for each."""

    rho: Array
    var: Array

    @classmethod
    def fitted_to(cls, series: Array, runs: Runs) -> "AR1":
        """Match the variance and lag-one autocorrelation of columns that have zero mean."""
        lag_sums = runs.lag_sums(series)
        rho = autocorrelation(lag_sums)
        # A column that never varied gets a prior that holds it at zero.
        return cls(rho, np.maximum(lag_sums[0] / len(series) * (1 - rho**2), 1e-100))

    def sd_of_mean(self, length: int) -> Array:
        """Return the standard deviation of each process's mean over `length` time points."""
        rho = self.rho
        pairs = length * (1 + rho) / (1 - rho) - 2 * rho * (1 - rho**length) / (1 - rho) ** 2
        return np.sqrt(self.var / (1 - rho**2) * pairs) / length


@dataclass(frozen=True)
class LatentModel:
    """Maps of shape (n_latents, n_voxels), the latents' prior, and the voxels' noise.

    Voxels without noise variance were left out of the fit, and are ignored.
    """

    maps: Array
    prior: AR1
    noise: AR1

    def decode(self, data: Array, runs: Runs) -> Array:
        return self.infer(data, runs)[0]

    def loglike(self, data: Array, runs: Runs, mean: tuple[Array, Array]) -> float:
        return self.infer(data, runs, mean)[1]

    def infer(
        self, data: Array, runs: Runs, mean: tuple[Array, Array] | None = None
    ) -> tuple[Array, float]:
        """Return the latents' posterior mean and the log-likelihood of the run-centred data.

        `mean` is a design and its responses, whose product is subtracted first.
        """
        innovation_sd = np.sqrt(self.prior.var)
        maps = self.maps * innovation_sd[:, None]  # Latents with unit innovations are well scaled.
        evidence, bands, deviance = self._visit_voxels(maps, data, runs, mean)
        bands += [np.diag(self.prior.rho**power) for power in range(3)]
        deviance += len(runs) * -np.log(1 - self.prior.rho**2).sum()
        solutions, logdets = zip(
            *(_solve_run(bands, run) for run in runs.split(evidence)), strict=True
        )
        latents = np.vstack(solutions)
        deviance += sum(logdets) - np.vdot(evidence, latents)
        return latents * innovation_sd, float(-deviance / 2)

    def _visit_voxels(
        self, maps: Array, data: Array, runs: Runs, mean: tuple[Array, Array] | None
    ) -> tuple[Array, Array, float]:
        """Sum the voxels' contributions to the latents' posterior, a block at a time.

        Return the precision-weighted data, the bands of the precision as `_solve_run` takes them,
        and the deviance of the data if they were noise alone.
        """
        evidence = np.zeros((len(data), len(maps)))
        bands = np.zeros((3, len(maps), len(maps)))
        deviance = 0.0
        fitted = np.flatnonzero(self.noise.var)
        for span in column_blocks(len(data), len(fitted)):
            voxels = fitted[span]
            rho = self.noise.rho[voxels]
            var = self.noise.var[voxels]
            patterns = maps[:, voxels]
            block = data[:, voxels].astype(float)
            if mean is not None:
                design, betas = mean
                block = block - design @ betas[:, voxels]
            block = runs.center(block)
            weighted = runs.precision(rho, block) / var
            evidence += weighted @ patterns.T
            bands += [(patterns * (rho**power / var)) @ patterns.T for power in range(3)]
            deviance += np.vdot(block, weighted) + len(data) * np.log(2 * np.pi * var).sum()
            deviance += runs.logdet(rho).sum()
        return evidence, bands, deviance


def _solve_run(bands: Array, evidence: Array) -> tuple[Array, float]:
    """Solve one run's block-tridiagonal system, and return its log-determinant too.

    `bands` holds the matrices that multiply 1, rho and rho^2 in an AR(1) precision.
    """
    off_diagonal = bands[1]
    last = len(evidence) - 1
    inverses: list[Array] = []
    logdets: list[float] = []
    solution = np.zeros_like(evidence)
    steady = False
    for t in range(last + 1):
        # The pivots soon stop changing, after which one inverse serves the whole run.
        if not steady or t == last:
            n_neighbours = 2 - (t == 0) - (t == last)
            pivot = bands[0] + (n_neighbours - 1) * bands[2]
            if t > 0:
                pivot = pivot - off_diagonal @ inverses[-1] @ off_diagonal
            inverse = np.linalg.inv(pivot)
            logdet = np.linalg.slogdet(pivot)[1]
            steady = t > 1 and abs(logdet - logdets[-1]) < 1e-11
        inverses.append(inverse)
        logdets.append(logdet)
        right_side = evidence[t]
        if t > 0:
            right_side = right_side + off_diagonal @ solution[t - 1]
        solution[t] = inverse @ right_side
    for t in reversed(range(last)):
        solution[t] += inverses[t] @ (off_diagonal @ solution[t + 1])
    return solution, sum(logdets)
