"""Maximise ``log p(X_1, ..., X_n)`` plus the temporal covariance's prior, where::

    X_i = A + E_i,    A ~ MN(0, time_cov, C),    E_i ~ MN(0, time_cov, noise_var[i] Q)

Each X_i is time x regions, and C and Q are regions x regions. The response A, each run's means and
the series that a subject lacks are integrated out. This is the paper's model of ISFC (Appendix A),
except that A stays common to all subjects, which is what identifies C.
"""

import numpy as np

from .._core.typing import Array
from ..matnormal._algebra.runs import Runs
from ..matnormal._algebra.solves import gls_weights
from ..matnormal._fitting.refit import ScatterFit, start_covs
from ..matnormal.covs import CovBase, CovIdentity
from ._missing import MissingSeries
from ._spectrum import LEAST_NOISE, Spectrum, best_spectrum
from ._subjects import Standardised

#: EM regresses a missing region on all others. With fewer samples than this for each region, it
#: creeps toward an exact fit.
_SAMPLES_PER_REGION = 3


class ISFCSolver:
    """Alternates between C and Q, the temporal covariance, and the subjects' noise variances.

    `is_counted`, subjects x regions, marks the series whose likelihood is the objective.
    """

    spectrum: Spectrum

    def __init__(self, data: Standardised, time_cov: CovBase, runs: Runs, rank: int | None) -> None:
        self._subjects = data.series
        self._time_cov = time_cov
        self._rank = rank
        self._baselines = runs.baselines()
        self._dof = runs.n_timepoints - len(runs)
        self._fit_time = ScatterFit(time_cov)
        self._missing = MissingSeries(data.series, data.has_region)
        start_covs(np.hstack(data.series), time_cov, CovIdentity(data.has_region.size))
        self.noise_var = np.ones(len(data.series))
        self.is_counted = data.has_region
        n_samples = self._dof * (data.has_region.sum(axis=0).min() - 1)
        self._is_filled_in = False
        if len(self._missing) and n_samples < _SAMPLES_PER_REGION * data.has_region.shape[1]:
            self._fill_in_once()

    def _fill_in_once(self) -> None:
        """Draw the missing series from an early, smooth fit, and from then on take them as data."""
        for _ in range(4):
            self.sweep()
        self._missing.draw(np.asarray(self._time_cov.dense()))
        self.is_counted = np.ones_like(self.is_counted)
        self._missing = MissingSeries(self._subjects, self.is_counted)
        self._is_filled_in = True
        del self.spectrum

    def sweep(self) -> float:
        """Take one step in every parameter, and return the restricted log-likelihood."""
        if hasattr(self, "spectrum"):
            self._update_noise(self.spectrum)
        weights = 1 / self.noise_var
        total, of_mean = self._missing.scatters(weights)
        total += sum(w * self._scatter(x) for w, x in zip(weights, self._subjects, strict=True))
        of_mean += weights.sum() * self._scatter(self._weighted_mean(self._subjects))
        self.spectrum = best_spectrum(total, of_mean, weights, self._rank)
        spatial = self.spectrum.logdet + self.spectrum.misfit
        if len(self._missing):
            moved, change = self._missing.update(self.spectrum, weights)
            spatial += change - self._misfit(moved)
        deviance = self._n_series * self._temporal_deviance() + self._dof * spatial
        return float(self._time_cov.logp) - deviance / 2

    @property
    def _n_series(self) -> int:
        """The number of independent series that were observed."""
        return len(self._subjects) * len(self.spectrum.noise) - len(self._missing)

    def _temporal_deviance(self) -> float:
        baselines = np.linalg.qr(self._baselines)[0]
        restricted = np.linalg.slogdet(baselines.T @ np.asarray(self._time_cov.solve(baselines)))[1]
        return float(self._time_cov.logdet) + restricted + self._dof * np.log(2 * np.pi)

    def _update_noise(self, spectrum: Spectrum) -> None:
        """Take EM steps: in time over the runs' means, then in each subject's variance over A."""
        white = [x @ (spectrum.to_basis / np.sqrt(spectrum.noise)) for x in self._subjects]
        mean = self._weighted_mean(white)
        unshared = spectrum.noise / spectrum.of_mean
        n_samples = self._n_series

        parts = [
            self._without_means(series - mean) / np.sqrt(variance)
            for series, variance in zip(white, self.noise_var, strict=True)
        ]
        parts.append(self._without_means(mean) * np.sqrt(spectrum.weight * unshared))
        information = self._baselines.T @ np.asarray(self._time_cov.solve(self._baselines))
        of_means = n_samples * self._baselines @ np.linalg.inv(information), self._baselines
        self._fit_time.to_sum(lambda: [*((part, part) for part in parts), of_means], n_samples)
        if self._is_filled_in:  # Drawn series fit too well, and would shrink their subject's noise.
            return
        misfits = np.array([self._misfit(series - mean * (1 - unshared)) for series in white])
        misfits += self._missing.misfits(spectrum, 1 / self.noise_var)
        variances = (misfits + np.sum(1 - unshared) / spectrum.weight) / len(unshared)
        self.noise_var = np.maximum(variances, LEAST_NOISE * variances.max())

    def _weighted_mean(self, subjects: list[Array]) -> Array:
        weights = 1 / self.noise_var / np.sum(1 / self.noise_var)
        return np.asarray(sum(w * series for w, series in zip(weights, subjects, strict=True)))

    def _without_means(self, series: Array) -> Array:
        means = np.asarray(gls_weights(self._baselines, series, self._time_cov))
        return series - self._baselines @ means

    def _scatter(self, series: Array) -> Array:
        centred = self._without_means(series)
        return centred.T @ np.asarray(self._time_cov.solve(centred)) / self._dof

    def _misfit(self, series: Array) -> float:
        """Return the trace of `_scatter`."""
        centred = self._without_means(series)
        return float(np.vdot(centred, np.asarray(self._time_cov.solve(centred)))) / self._dof
